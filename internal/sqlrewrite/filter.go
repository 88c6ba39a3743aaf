package sqlrewrite

import (
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgslrq/pgslrq/internal/sqltype"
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
	table       *Relation
	comparisons []*comparison // those that wait for their bounds
}

// mirrored gives each comparison with its sides exchanged.
var mirrored = map[string]string{"=": "=", "<": ">", "<=": ">=", ">": "<", ">=": "<="}

// maxFilterDepth is the nesting of AND and OR past which a filter is not read.
const maxFilterDepth = 100

// read takes what it does not understand to be true, which only widens. NOT is
// never looked into: the planner has moved it inward wherever that is sound.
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
	if !ok {
		return condition{}
	}
	c.op, c.quantifier, c.bound, c.boundSQL = op, quantifier, right.unwrap(), right.in(r.sql)
	c.words = append(append(c.words, words...), mirrored[op], op)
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

// column reads a range column of the scanned table, under casts to built-in
// types. It returns nil for anything else.
func (r *filterReader) column(ts tokens) *comparison {
	c := &comparison{}
	for ts = ts.unwrap(); ts.at(0).is("("); ts = ts.unwrap() {
		var after tokens
		ts, after = ts.group()
		name, modifiers := after.from(1), tokens(nil)
		if open := name.find("("); open < len(name) {
			var rest tokens
			modifiers, rest = name.group()
			name = slices.Concat(name[:open], rest)
		}
		var words []string
		for _, t := range name {
			words = append(words, t.text)
		}
		to, ok := castTypes[strings.Join(words, " ")]
		negativeScale := slices.ContainsFunc(modifiers, func(t token) bool { return t.kind == operatorToken })
		if !ok || !after.at(0).is("::") || negativeScale || len(c.operand.Casts) == maxCasts {
			return nil
		}
		c.operand.Casts = slices.Insert(c.operand.Casts, 0, sqltype.Cast{To: to, Rounds: len(modifiers) > 0})
		c.words = append(c.words, words...)
	}
	isName := func(t token) bool { return t.kind == wordToken || t.kind == quotedToken }
	if len(ts) != 3 || !isName(ts[0]) || !ts[1].is(".") || !isName(ts[2]) || ts[0].name() != r.alias {
		return nil
	}
	index := r.table.column(ts[2].name())
	if c.dimension = slices.Index(r.table.RangeColumns, index); c.dimension < 0 || c.dimension >= slrq.MaxRangeColumns {
		return nil
	}
	c.column = r.table.Columns[index]
	c.operand.Type = c.column.Type
	return c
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
