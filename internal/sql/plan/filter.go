package sqlrewrite

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgslrq/pgslrq/internal/sql/sqltype"
	"github.com/pgslrq/pgslrq/slrq"
)

// A condition is implied by a filter. The zero condition is true.
type condition struct {
	terms []condition // all must hold,
	any   bool        // or one

	comparison *comparison // in place of terms
}

// A comparison sets a range column against a bound.
type comparison struct {
	dimension int // the column's place among the range columns
	column    Column
	operand   sqltype.Operand
	words     []string // the operators, functions and types that it relies on

	op         string // with the column on its left
	findsNull  bool   // a NULL bound matches NULL
	quantifier string // "any", "all" or empty
	bound      tokens
	boundSQL   string

	// known is what the comparison says, once evaluated. If nil, it says nothing.
	known *region
}

// A filterReader reads a scan's Filter, which is not always SQL. The engine
// prints every operation in parentheses, and every column with its alias.
type filterReader struct {
	sql         string
	alias       string
	table       *Table
	comparisons []*comparison // those that wait for their bounds
}

// notDistinct is =, but for a NULL bound.
const notDistinct = "not distinct"

// mirrored gives each comparison with its sides exchanged.
var mirrored = map[string]string{"=": "=", notDistinct: notDistinct, "<": ">", "<=": ">=", ">": "<", ">=": "<="}

// maxFilterDepth is the nesting of AND and OR past which a filter is not read.
const maxFilterDepth = 100

// read takes what it does not understand to be true, which only widens. The planner
// has moved NOT inward wherever that is sound, so little is looked for under it.
func (r *filterReader) read(ts tokens, depth int) condition {
	ts = ts.unwrap()
	for _, connective := range []string{"or", "and"} {
		if parts := ts.split(connective); len(parts) > 1 && depth < maxFilterDepth {
			c := condition{any: connective == "or"}
			for _, part := range parts {
				c.terms = append(c.terms, r.read(part, depth+1))
			}
			return c
		}
	}
	if ts.at(0).is("not") {
		left, right := ts[1:].unwrap().cut("is")
		if right.at(0).is("distinct") {
			return r.compare(left, notDistinct, right.from(2))
		}
		return r.test(ts[1:], "false")
	}
	if subject, test := ts.cut("is"); len(test) > 0 {
		return r.test(subject, strings.ToLower(test.in(r.sql)))
	}
	if at := ts.find("=", "<", "<=", ">", ">="); at < len(ts) {
		return r.compare(ts[:at], ts[at].text, ts[at+1:])
	}
	return r.test(ts, "true")
}

// test reads subject IS what.
func (r *filterReader) test(subject tokens, what string) condition {
	c := r.column(subject)
	if c == nil {
		return condition{}
	}
	switch isBool := c.column.Type == pgtype.BoolOID; {
	case what == "null", what == "unknown" && isBool:
		c.known = &region{oneSpan(c.dimension, span{kind: nullSpan})}
	case (what == "true" || what == "false") && isBool:
		data := []byte{0}
		if what == "true" {
			data[0] = 1
		}
		key, _ := sqltype.Key(pgtype.BoolOID, data) // well formed
		c.known = &region{oneSpan(c.dimension, span{valueSpan, limit{key, ">=", what}, limit{key, "<=", what}})}
	}
	return condition{comparison: c}
}

func (r *filterReader) compare(left tokens, op string, right tokens) condition {
	quantifier := ""
	if right.at(0).is("any", "all") {
		quantifier, right = right[0].name(), right[1:]
	}
	c := r.column(left)
	if c == nil && quantifier == "" {
		c, op, right = r.column(right), mirrored[op], left
	}
	if c == nil || len(right) == 0 {
		return condition{}
	}
	words, ok := boundWords(right)
	if !ok || hidesOuterValue(right, quantifier != "") {
		return condition{}
	}
	c.op, c.quantifier, c.bound, c.boundSQL = op, quantifier, right.unwrap(), right.in(r.sql)
	if op == notDistinct {
		c.op, c.findsNull = "=", true
	}
	c.words = append(append(c.words, words...), mirrored[c.op], c.op)
	r.comparisons = append(r.comparisons, c)
	return condition{comparison: c}
}

var castTypes = map[string]uint32{
	"smallint": pgtype.Int2OID, "integer": pgtype.Int4OID, "bigint": pgtype.Int8OID, "numeric": pgtype.NumericOID,
	"real": pgtype.Float4OID, "double precision": pgtype.Float8OID, "date": pgtype.DateOID,
	"timestamp without time zone": pgtype.TimestampOID, "timestamp with time zone": pgtype.TimestamptzOID,
	"time without time zone": pgtype.TimeOID, "boolean": pgtype.BoolOID, "uuid": pgtype.UUIDOID,
	"text": pgtype.TextOID, "character varying": pgtype.VarcharOID, "bpchar": pgtype.BPCharOID,
}

// maxCasts is the longest chain of casts that is followed.
const maxCasts = 8

// truncations gives the longest that each unit of date_trunc lasts.
var truncations = map[string]time.Duration{
	"'second'": time.Second, "'minute'": time.Minute, "'hour'": time.Hour, "'day'": day,
	"'week'": 7 * day, "'month'": 31 * day, "'quarter'": 92 * day, "'year'": 366 * day,
}

const day = 24 * time.Hour

// peel reads (inner)::type or date_trunc('unit'::text, inner).
func peel(ts tokens) (inner tokens, cast sqltype.Cast, words []string, ok bool) {
	inner, after := ts.group()
	if ts.at(0).is("date_trunc") {
		unit, inner := inner.cut(",")
		cast.Truncates, ok = truncations[strings.ToLower(unit.at(0).text)]
		return inner, cast, []string{"date_trunc"}, ok && len(unit) == 3 && len(after) == 0
	}
	name, modifiers := after.from(1), tokens(nil)
	if open := name.find("("); open < len(name) {
		var rest tokens
		modifiers, rest = name.group()
		name = slices.Concat(name[:open], rest)
	}
	for _, t := range name {
		words = append(words, t.text)
	}
	cast.To, ok = castTypes[strings.Join(words, " ")]
	cast.Rounds = len(modifiers) > 0
	negativeScale := slices.ContainsFunc(modifiers, func(t token) bool { return t.kind == operatorToken })
	return inner, cast, words, ok && after.at(0).is("::") && !negativeScale
}

// column reads a range column of the scanned table, under casts to built-in
// types. It returns nil for anything else.
func (r *filterReader) column(ts tokens) *comparison {
	c := &comparison{}
	for ts = ts.unwrap(); ts.at(0).is("(") || ts.at(0).is("date_trunc") && ts.at(1).is("("); {
		inner, cast, words, ok := peel(ts)
		if !ok || len(c.operand.Casts) == maxCasts {
			return nil
		}
		ts, c.operand.Casts, c.words = inner.unwrap(), slices.Insert(c.operand.Casts, 0, cast), append(c.words, words...)
	}
	isName := func(t token) bool { return t.kind == wordToken || t.kind == quotedToken }
	if len(ts) != 3 || !isName(ts[0]) || !ts[1].is(".") || !isName(ts[2]) || ts[0].name() != r.alias {
		return nil
	}
	index := r.table.printed(ts[2].name())
	if c.dimension = slices.Index(r.table.RangeColumns, index); c.dimension < 0 || c.dimension >= slrq.MaxRangeColumns {
		return nil
	}
	c.column = r.table.Columns[index]
	c.operand.Type = c.column.Type
	from := c.column.Type
	for i := range c.operand.Casts {
		from = cmp.Or(c.operand.Casts[i].To, from) // date_trunc keeps the type
		c.operand.Casts[i].To = from
	}
	return c
}

// printed returns the index of the column that a plan calls name, or -1 if that
// is not sure. A plan uses a reference's column aliases, and does not say which
// reference it scans.
func (t *Table) printed(name string) int {
	index := t.column(name)
	for _, aliases := range t.aliases {
		names := slices.Clone(aliases)
		for _, c := range t.Columns[min(len(aliases), len(t.Columns)):] {
			names = append(names, c.Name)
		}
		i := slices.Index(names, name)
		repeats := len(slices.Compact(slices.Sorted(slices.Values(names)))) < len(names) // the plan then makes names up
		if repeats || i >= 0 && index >= 0 && i != index {
			return -1
		}
		index = max(index, i)
	}
	return index
}

func (c condition) region() region {
	if c.comparison != nil && c.comparison.known != nil {
		return *c.comparison.known
	}
	if c.any {
		var union region
		for _, term := range c.terms {
			union = append(union, term.region()...)
		}
		return union.reduce(MaxBoxes)
	}
	meet := everything()
	for _, term := range c.terms {
		meet = meet.intersect(term.region())
	}
	return meet
}
