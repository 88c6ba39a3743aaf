package value

import (
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// A Mark is the character between a number's whole part and its fraction.
type Mark byte

// The decimal marks. Each may separate thousands where the other is the mark.
const (
	Point Mark = '.'
	Comma Mark = ','
)

// The limits admit any double precision value, written in full or not.
const (
	maxExponent     = 400
	maxNumberLength = 1000
)

// A Number is an exact decimal, with what its spelling tells about it.
type Number struct {
	// Text is the value as PostgreSQL reads it: no exponent, no separators, and
	// every decimal that was written. It may also be Infinity or -Infinity.
	Text    string
	Unit    string // the currency, % or ‰ that stood beside it
	Grouped bool   // it had thousands separators
	// Form is how it is spelled, and Rivals how else the same number is: a text
	// whose Form meets another's Rivals may differ from it and yet be equal.
	Form, Rivals Spelling
	// Code says that reading it as a number would lose something: 00501,
	// +15551234567, 12E3.
	Code bool
	// Weak says that it is a number only among plainer ones: inf, (212), CAD 101.
	Weak bool
}

// A Spelling is a set of a number's features. Bit n says that it has n decimals.
type Spelling uint64

const (
	// DecimalCounts are the features that count decimals.
	DecimalCounts = noSign - 1

	mostDecimals          = 60
	noSign       Spelling = 1 << 61
	noExponent   Spelling = 1 << 62
	wholePart    Spelling = 1 << 63
)

// IsShare reports whether it was written as a percentage, or per mille.
func (n Number) IsShare() bool { return shareDigits[n.Unit] != 0 }

var shareDigits = map[string]int{"%": 2, "‰": 3}

// Decimals counts the digits after the point, without trailing zeros.
func (n Number) Decimals() int {
	_, fraction, _ := strings.Cut(n.Text, ".")
	return len(strings.TrimRight(fraction, "0"))
}

// ParseNumber reads s as a number whose decimal mark is mark.
func ParseNumber(s string, mark Mark) (Number, bool) {
	var n Number
	if s == "" || len(s) > maxNumberLength {
		return n, false
	}
	s, sign := n.cutAffixes(plainForms(s))
	minus := ""
	if sign == '-' {
		minus = "-"
	}
	if strings.EqualFold(s, "inf") || strings.EqualFold(s, "infinity") {
		return Number{Text: minus + "Infinity", Weak: true}, n.Unit == ""
	}

	whole, rest := n.cutWhole(s, mark)
	fraction, marked := "", rest != "" && rest[0] == byte(mark)
	if marked {
		fraction, rest = cutDigits(rest[1:])
	}
	if whole == "" && fraction == "" {
		return n, false
	}
	lettered := n.Unit != "" && !strings.ContainsFunc(n.Unit, func(r rune) bool { return !unicode.IsLetter(r) })
	n.Weak = !marked && !n.Grouped && (n.Weak && n.Unit == "" || lettered) || marked && fraction == ""
	n.describe(sign, whole, fraction, rest != "")
	n.Code = n.Code || len(whole) > 1 && whole[0] == '0' || sign == '+' && !marked && len(whole) >= 7
	if rest != "" {
		exponent, err := strconv.Atoi(rest[1:])
		if rest[0]|0x20 != 'e' || n.Grouped || err != nil || exponent > maxExponent || exponent < -maxExponent {
			return n, false
		}
		n.Code = n.Code || !marked && rest[0] == 'E' && isDigit(rest[1])
		whole, fraction = shift(whole, fraction, exponent)
	}
	if n.IsShare() {
		whole, fraction = shift(whole, fraction, -shareDigits[n.Unit])
		fraction = strings.TrimRight(fraction, "0")
	}

	if whole = strings.TrimLeft(whole, "0"); whole == "" {
		whole = "0"
	}
	if n.Text = minus + whole; fraction != "" {
		n.Text += "." + fraction
	}
	return n, true
}

// describe sets Form and Rivals.
func (n *Number) describe(sign rune, whole, fraction string, exponent bool) {
	written := Spelling(1) << min(len(fraction), mostDecimals)
	needed := Spelling(1) << min(len(strings.TrimRight(fraction, "0")), mostDecimals)
	n.Form, n.Rivals = written, written-needed
	feature := func(f Spelling, has, lacks bool) {
		if has {
			n.Form |= f
		} else if lacks {
			n.Rivals |= f
		}
	}
	feature(noSign, sign == 0, sign == '+')
	feature(noExponent, !exponent, exponent)
	feature(wholePart, whole == "0", whole == "")
}

// cutAffixes takes one sign and one unit off s, in either order and
// from either end. Brackets are a minus sign.
func (n *Number) cutAffixes(s string) (rest string, sign rune) {
	for s != "" && (!isDigit(s[0]) || !isDigit(s[len(s)-1])) {
		first, last := rune(s[0]), rune(s[len(s)-1])
		before := s[:len(s)-len(strings.TrimLeftFunc(s, inUnit))]
		after := s[len(strings.TrimRightFunc(s, inUnit)):]
		switch {
		case sign == 0 && (first == '-' || first == '+'):
			s, sign = s[1:], first
		case sign == 0 && first == '(' && last == ')':
			s, sign, n.Weak = s[1:len(s)-1], '-', true
		case sign == 0 && last == '-':
			s, sign, n.Weak = s[:len(s)-1], '-', true
		case n.Unit == "" && isUnit(before):
			s, n.Unit = s[len(before):], before
		case n.Unit == "" && isUnit(after):
			s, n.Unit = s[:len(s)-len(after)], after
		default:
			return s, sign
		}
		s = strings.Trim(s, " ")
	}
	return s, sign
}

func inUnit(r rune) bool { return r >= 'A' || r == '$' || r == '%' }

// currencies are the common ones that are written with letters. All of ISO 4217
// would take in words such as ALL, CUP and TOP.
var currencies = strings.Fields(`USD EUR GBP CHF JPY CNY INR CAD AUD NZD SEK NOK DKK PLN CZK HUF BRL MXN ZAR
	US$ R$ A$ C$ CA$ AU$ NZ$ HK$ kr zł Kč`)

func isUnit(s string) bool {
	r, size := utf8.DecodeRuneInString(s)
	if size == len(s) {
		return r == '%' || r == '‰' || size > 0 && unicode.Is(unicode.Sc, r)
	}
	return slices.Contains(currencies, s)
}

// cutWhole takes the whole part off s, without its separators if they stand
// where thousands do (1,234,567) or lakhs and crores (12,34,567).
func (n *Number) cutWhole(s string, mark Mark) (whole, rest string) {
	first, after := cutDigits(s)
	if first == "" || len(first) > 3 || first[0] == '0' || after == "" ||
		after[0] == byte(mark) || !strings.Contains(".,' ", after[:1]) {
		return first, after
	}
	separator := after[0]
	whole, rest = first, after
	var inner, last int // the lengths of the inner groups, and of the last
	for rest != "" && rest[0] == separator {
		if inner != 0 && last != inner {
			return first, after
		}
		var group string
		group, rest = cutDigits(rest[1:])
		if group == "" {
			return first, after
		}
		whole, inner, last = whole+group, last, len(group)
	}
	lakhs := inner == 2 && separator == ',' && len(first) <= 2
	if last != 3 || inner != 0 && inner != 3 && !lakhs {
		return first, after
	}
	if separator == '.' && inner != 0 {
		_, err := netip.ParseAddr(s)
		n.Code = err == nil
	}
	n.Grouped = true
	return whole, rest
}

// shift moves the decimal point right by exponent places.
func shift(whole, fraction string, exponent int) (string, string) {
	digits, point := whole+fraction, len(whole)+exponent
	switch {
	case point < 0:
		return "", strings.Repeat("0", -point) + digits
	case point > len(digits):
		return digits + strings.Repeat("0", point-len(digits)), ""
	}
	return digits[:point], digits[point:]
}
