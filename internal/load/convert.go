package load

import (
	"encoding/hex"
	"errors"
	"fmt"
	"math/big"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/pgslrq/pgslrq/internal/load/source"
	"github.com/pgslrq/pgslrq/internal/load/value"
)

// convert spells a cell so that PostgreSQL reads it as the column's type under
// any settings, or reports that it is NULL. An error finishes a sentence that
// begins with the value.
func (p *Plan) convert(c *column, cell source.Cell) (text string, null bool, err error) {
	s, family := c.trim(cell.Text), c.typ.family
	exact := cell.Kind == source.Exact || cell.Kind == source.Binary
	switch {
	case cell.Kind == source.Null || slices.Contains(p.opts.Nulls, s):
		return "", true, nil
	case family == byteaFamily && exact:
		return `\x` + hex.EncodeToString([]byte(cell.Text)), false, nil
	case family == textFamily || family == byteaFamily:
		// Where every field is in quotes, they protect nothing.
		kept := exact || cell.Kind == source.Guarded && p.kinds&bit(source.Typed) != 0
		switch {
		case exact || p.opts.Verbatim:
			s = cell.Text
		case kept:
			s = value.Compose(cell.Text)
		default:
			s = value.Compose(s)
		}
		return s, s == "" && !kept, checkText(s)
	case s == "" || family >= boolFamily && c.isMissing(s):
		return "", true, nil
	case family == boolFamily:
		truth, _, ok := value.ParseBool(s)
		return strconv.FormatBool(truth), false, c.unless(ok, s)
	case family.isNumber():
		text, err = c.convertNumber(s, cell.Kind == source.Native, p.opts.Round)
		return text, false, err
	case family >= timeFamily:
		text, err = c.convertMoment(s, &p.opts)
		return text, false, err
	}
	return s, false, checkText(s)
}

// trim removes stray spaces, and line breaks too around what is known to be no text.
func (c *column) trim(s string) string {
	if c.origin != inferred && c.typ.family >= boolFamily {
		s = strings.TrimSpace(s)
	}
	return value.Trim(s)
}

func checkText(s string) error {
	switch {
	case strings.IndexByte(s, 0) >= 0:
		return errors.New("has a NUL byte, which PostgreSQL's text cannot hold: mend it, or check --encoding")
	case !utf8.ValidString(s):
		return errors.New("is not UTF-8")
	}
	return nil
}

// unless returns the error for a value that is not of the column's type.
func (c *column) unless(ok bool, s string) error {
	if ok {
		return nil
	}
	return fmt.Errorf("is not a value of type %s: mend it, or give %s if it means no value", c.typ.name, nullFlag(s))
}

func nullFlag(s string) string {
	const longest = 100
	if len(s) > longest {
		return "it as --null"
	}
	return "--null " + value.Argument(s)
}

func (c *column) errRounded() error {
	return fmt.Errorf("does not fit type %s without rounding: give --round to allow that", c.typ.name)
}

// Spellings that only PostgreSQL gives a number.
var (
	otherBase  = regexp.MustCompile(`(?i)^[+-]?0(x(_?[\da-f])+|o(_?[0-7])+|b(_?[01])+)$`)
	underscore = regexp.MustCompile(`^[+-]?(\d(_?\d)*)?(\.(\d(_?\d)*)?)?([eE][+-]?\d(_?\d)*)?$`)
	anyLength  = regexp.MustCompile(`^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$`)
	anyFloat   = regexp.MustCompile(`(?i)^[+-]?(nan(\(\w*\))?|0x([\da-f]+\.?[\da-f]*|\.[\da-f]+)(p[+-]?\d+)?)$`)
)

func (c *column) convertNumber(s string, native, round bool) (string, error) {
	mark, family := marks[c.reading], c.typ.family
	if native {
		mark = value.Point
	}
	n, ok := value.ParseNumber(s, mark)
	switch plain := strings.ReplaceAll(s, "_", ""); {
	case ok:
	case family != integerFamily && strings.EqualFold(s, "nan"):
		return "NaN", nil
	case otherBase.MatchString(s):
		whole, _ := new(big.Int).SetString(s, 0)
		n.Text = whole.String()
	case family == floatFamily && anyFloat.MatchString(s):
		return s, nil
	case !underscore.MatchString(s) || !anyLength.MatchString(plain) || mark == value.Comma && strings.Contains(s, "."):
		return "", c.unless(ok, s)
	default:
		if n, ok = value.ParseNumber(plain, value.Point); !ok && (c.typ.decimals < 0 || round) {
			return plain, nil // too long to be written out
		} else if !ok {
			return "", c.errRounded()
		}
	}
	if c.typ.decimals >= 0 && n.Decimals() > c.typ.decimals {
		if !round {
			return "", c.errRounded()
		}
		exact, _ := new(big.Rat).SetString(n.Text)
		n.Text = exact.FloatString(c.typ.decimals) // halves go away from zero, as in PostgreSQL
	}
	var err error
	switch family {
	case integerFamily:
		n.Text, _, _ = strings.Cut(n.Text, ".")
		_, err = strconv.ParseInt(n.Text, 10, c.typ.bits)
	case floatFamily:
		_, err = strconv.ParseFloat(n.Text, c.typ.bits)
	}
	if err != nil {
		return "", fmt.Errorf("is out of range for type %s", c.typ.name)
	}
	return n.Text, nil
}
