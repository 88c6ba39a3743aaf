package sqlrewrite

import (
	"fmt"
	"math"
	"math/big"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/region"
	"github.com/pgslrq/pgslrq/internal/sql/sqltype"
	"github.com/pgslrq/pgslrq/internal/sql/statement"
	"github.com/pgslrq/pgslrq/slrq"
)

// A Type says which constructor makes a column's keys.
type Type int

const (
	// Int is a column of [slrq.Int] keys.
	Int Type = iota + 1
	// Float is a column of [slrq.Float] keys.
	Float
	// Text is a column of [slrq.Text] keys, which are ordered by their bytes.
	Text
	// Time is a column of [slrq.Time] keys. Its bounds are strings such as '2026-03-05'
	// or '2026-03-05 08:00:00+01', in UTC unless they have an offset.
	Time
)

// A Column is one of a table's range columns.
type Column struct {
	// Name is as SQL takes it: price is also PRICE, and only "Price" has a capital.
	Name string
	Type Type
}

// Boxes returns boxes that hold every row for which a condition is true, given the
// table's range columns in order. It returns none if no row can satisfy it.
//
// It understands =, <, <=, >, >=, BETWEEN, IN and IS NULL between a column's bare
// name and a literal, joined by AND, OR and NOT. It fails if the text is not one
// condition.
func Boxes(condition string, columns ...Column) ([]slrq.Box, error) {
	for _, c := range columns {
		if c.Type < Int || c.Type > Time {
			return nil, fmt.Errorf("sqlrewrite: column %q has no type", c.Name)
		}
	}
	// Only a condition is right both inside parentheses and without them.
	for _, text := range []string{"(" + condition + "\n)", condition + "\nAND true"} {
		err := statement.Check("SELECT WHERE " + text)
		if err != nil {
			return nil, fmt.Errorf("sqlrewrite: not a condition: %w", err)
		}
	}
	c := Parse(condition)
	return c.Boxes(len(columns), func(i int) ([]slrq.Box, bool) { return literalBoxes(c.comparisons[i], columns) }), nil
}

var mirrored = map[string]string{"=": "=", "<": ">", "<=": ">=", ">": "<", ">=": "<="}

func literalBoxes(c Comparison, columns []Column) ([]slrq.Box, bool) {
	find := func(side string) int {
		ts := lex.All(side).Unwrap()
		return slices.IndexFunc(columns, func(c Column) bool { return len(ts) == 1 && ts[0].IsName() && ts[0].Name() == c.Name })
	}
	at := find(c.Left)
	if at < 0 {
		at, c.Op, c.Right = find(c.Right), mirrored[c.Op], c.Left
	}
	bound := lex.All(c.Right).Unwrap()
	switch {
	case at >= 0 && c.Op == "IS NULL":
		return region.Of(len(columns), at, slrq.IsNull()), true
	case at < 0 || mirrored[c.Op] == "":
		return nil, false
	case len(bound) == 1 && bound[0].Is("null"):
		return nil, true
	}
	limits, ok := columns[at].Type.limits(bound)
	if !ok {
		return nil, false
	}
	if r, ok := region.Values(limits.For(c.Op)); ok {
		return region.Of(len(columns), at, r), true
	}
	return nil, true
}

// limits reads a literal.
func (t Type) limits(bound lex.Tokens) (sqltype.Limits, bool) {
	sign := ""
	if bound.At(0).Is("-", "+") && bound.At(1).Kind == lex.Number {
		sign, bound = bound[0].Text, bound[1:]
	}
	if len(bound) != 1 {
		return sqltype.Limits{}, false
	}
	text := sign + bound[0].Text
	if inside, quoted := strings.CutPrefix(text, "'"); quoted {
		text = strings.ReplaceAll(strings.TrimSuffix(inside, "'"), "''", "'")
		if bound[0].Text != "'"+strings.ReplaceAll(text, "'", "''")+"'" { // it goes on in another line
			return sqltype.Limits{}, false
		}
	} else if bound[0].Kind != lex.Number || t == Text || t == Time {
		return sqltype.Limits{}, false
	}
	switch t {
	case Text:
		key := slrq.Text(text)
		return sqltype.Limits{AtLeast: key, Above: slrq.Text(text + "\x00"), AtMost: key, Below: key}, true
	case Time:
		return timeLimits(text)
	}
	if !decimal.MatchString(text) {
		return sqltype.Limits{}, false
	}
	if t == Float {
		f, err := strconv.ParseFloat(text, 64)
		return sqltype.Limits{
			AtLeast: slrq.Float(f), Above: slrq.Float(math.Nextafter(f, math.Inf(1))),
			AtMost: slrq.Float(f), Below: slrq.Float(math.Nextafter(f, math.Inf(-1))),
		}, err == nil
	}
	number, _ := new(big.Rat).SetString(text) // it is a decimal
	floor := new(big.Int).Div(number.Num(), number.Denom())
	if floor.BitLen() > 62 {
		return sqltype.Limits{}, false
	}
	below, above := floor.Int64(), floor.Int64()
	if !number.IsInt() {
		above++
	}
	return sqltype.Limits{AtLeast: slrq.Int(above), Above: slrq.Int(below + 1), AtMost: slrq.Int(below), Below: slrq.Int(above - 1)}, true
}

var decimal = regexp.MustCompile(`^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?$`)

func timeLimits(text string) (sqltype.Limits, bool) {
	for _, clock := range []string{"", " 15:04", " 15:04:05", "T15:04", "T15:04:05"} {
		for _, zone := range []string{"", "Z07", "Z07:00"} {
			if at, err := time.Parse(time.DateOnly+clock+zone, text); err == nil && at.Nanosecond()%1000 == 0 {
				key := slrq.Time(at)
				return sqltype.Limits{AtLeast: key, Above: slrq.Time(at.Add(time.Microsecond)), AtMost: key, Below: slrq.Time(at.Add(-time.Microsecond))}, true
			}
		}
	}
	return sqltype.Limits{}, false
}
