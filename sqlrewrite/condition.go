// Package sqlrewrite turns the range predicates of an SQL condition, such as
//
//	price >= 100 AND volume <= 5000
//
// into boxes for package slrq. It needs no PostgreSQL and no proxy.
//
// The boxes hold every row for which the condition is true. What is not understood
// only widens them, so apply the condition again to the rows that a query returns.
//
// [Boxes] takes bounds that are literals. To give other bounds a meaning, as the
// proxy does by having PostgreSQL evaluate them, use [Parse].
package sqlrewrite

import (
	"slices"
	"strings"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/region"
	"github.com/pgslrq/pgslrq/slrq"
)

// A Condition is comparisons, joined by AND and OR.
type Condition struct {
	root        node
	comparisons []Comparison
}

// A node is implied by a part of the condition. The zero node is true.
type node struct {
	terms []node // all must hold,
	any   bool   // or one

	comparison int // in place of terms: its place, from 1
}

// A Comparison is a part of a condition that may confine a column. Its sides are SQL.
//
// Op is =, <, <=, >, >= or IS NOT DISTINCT FROM. Or else it is IS NULL, IS UNKNOWN,
// IS TRUE or IS FALSE, and Right is empty. Right may start with ANY or ALL.
type Comparison struct{ Left, Op, Right string }

// Parse reads a condition, without the word WHERE. It moves NOT inward, and spells
// out BETWEEN and IN. It takes any text, and what it does not understand is true.
func Parse(condition string) *Condition {
	r := reader{sql: condition, Condition: new(Condition)}
	r.root = r.read(lex.All(condition), false, 0)
	return r.Condition
}

// Comparisons lists them in the order of the text.
func (c *Condition) Comparisons() []Comparison { return slices.Clone(c.comparisons) }

// Boxes returns at most 256 boxes, each of width ranges, that hold every row for
// which the condition is true. It returns none if no row can satisfy it.
//
// meaning takes a place in [Condition.Comparisons]. It returns such boxes for that
// comparison, or false if it cannot tell.
func (c *Condition) Boxes(width int, meaning func(comparison int) ([]slrq.Box, bool)) []slrq.Box {
	return region.Reduce(c.root.boxes(width, meaning), region.MaxBoxes)
}

func (n node) boxes(width int, meaning func(int) ([]slrq.Box, bool)) []slrq.Box {
	if n.comparison > 0 {
		if boxes, ok := meaning(n.comparison - 1); ok {
			return region.Reduce(boxes, region.MaxBoxes)
		}
	}
	if n.any {
		var union []slrq.Box
		for _, term := range n.terms {
			union = append(union, term.boxes(width, meaning)...)
		}
		return region.Reduce(union, region.MaxBoxes)
	}
	meet := region.Everything(width)
	for _, term := range n.terms {
		meet = region.Intersect(meet, term.boxes(width, meaning))
	}
	return meet
}

type reader struct {
	sql string
	*Condition
}

// maxDepth is the nesting past which a condition is not read.
const maxDepth = 100

// negated gives the comparison that is true where another is false.
var negated = map[string]string{
	"<>": "=", "!=": "=", "<": ">=", "<=": ">", ">": "<=", ">=": "<",
	"IS NOT NULL": "IS NULL", "IS NOT UNKNOWN": "IS UNKNOWN", "IS NOT TRUE": "IS TRUE", "IS NOT FALSE": "IS FALSE",
	"IS DISTINCT FROM": "IS NOT DISTINCT FROM",
}

// read returns what follows from ts being true or, with not, false. It takes the
// operators from the loosest to the tightest.
func (r reader) read(ts lex.Tokens, not bool, depth int) node {
	if ts = ts.Unwrap(); depth == maxDepth || ts.At(0).Is("select", "with", "values", "table") {
		return node{}
	}
	for i, parts := range [][]lex.Tokens{ts.Split("or"), conjuncts(ts)} {
		if len(parts) > 1 {
			n := node{any: (i == 0) != not}
			for _, part := range parts {
				n.terms = append(n.terms, r.read(part, not, depth+1))
			}
			return n
		}
	}
	if ts.At(0).Is("not") {
		return r.read(ts[1:], !not, depth+1)
	}
	if at := ts.Find("is"); at < len(ts) {
		end := len(ts)
		if from := slices.IndexFunc(ts[at:min(at+4, end)], func(t lex.Token) bool { return t.Is("from") }); from > 0 {
			end = at + from + 1
		}
		var words []string
		for _, t := range ts[at:end] {
			words = append(words, strings.ToUpper(t.Text))
		}
		return r.compare(ts[:at], strings.Join(words, " "), ts[end:], not)
	}
	if ts.Find("isnull", "notnull") < len(ts) {
		return node{}
	}
	for at := range ts.Outer() {
		// The lexer leaves a sign joined to the operator before it.
		op := strings.TrimRight(ts[at].Text, "+-")
		if ts[at].Kind == lex.Operator && (op == "=" || negated[op] != "") {
			right := ts[at+1:]
			if sign := ts[at].Text[len(op):]; sign != "" {
				right = slices.Concat(lex.Tokens{{Kind: lex.Operator, Start: ts[at].Start + len(op), Text: sign}}, right)
			}
			return r.compare(ts[:at], op, right, not)
		}
	}
	if at := ts.Find("between", "in"); at < len(ts) {
		return r.spellOut(ts, at, not)
	}
	if not {
		return r.compare(ts, "IS FALSE", nil, false)
	}
	return r.compare(ts, "IS TRUE", nil, false)
}

// conjuncts splits ts at each AND that is not BETWEEN's.
func conjuncts(ts lex.Tokens) (parts []lex.Tokens) {
	start, betweens := 0, 0
	for i := range ts.Outer() {
		switch {
		case ts[i].Is("between"):
			betweens++
		case ts[i].Is("and") && betweens > 0:
			betweens--
		case ts[i].Is("and"):
			parts, start = append(parts, ts[start:i]), i+1
		}
	}
	return append(parts, ts[start:])
}

// spellOut reads the BETWEEN or the IN that is at a place in ts.
func (r reader) spellOut(ts lex.Tokens, at int, not bool) node {
	left, rest := ts[:at], ts[at+1:]
	if left.At(at - 1).Is("not") {
		left, not = left[:at-1], !not
	}
	if ts[at].Is("in") {
		list, after := rest.Group()
		if not || len(after) > 0 || len(list) == 0 || list.Unwrap().At(0).Is("select", "with", "values", "table") || list.Find("union", "intersect", "except", "order") < len(list) {
			return node{}
		}
		n := node{any: true}
		for _, item := range list.Split(",") {
			n.terms = append(n.terms, r.compare(left, "=", item, false))
		}
		return n
	}
	between := func(lo, hi lex.Tokens) node {
		return node{any: not, terms: []node{r.compare(left, ">=", lo, not), r.compare(left, "<=", hi, not)}}
	}
	lo, hi := rest.Cut("and")
	if lo.At(0).Is("symmetric") {
		return node{any: !not, terms: []node{between(lo[1:], hi), between(hi, lo[1:])}}
	}
	return between(lo, hi)
}

func (r reader) compare(left lex.Tokens, op string, right lex.Tokens, not bool) node {
	if not {
		op = negated[op]
	}
	known := []string{"=", "<", "<=", ">", ">=", "IS NOT DISTINCT FROM", "IS NULL", "IS UNKNOWN", "IS TRUE", "IS FALSE"}
	if !slices.Contains(known, op) || len(left) == 0 || not && right.At(0).Is("any", "all", "some") {
		return node{}
	}
	r.comparisons = append(r.comparisons, Comparison{left.In(r.sql), op, right.In(r.sql)})
	return node{comparison: len(r.comparisons)}
}
