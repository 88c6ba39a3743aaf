package plan

import (
	"bytes"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/region"
	"github.com/pgslrq/pgslrq/internal/sql/sqltype"
	"github.com/pgslrq/pgslrq/internal/sql/stubs"
	"github.com/pgslrq/pgslrq/slrq"
)

// boundWords returns the words and operators of a bound, if all are steady.
func boundWords(bound lex.Tokens) (words []string, ok bool) {
	for i, t := range bound {
		switch {
		case t.Kind == lex.String, t.Kind == lex.Number, t.Is("(", ")", "[", "]", ",", "::"):
		case bound.At(i-1).Is("collate") && t.Is(`"C"`, `"POSIX"`) && t.Text == strings.ToUpper(t.Text):
		case (t.Kind == lex.Word || t.Kind == lex.Operator) && slices.Contains(stubs.SteadyWords, t.Name()):
			words = append(words, t.Name())
		default:
			return nil, false
		}
	}
	return words, true
}

// hidesOuterValue reports whether a bound may hold a value of an outer row. A plan
// prints that as the expression behind it, which can look constant: it is that of
// a UNION's first branch only, or is not NULL where an outer join makes it so. The
// sign is a pair of parentheses that no call, cast or operator accounts for.
func hidesOuterValue(bound lex.Tokens, quantified bool) bool {
	var accounted []bool // for each open bracket
	for i, t := range bound {
		switch before, last := bound.At(i-1), len(accounted)-1; {
		case t.Is("(", "["):
			call := before.Kind == lex.Word && before.End() == t.Start
			accounted = append(accounted, call || t.Is("[") || quantified && i == 0)
		case last < 0:
		case t.Is(")", "]"):
			if !accounted[last] && !bound.At(i+1).Is("::") {
				return true
			}
			accounted = accounted[:last]
		case t.Kind == lex.Operator && !t.Is("::"), t.Is("at"):
			accounted[last] = true
		}
	}
	return false
}

// zoneHours matches the hours of each offset in a zone such as <+05:30>-05:30.
var zoneHours = regexp.MustCompile(`(?:^|[^:0-9])([0-9]+)`)

// placeReach is further from UTC than any place has been. A greater offset is printed,
// but does not read back: -20 is refused, and -100 is taken for -01:00.
const placeReach = 16 * time.Hour

// zoneReach bounds a time zone's distance from UTC. One that is spelled out may be a week.
func zoneReach(zone string) time.Duration {
	if slices.Contains([]string{"UTC", "Etc/UTC", "GMT", "Etc/GMT"}, zone) {
		return 0
	}
	reach := placeReach
	for _, match := range zoneHours.FindAllStringSubmatch(zone, -1) {
		n, _ := strconv.Atoi(match[1]) // it saturates
		reach = max(reach, time.Duration(min(n, 168)+2)*time.Hour)
	}
	return reach
}

// An Evaluator runs a SELECT, with no parameters, in the statement's session
// and transaction, and returns its one row in binary format, text in UTF-8.
type Evaluator func(sql string) ([]sqltype.Value, error)

// A judge decides whether a filter means what it seems to.
type judge struct {
	env *stubs.Environment
	// A filter does not show the collation that it compares under.
	otherCollation, nondeterministic, askedCollations bool
}

// rereads reports whether printed SQL means the same when the engine is given it.
// words are the operators, functions and types that it relies on.
func (j *judge) rereads(ts lex.Tokens, words []string) bool {
	if slices.ContainsFunc(words, func(w string) bool { return slices.Contains(j.env.Shadowed, w) }) {
		return false
	}
	for i, t := range ts {
		if t.Kind != lex.String {
			continue
		}
		switch typeName := ts.At(i + 2); {
		case !strings.HasPrefix(j.env.Parsing[1], "ISO") && typeName.Is("date", "timestamp"),
			zoneReach(j.env.Parsing[0]) > placeReach && typeName.Is("time", "timestamp"),
			j.env.FloatDigits <= 0 && typeName.Is("real", "double"):
			return false
		}
	}
	return true
}

// orders reports whether a comparison orders its column as the keys do.
func (j *judge) orders(c *comparison) bool {
	switch {
	case !sqltype.IsText(c.column.TypeOID):
		return true
	case !j.askedCollations:
		return false
	case c.op == "=":
		return !j.otherCollation || !j.nondeterministic
	}
	return !j.otherCollation && c.column.Local.ByteOrder
}

// boundsPerQuery stays under PostgreSQL's 1664 columns.
const boundsPerQuery = 1500

const collationsQuery = "slrq.collations()"

// evaluate has the engine compute the bounds, and notes what each comparison says.
func (j *judge) evaluate(comparisons []*comparison, eval Evaluator) error {
	comparisons = slices.DeleteFunc(slices.Clone(comparisons), func(c *comparison) bool {
		return c == nil || c.boundSQL == "" || !j.rereads(c.bound, c.words)
	})
	values := map[string]sqltype.Value{}
	for _, c := range comparisons {
		if values[c.boundSQL] = (sqltype.Value{}); sqltype.IsText(c.column.TypeOID) {
			values[collationsQuery] = sqltype.Value{}
		}
	}
	for chunk := range slices.Chunk(slices.Sorted(maps.Keys(values)), boundsPerQuery) {
		row, err := eval("SELECT (" + strings.Join(chunk, "), (") + ")")
		if err != nil {
			return err
		}
		if len(row) != len(chunk) {
			return pgerr.New(pgerr.Internal, "cannot read the bounds' values")
		}
		for i, sql := range chunk {
			values[sql] = row[i]
		}
	}
	if value, asked := values[collationsQuery]; asked {
		j.readCollations(value)
	}
	for _, c := range comparisons {
		if j.orders(c) {
			c.operand.Zone = zoneReach(j.env.Parsing[0])
			c.known, c.says = c.against(values[c.boundSQL]), true
		}
	}
	return nil
}

// readCollations takes the worst if it cannot read the value.
func (j *judge) readCollations(v sqltype.Value) {
	facts, _ := sqltype.Elements(v.Data)
	isFalse := func(i int) bool { return len(facts) == 2 && bytes.Equal(facts[i].Data, []byte{0}) }
	j.otherCollation, j.nondeterministic, j.askedCollations = j.otherCollation || !isFalse(0), !isFalse(1), true
}

// against returns where the comparison may hold, given its bound's value.
func (c *comparison) against(bound sqltype.Value) region.Region {
	if c.quantifier == "" || bound.Data == nil {
		return c.againstOne(bound)
	}
	elements, err := sqltype.Elements(bound.Data)
	if err != nil {
		return region.Everything(c.width)
	}
	var union region.Region
	meet := region.Everything(c.width)
	for _, element := range elements {
		if c.quantifier == "any" {
			union = append(union, c.againstOne(element)...)
		} else {
			meet = region.Intersect(meet, c.againstOne(element))
		}
	}
	if c.quantifier == "any" {
		return union
	}
	return meet
}

func (c *comparison) againstOne(bound sqltype.Value) region.Region {
	switch {
	case bound.Data == nil && !c.findsNull:
		return nil // comparisons are strict
	case bound.Data == nil && c.operand.KeepsNull():
		return region.Of(c.width, c.key, slrq.IsNull())
	}
	limits, ok := c.operand.Limits(bound)
	if !ok {
		return region.Everything(c.width)
	}
	lo, hi := limits.For(c.op)
	r, ok := region.Values(lo, hi)
	if !ok {
		return nil
	}
	c.labels.note(c, lo, hi, bound)
	return region.Of(c.width, c.key, r)
}
