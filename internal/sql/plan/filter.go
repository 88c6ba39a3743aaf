package plan

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/region"
	"github.com/pgslrq/pgslrq/internal/sql/schema"
	"github.com/pgslrq/pgslrq/internal/sql/splice"
	"github.com/pgslrq/pgslrq/internal/sql/sqltype"
	"github.com/pgslrq/pgslrq/slrq"
	"github.com/pgslrq/pgslrq/sqlrewrite"
)

// A comparison sets a range column against a bound.
type comparison struct {
	key, width int // the column's place among the table's keys, and their number
	column     schema.Column
	operand    sqltype.Operand
	words      []string // the operators, functions and types that it relies on

	op         string // with the column on its left
	findsNull  bool   // a NULL bound matches NULL
	quantifier string // "any", "all" or empty
	bound      lex.Tokens
	boundSQL   string // empty if there is nothing to evaluate

	// known is what the comparison says, if says is set.
	known  region.Region
	says   bool
	labels labels
}

// A filter is a scan's, which is not always SQL. The engine prints every operation
// in parentheses, and every column with its alias.
type filter struct {
	*sqlrewrite.Condition
	comparisons []*comparison // nil for one that is not understood
	width       int
}

func readFilter(text, alias string, t *splice.Table, l labels) *filter {
	f := &filter{Condition: sqlrewrite.Parse(text), width: len(t.Layout.Keys)}
	for _, c := range f.Comparisons() {
		f.comparisons = append(f.comparisons, readComparison(c, alias, t, l))
	}
	return f
}

// region holds every row that passes, once the comparisons have been evaluated.
func (f *filter) region() region.Region {
	return f.Boxes(f.width, func(i int) ([]slrq.Box, bool) {
		if c := f.comparisons[i]; c != nil {
			return c.known, c.says
		}
		return nil, false
	})
}

// mirrored gives each comparison with its sides exchanged.
var mirrored = map[string]string{"=": "=", "<": ">", "<=": ">=", ">": "<", ">=": "<="}

func readComparison(text sqlrewrite.Comparison, alias string, t *splice.Table, l labels) *comparison {
	op, findsNull, quantifier := text.Op, text.Op == "IS NOT DISTINCT FROM", ""
	if findsNull {
		op = "="
	}
	boundSQL, bound := text.Right, lex.All(text.Right)
	if bound.At(0).Is("any", "all") {
		quantifier, bound = bound[0].Name(), bound[1:]
	}
	c := readColumn(lex.All(text.Left), alias, t)
	if c == nil && quantifier == "" && mirrored[op] != "" {
		c, op, boundSQL, bound = readColumn(bound, alias, t), mirrored[op], text.Left, lex.All(text.Left)
	}
	if c == nil {
		return nil
	}
	if c.labels = l; mirrored[op] == "" {
		c.test(op)
		return c
	}
	words, ok := boundWords(bound)
	if !ok || len(bound) == 0 || hidesOuterValue(bound, quantifier != "") {
		return nil
	}
	c.op, c.findsNull, c.quantifier, c.bound, c.boundSQL = op, findsNull, quantifier, bound.Unwrap(), bound.In(boundSQL)
	// Under NOT, the text had the opposite operator.
	if c.words = append(c.words, words...); op == "=" {
		c.words = append(c.words, "=", "<>")
	} else {
		c.words = append(c.words, "<", "<=", ">", ">=")
	}
	return c
}

// test takes IS NULL, IS TRUE and the like.
func (c *comparison) test(op string) {
	switch isBool := c.column.TypeOID == pgtype.BoolOID; {
	case !c.operand.KeepsNull():
	case op == "IS NULL", op == "IS UNKNOWN" && isBool:
		c.known, c.says = region.Of(c.width, c.key, slrq.IsNull()), true
	case (op == "IS TRUE" || op == "IS FALSE") && isBool:
		value := sqltype.Value{Type: pgtype.BoolOID, Data: []byte{0}}
		if op == "IS TRUE" {
			value.Data[0] = 1
		}
		c.op = "="
		c.known, c.says = c.againstOne(value), true
	}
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

// shift reads a time zone that is a constant.
func shift(zone lex.Tokens) (cast sqltype.Cast, words []string, ok bool) {
	cast.Shifts = max(time.Second, zoneReach(strings.Trim(zone.At(0).Text, "'")))
	return cast, []string{"timezone"}, len(zone) == 3 && zone[0].Kind == lex.String && zone[2].Is("text")
}

// peel reads (inner)::type, date_trunc('unit'::text, inner), or a change of time zone.
func peel(ts lex.Tokens) (inner lex.Tokens, cast sqltype.Cast, words []string, ok bool) {
	if inner, zone := ts.Cut("at"); zone.At(0).Is("time") && zone.At(1).Is("zone") {
		cast, words, ok = shift(zone[2:])
		return inner, cast, words, ok
	}
	inner, after := ts.Group()
	if ts.At(0).Is("timezone") {
		zone, inner := inner.Cut(",")
		cast, words, ok = shift(zone)
		return inner, cast, words, ok && len(after) == 0
	}
	if ts.At(0).Is("date_trunc") {
		unit, inner := inner.Cut(",")
		cast.Truncates, ok = truncations[strings.ToLower(unit.At(0).Text)]
		return inner, cast, []string{"date_trunc"}, ok && len(unit) == 3 && len(after) == 0
	}
	name, modifiers := after.From(1), lex.Tokens(nil)
	if open := name.Find("("); open < len(name) {
		var rest lex.Tokens
		modifiers, rest = name.Group()
		name = slices.Concat(name[:open], rest)
	}
	for _, t := range name {
		words = append(words, t.Text)
	}
	cast.To, ok = castTypes[strings.Join(words, " ")]
	cast.Rounds = len(modifiers) > 0
	negativeScale := slices.ContainsFunc(modifiers, func(t lex.Token) bool { return t.Kind == lex.Operator })
	return inner, cast, words, ok && ts.At(0).Is("(") && after.At(0).Is("::") && !negativeScale
}

// field reads EXTRACT(field FROM inner) or date_part('field'::text, inner).
func field(ts lex.Tokens) (name string, inner lex.Tokens) {
	inside, after := ts.Group()
	unit, inner := inside.Cut("from", ",")
	name = strings.ToLower(strings.Trim(unit.At(0).Text, "'"))
	if !ts.At(0).Is("extract", "date_part") || !ts.At(1).Is("(") || len(after) > 0 || name != "year" && name != "epoch" || len(unit) > 3 {
		return "", ts
	}
	return name, inner
}

// isColumn reports whether ts is alias.name.
func isColumn(ts lex.Tokens) bool {
	return len(ts) == 3 && ts[0].IsName() && ts[1].Is(".") && ts[2].IsName()
}

// readColumn reads a range column of the scanned table, under functions that keep its
// order, or nearly. It returns nil for anything else.
func readColumn(ts lex.Tokens, alias string, t *splice.Table) *comparison {
	c := &comparison{width: len(t.Layout.Keys)}
	if c.operand.Field, ts = field(ts.Unwrap()); c.operand.Field != "" {
		c.words = []string{"extract", "date_part"}
	}
	for ts = ts.Unwrap(); !isColumn(ts); {
		inner, cast, words, ok := peel(ts)
		if !ok || len(c.operand.Casts) == maxCasts {
			return nil
		}
		ts, c.operand.Casts, c.words = inner.Unwrap(), slices.Insert(c.operand.Casts, 0, cast), append(c.words, words...)
	}
	index := printed(t, ts[2].Name())
	if c.key = t.Layout.KeyOf(index); c.key < 0 || ts[0].Name() != alias {
		return nil
	}
	c.column = t.Table.Columns[index]
	c.operand.Type = c.column.TypeOID
	from := c.column.TypeOID
	for i := range c.operand.Casts {
		cast := &c.operand.Casts[i]
		if cast.Shifts > 0 { // a plan hides the cast that any other type would need
			if cast.To = map[uint32]uint32{pgtype.TimestampOID: pgtype.TimestamptzOID, pgtype.TimestamptzOID: pgtype.TimestampOID}[from]; cast.To == 0 {
				return nil
			}
		}
		cast.To = cmp.Or(cast.To, from) // date_trunc keeps the type
		from = cast.To
	}
	return c
}

// printed returns the index of the column that a plan calls name, or -1 if that
// is not sure. A plan uses a reference's column aliases, and does not say which
// reference it scans.
func printed(t *splice.Table, name string) int {
	index := t.Table.Column(name)
	for _, aliases := range t.Aliases {
		names := slices.Clone(aliases)
		for _, c := range t.Table.Columns[min(len(aliases), len(t.Table.Columns)):] {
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
