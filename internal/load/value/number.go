package value

import (
	"net/netip"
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
	Text     string
	Currency rune // the symbol that stood beside it, or 0
	Grouped  bool // it had thousands separators
	// Code says that reading it as a number would lose something: 00501,
	// +15551234567, 12E3.
	Code bool
	// Weak says that it is a number only among plainer ones: inf, (212).
	Weak bool
}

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
		return Number{Text: minus + "Infinity", Weak: true}, n.Currency == 0
	}

	whole, rest := n.cutWhole(s, mark)
	fraction, marked := "", rest != "" && rest[0] == byte(mark)
	if marked {
		fraction, rest = cutDigits(rest[1:])
	}
	if whole == "" && fraction == "" {
		return n, false
	}
	n.Weak = n.Weak && !marked && !n.Grouped && n.Currency == 0 || marked && fraction == ""
	n.Code = n.Code || len(whole) > 1 && whole[0] == '0' || sign == '+' && !marked && len(whole) >= 7
	if rest != "" {
		exponent, err := strconv.Atoi(rest[1:])
		if rest[0]|0x20 != 'e' || n.Grouped || err != nil || exponent > maxExponent || exponent < -maxExponent {
			return n, false
		}
		n.Code = n.Code || !marked && rest[0] == 'E' && isDigit(rest[1])
		whole, fraction = shift(whole, fraction, exponent)
	}

	if whole = strings.TrimLeft(whole, "0"); whole == "" {
		whole = "0"
	}
	if n.Text = minus + whole; fraction != "" {
		n.Text += "." + fraction
	}
	return n, true
}

// cutAffixes takes one sign and one currency symbol off s, in either order and
// from either end. Brackets are a minus sign.
func (n *Number) cutAffixes(s string) (rest string, sign rune) {
	for s != "" {
		first, firstLen := utf8.DecodeRuneInString(s)
		last, lastLen := utf8.DecodeLastRuneInString(s)
		switch {
		case sign == 0 && (first == '-' || first == '+'):
			s, sign = s[1:], first
		case sign == 0 && first == '(' && last == ')':
			s, sign, n.Weak = s[1:len(s)-1], '-', true
		case sign == 0 && last == '-':
			s, sign, n.Weak = s[:len(s)-1], '-', true
		case n.Currency == 0 && isCurrency(first):
			s, n.Currency = s[firstLen:], first
		case n.Currency == 0 && isCurrency(last):
			s, n.Currency = s[:len(s)-lastLen], last
		default:
			return s, sign
		}
		s = strings.Trim(s, " ")
	}
	return s, sign
}

func isCurrency(r rune) bool {
	return r == '$' || r > unicode.MaxASCII && unicode.Is(unicode.Sc, r)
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
