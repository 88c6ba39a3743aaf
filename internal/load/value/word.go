// Package value reads one cell's text as people write numbers, dates, times
// and missing values. It never chooses between two readings: the caller names
// the decimal mark or the date order, and learns whether the text fits it.
package value

import (
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"
)

// Trim removes stray spaces of any kind, and the NUL, Ctrl-Z and byte-order
// marks that exports leave around a value. Line breaks are content and stay.
func Trim(s string) string {
	return strings.TrimFunc(s, func(r rune) bool {
		if r < unicode.MaxASCII {
			return r == ' ' || r == '\t' || r == 0 || r == 0x1a
		}
		return r == '\ufeff' || r == '\u200b' || unicode.Is(unicode.Zs, r)
	})
}

// Compose joins letters to accents that were stored apart, so that equal words
// compare equal. Text with no such accent is left alone, since normalising
// would also replace the variant ideographs that some names are spelled with.
func Compose(s string) string {
	apart := func(r rune) bool {
		return r >= 0x300 && (unicode.Is(unicode.Mn, r) || r >= 0x1160 && r <= 0x11ff)
	}
	if !strings.ContainsFunc(s, apart) {
		return s
	}
	return norm.NFC.String(s)
}

// IsMissing reports whether s is a way to write "no value" among numbers or
// dates. A dash is not, nor is "nil": accountants write them for zero.
func IsMissing(s string) bool {
	if s == "" || len(s) > len("#DIV/0!") || isDigit(s[0]) {
		return false
	}
	switch strings.ToLower(s) {
	case "na", "n/a", "n.a.", "<na>", "nan", "nat", "null", "(null)", "none", `\n`,
		"#n/a", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!":
		return true
	}
	return false
}

// ParseBool reads a truth value. Only true and false are plain enough to make
// a column boolean; the other spellings count in a column known to be one.
func ParseBool(s string) (v, plain, ok bool) {
	if len(s) > len("false") {
		return false, false, false
	}
	switch s = strings.ToLower(s); s {
	case "true", "tru", "tr", "t", "yes", "ye", "y", "on", "1":
		return true, s == "true", true
	case "false", "fals", "fal", "fa", "f", "no", "n", "off", "of", "0":
		return false, s == "false", true
	}
	return false, false, false
}

// IsUUID reports whether s is a UUID in its usual form, with four hyphens.
func IsUUID(s string) bool {
	const shape = "xxxxxxxx-xxxx-xxxx-xxxx-xxxxxxxxxxxx"
	if len(s) != len(shape) {
		return false
	}
	for i := range len(s) {
		hex := isDigit(s[i]) || s[i]|0x20 >= 'a' && s[i]|0x20 <= 'f'
		if shape[i] == 'x' && !hex || shape[i] == '-' && s[i] != '-' {
			return false
		}
	}
	return true
}

// IsData reports whether s is a number, a date, a time, a truth value or a
// UUID under any reading: something that would seldom name a column.
func IsData(s string) bool {
	_, point := ParseNumber(s, Point)
	_, comma := ParseNumber(s, Comma)
	_, moment := ParseMoment(s)
	_, truth, _ := ParseBool(s)
	return (point || comma) && strings.ContainsFunc(s, unicode.IsDigit) || moment || IsElapsed(s) || truth || IsUUID(s)
}

func isDigit(c byte) bool { return c >= '0' && c <= '9' }

// cutDigits splits s after its leading digits.
func cutDigits(s string) (digits, rest string) {
	i := 0
	for i < len(s) && isDigit(s[i]) {
		i++
	}
	return s[:i], s[i:]
}

// plainForms turns full-width characters, typographic minus signs and
// apostrophes, and unusual spaces into their ASCII forms.
func plainForms(s string) string {
	return strings.Map(func(r rune) rune {
		switch {
		case r < unicode.MaxASCII:
			return r
		case r >= '！' && r <= '～':
			return r - '！' + '!'
		case r == '−' || r == '–':
			return '-'
		case r == '’':
			return '\''
		case unicode.Is(unicode.Zs, r):
			return ' '
		}
		return r
	}, s)
}
