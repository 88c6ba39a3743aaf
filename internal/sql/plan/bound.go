package sqlrewrite

import (
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pgslrq/pgslrq/internal/sql/sqltype"
)

// steadyWords is all that a bound may be made of, besides constants: what gives
// one value throughout a transaction. statement_timestamp() does not, nor need
// a user's function. A column, $0 and SubPlan 1 are not here either.
var steadyWords = strings.Fields(`
	+ - * / % || = < <= > >=
	null true false array at from collate coalesce greatest least
	smallint integer bigint numeric real double precision boolean uuid text character varying bpchar
	date time timestamp interval with without zone year month day hour minute second to
	now transaction_timestamp current_timestamp current_date localtimestamp localtime
	date_trunc date_part date_bin extract timezone to_timestamp to_date to_number to_char
	make_date make_time make_timestamp make_timestamptz make_interval
	abs ceil ceiling floor round trunc`)

// boundWords returns the words and operators of a bound, if all are steady.
func boundWords(bound tokens) (words []string, ok bool) {
	for i, t := range bound {
		switch {
		case t.kind == stringToken, t.kind == numberToken, t.is("(", ")", "[", "]", ",", "::"):
		case bound.at(i-1).is("collate") && t.is(`"C"`, `"POSIX"`) && t.text == strings.ToUpper(t.text):
		case (t.kind == wordToken || t.kind == operatorToken) && slices.Contains(steadyWords, t.name()):
			words = append(words, t.name())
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
func hidesOuterValue(bound tokens, quantified bool) bool {
	var accounted []bool // for each open bracket
	for i, t := range bound {
		switch before, last := bound.at(i-1), len(accounted)-1; {
		case t.is("(", "["):
			call := before.kind == wordToken && before.end() == t.start
			accounted = append(accounted, call || t.is("[") || quantified && i == 0)
		case last < 0:
		case t.is(")", "]"):
			if !accounted[last] && !bound.at(i+1).is("::") {
				return true
			}
			accounted = accounted[:last]
		case t.kind == operatorToken && !t.is("::"), t.is("at"):
			accounted[last] = true
		}
	}
	return false
}

// settingsQuery reads how constants were printed.
const settingsQuery = `SELECT pg_catalog.current_setting('DateStyle'), pg_catalog.current_setting('extra_float_digits'),
	pg_catalog.current_setting('TimeZone'), pg_catalog.current_setting('standard_conforming_strings')`

// shadowsQuery lists the users' operators, functions and types that a plan
// prints just as it prints the built-in ones.
const shadowsQuery = `pg_catalog.array_to_string(ARRAY(
	SELECT oprname FROM pg_catalog.pg_operator WHERE oid OPERATOR(pg_catalog.>=) 16384::pg_catalog.oid AND pg_catalog.pg_operator_is_visible(oid)
		AND GREATEST(oprleft, oprright) OPERATOR(pg_catalog.<) 16384::pg_catalog.oid
	UNION ALL SELECT proname FROM pg_catalog.pg_proc WHERE proname OPERATOR(pg_catalog.=) ANY ('{WORDS}')
		AND oid OPERATOR(pg_catalog.>=) 16384::pg_catalog.oid AND pg_catalog.pg_function_is_visible(oid)
	UNION ALL SELECT typname FROM pg_catalog.pg_type WHERE typname OPERATOR(pg_catalog.=) ANY ('{WORDS}')
		AND oid OPERATOR(pg_catalog.>=) 16384::pg_catalog.oid AND pg_catalog.pg_type_is_visible(oid)), ' ')`

// collationsQuery says whether any column, domain, view or function in the
// database may bring in a collation, and whether one is nondeterministic. Uses of
// "unicode", which is built in from PostgreSQL 16, are not in pg_depend.
const collationsQuery = `(EXISTS (SELECT FROM pg_catalog.pg_depend WHERE refclassid OPERATOR(pg_catalog.=) 'pg_catalog.pg_collation'::pg_catalog.regclass::pg_catalog.oid)
	OR EXISTS (SELECT FROM pg_catalog.pg_collation k WHERE collname OPERATOR(pg_catalog.=) 'unicode'
		AND (EXISTS (SELECT FROM pg_catalog.pg_attribute WHERE attcollation OPERATOR(pg_catalog.=) k.oid)
			OR EXISTS (SELECT FROM pg_catalog.pg_type WHERE typcollation OPERATOR(pg_catalog.=) k.oid)))
	OR EXISTS (SELECT FROM pg_catalog.pg_proc WHERE oid OPERATOR(pg_catalog.>=) 16384::pg_catalog.oid
		AND (prosrc OPERATOR(pg_catalog.~*) 'collate' OR prosqlbody::pg_catalog.text OPERATOR(pg_catalog.~) 'COLLATEEXPR')))::pg_catalog.text,
	(EXISTS (SELECT FROM pg_catalog.pg_collation WHERE NOT collisdeterministic))::pg_catalog.text`

// A session is what decides whether a filter means what it seems to.
type session struct {
	isoDates, exactFloats, standardStrings bool
	zone                                   time.Duration
	shadowed                               []string
	// A filter does not show the collation that it compares under.
	otherCollation, nondeterministic bool
}

func (q *Query) readSession(comparisons []*comparison, eval Evaluator) (*session, error) {
	var words []string
	hasText := false
	for _, c := range comparisons {
		words = append(words, c.words...)
		hasText = hasText || sqltype.IsText(c.column.Type)
	}
	slices.Sort(words)
	words = slices.DeleteFunc(slices.Compact(words), func(w string) bool { return w == "null" })
	collations := "'true', 'true'"
	if hasText {
		collations = collationsQuery
	}
	row, err := eval(settingsQuery + ", " + strings.ReplaceAll(shadowsQuery, "WORDS", strings.Join(words, ",")) + ", " + collations)
	if err != nil {
		return nil, err
	}
	if len(row) != 7 {
		return nil, errorf(codeInternal, "cannot read the session's settings")
	}
	text := func(i int) string { return string(row[i].Data) }
	digits, _ := strconv.Atoi(text(1)) // if unreadable, not exact
	return &session{
		isoDates: strings.HasPrefix(text(0), "ISO"), exactFloats: digits > 0, zone: zoneReach(text(2)),
		standardStrings: text(3) == "on", shadowed: strings.Fields(text(4)),
		otherCollation: q.collates || text(5) != "false", nondeterministic: text(6) != "false",
	}, nil
}

// zoneHours matches the hours of each offset in a zone such as <+05:30>-05:30.
var zoneHours = regexp.MustCompile(`(?:^|[^:0-9])([0-9]+)`)

// zoneReach bounds a time zone's distance from UTC. No place has been 16 hours
// from it, but a zone that is spelled out may be a week.
func zoneReach(zone string) time.Duration {
	if slices.Contains([]string{"UTC", "Etc/UTC", "GMT", "Etc/GMT"}, zone) {
		return 0
	}
	hours := 16
	for _, match := range zoneHours.FindAllStringSubmatch(zone, -1) {
		n, _ := strconv.Atoi(match[1]) // it saturates
		hours = max(hours, min(n, 168)+2)
	}
	return time.Duration(hours) * time.Hour
}

// trusts reports whether a comparison, as printed, is the one that the engine makes.
func (s *session) trusts(c *comparison) bool {
	if slices.ContainsFunc(c.words, func(w string) bool { return slices.Contains(s.shadowed, w) }) {
		return false
	}
	for i, t := range c.bound {
		if t.kind != stringToken {
			continue
		}
		switch typeName := c.bound.at(i + 2); {
		case !s.isoDates && typeName.is("date", "timestamp"),
			!s.exactFloats && typeName.is("real", "double"),
			!s.standardStrings && strings.Contains(t.text, `\`):
			return false
		}
	}
	switch {
	case !sqltype.IsText(c.column.Type):
		return true
	case c.op == "=":
		return !s.otherCollation || !s.nondeterministic
	}
	return !s.otherCollation && c.column.ByteOrder
}

// boundsPerQuery stays under PostgreSQL's 1664 columns.
const boundsPerQuery = 1500

// evaluate has the engine compute the bounds, and notes what each comparison says.
func (q *Query) evaluate(comparisons []*comparison, eval Evaluator) error {
	if len(comparisons) == 0 {
		return nil
	}
	s, err := q.readSession(comparisons, eval)
	if err != nil {
		return err
	}
	comparisons = slices.DeleteFunc(comparisons, func(c *comparison) bool { return !s.trusts(c) })
	for chunk := range slices.Chunk(comparisons, boundsPerQuery) {
		bounds := make([]string, len(chunk))
		for i, c := range chunk {
			bounds[i] = "(" + c.boundSQL + ")"
		}
		row, err := eval("SELECT " + strings.Join(bounds, ", "))
		if err != nil {
			return err
		}
		if len(row) != len(chunk) {
			return errorf(codeInternal, "cannot read the bounds' values")
		}
		for i, c := range chunk {
			c.operand.Zone = s.zone
			known := c.against(row[i])
			c.known = &known
		}
	}
	return nil
}

// against returns where the comparison may hold, given its bound's value.
func (c *comparison) against(bound sqltype.Value) region {
	if c.quantifier == "" || bound.Data == nil {
		return c.againstOne(bound)
	}
	elements, err := sqltype.Elements(bound.Data)
	if err != nil {
		return everything()
	}
	each := condition{any: c.quantifier == "any"}
	for _, element := range elements {
		known := c.againstOne(element)
		each.terms = append(each.terms, condition{comparison: &comparison{known: &known}})
	}
	return each.region()
}

func (c *comparison) againstOne(bound sqltype.Value) region {
	if bound.Data == nil && c.findsNull {
		return region{oneSpan(c.dimension, span{kind: nullSpan})}
	}
	if bound.Data == nil {
		return nil // comparisons are strict
	}
	limits, ok := c.operand.Limits(bound)
	if !ok {
		return everything()
	}
	s, text := span{kind: valueSpan}, bound.String()
	switch c.op {
	case "=":
		s.lo, s.hi = limit{limits.AtLeast, ">=", text}, limit{limits.AtMost, "<=", text}
	case ">=":
		s.lo = limit{limits.AtLeast, c.op, text}
	case ">":
		s.lo = limit{limits.Above, c.op, text}
	case "<=":
		s.hi = limit{limits.AtMost, c.op, text}
	case "<":
		s.hi = limit{limits.Below, c.op, text}
	}
	if s.empty() {
		return nil
	}
	return region{oneSpan(c.dimension, s)}
}
