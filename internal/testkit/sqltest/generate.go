package sqltest

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
)

// A Generator makes random statements over the tables of [Generator.Setup].
// Their rows, as a multiset, depend on nothing but the tables', and so do their errors.
// The order of the rows counts if a statement ends in an ORDER BY with no parenthesis.
type Generator struct {
	rand    *rand.Rand
	schema  string
	aliases int
}

// NewGenerator returns a generator that the seed determines, for tables in a
// schema that is first on the search path.
func NewGenerator(seed uint64, schema string) *Generator {
	return &Generator{rand: rand.New(rand.NewPCG(seed, 0)), schema: schema}
}

func pick[T any](g *Generator, from ...T) T { return from[g.rand.IntN(len(from))] }

// Twin is the schema that has tables of the same names, with other rows.
func (g *Generator) Twin() string { return g.schema + "_twin" }

func (t table) elements(more string) string {
	definitions := []string{"id integer"}
	for _, c := range t.columns {
		definitions = append(definitions, c.name+" "+c.sqlType)
	}
	return "(" + strings.Join(definitions, ", ") + more + ")"
}

func (t table) create(name string) string {
	var names []string
	for _, c := range t.columns {
		names = append(names, c.name)
	}
	return fmt.Sprintf("CREATE TABLE %s %s USING slrq WITH (range_columns = '%s', bucket_size = 4, leaf_size = 16)", name, t.elements(""), strings.Join(names, ", "))
}

// Setup returns the statements that make and fill the encrypted tables, in a schema
// that exists. Each has a plaintext table with other rows, views and functions.
func (g *Generator) Setup(rows int) []string {
	statements := []string{"CREATE SCHEMA " + g.Twin()}
	for _, t := range tables {
		twin := g.Twin() + "." + t.name
		statements = append(statements, t.create(t.name), g.fill(t, t.name, rows), t.create(twin), g.fill(t, twin, 12))
	}
	statements = append(statements,
		"CREATE TABLE orders "+orders.elements(", pad text DEFAULT repeat('p', 300), PRIMARY KEY (id)")+
			" USING slrq WITH (range_columns = 'qty, price', bucket_size = 8, leaf_size = 64)",
		g.fill(orders, "orders", orderRows), "CREATE INDEX ON orders (placed)", "CREATE INDEX ON orders (due, code)",
		"CREATE TABLE stock "+stock.elements(", PRIMARY KEY (id), UNIQUE (code), UNIQUE (bin, n), CHECK (held < 1000)")+" USING slrq",
		g.fill(stock, "stock", 30)+" ON CONFLICT DO NOTHING")
	for _, t := range append([]table{orders, stock}, tables...) {
		statements = append(statements, "CREATE TABLE plain_"+t.name+" "+t.elements(""), g.fill(t, "plain_"+t.name, 8))
		for line := range strings.Lines(strings.TrimSpace(companions)) {
			statements = append(statements, strings.NewReplacer("@t", t.name, "@s", g.schema).Replace(line))
		}
	}
	return append(statements, strings.Split(strings.ReplaceAll(strings.TrimSpace(linkedSetup), "@s", g.schema), "\n")...)
}

// companions are made for each table. Functions whose bodies are text follow the search path.
const companions = `
CREATE VIEW view_@t AS SELECT * FROM @t WHERE id % 7 > 0
CREATE VIEW barrier_@t WITH (security_barrier) AS SELECT v.* FROM view_@t v LEFT JOIN plain_@t p USING (id) WHERE p.id IS NULL OR v.id > 2
CREATE VIEW opaque_@t AS SELECT * FROM @t WHERE xmlelement(name a, id)::text <> '<a>3</a>'
CREATE FUNCTION inlined_@t(integer) RETURNS SETOF @t LANGUAGE sql STABLE AS 'SELECT * FROM @s.@t WHERE id >= $1'
CREATE FUNCTION atomic_@t(integer) RETURNS SETOF @t LANGUAGE sql BEGIN ATOMIC SELECT * FROM view_@t WHERE id >= $1; END
CREATE FUNCTION looped_@t(integer) RETURNS SETOF @t LANGUAGE plpgsql AS 'DECLARE r @s.@t; BEGIN FOR r IN EXECUTE ''TABLE @s.@t'' LOOP IF r.id >= $1 THEN RETURN NEXT r; END IF; END LOOP; END'
CREATE FUNCTION count_@t(integer) RETURNS integer LANGUAGE plpgsql STABLE AS 'BEGIN RETURN (SELECT count(*) FROM @t WHERE id < $1); END'
`

// fill puts every value of every column in, and then mixes them at random.
func (g *Generator) fill(t table, name string, rows int) string {
	lists := make([]string, rows)
	for i := range lists {
		cells := []string{fmt.Sprint(i)}
		for _, c := range t.columns {
			if i < len(c.values) && name == t.name {
				cells = append(cells, c.literal(c.values[i]))
			} else {
				cells = append(cells, g.value(c))
			}
		}
		lists[i] = "(" + strings.Join(cells, ", ") + ")"
	}
	return "INSERT INTO " + name + " VALUES " + strings.Join(lists, ", ")
}

func (g *Generator) value(c column) string {
	if g.rand.IntN(12) == 0 {
		return "NULL::" + c.sqlType
	}
	return c.literal(pick(g, c.values...))
}

// Setting returns a SET that changes what names mean, or how bounds are printed or compared.
func (g *Generator) Setting() string {
	return pick(g,
		"SET TIME ZONE "+pick(g, "'UTC'", "'America/New_York'", "'Pacific/Apia'", "'Asia/Kolkata'", "-100", "'X+13:30'"),
		"SET DateStyle = "+pick(g, "'ISO, DMY'", "'ISO, YMD'", "'ISO, MDY'", "'German, MDY'", "'SQL, YMD'"),
		"SET search_path = "+pick(g, g.schema, g.schema, g.Twin()+", "+g.schema),
		"SET IntervalStyle = "+pick(g, "postgres", "sql_standard", "iso_8601"),
		"SET extra_float_digits = "+pick(g, "1", "3", "2", "0", "-5"))
}

// Query returns a SELECT.
func (g *Generator) Query() string {
	return pick(g, g.filtered, g.filtered, g.filtered, g.nested, g.nested, g.edge, g.edge, g.bounded, g.grouped)()
}

// filtered reads a relation or a join, under any condition.
func (g *Generator) filtered() string {
	t := pick(g, tables...)
	from, aliases := g.from(t, 2)
	a := pick(g, aliases...)
	where := " FROM " + from + " WHERE " + g.predicate(t, aliases, 2)
	switch g.rand.IntN(6) {
	case 0:
		return "SELECT count(*), sum(" + a + ".id), count(" + a + "." + pick(g, t.columns...).name + ")" + where
	case 1:
		return "SELECT " + a + ".*" + where
	}
	return "SELECT " + strings.Join(aliases, ".id, ") + ".id" + where
}

// Tables returns the names of the tables that may be encrypted.
func Tables() []string {
	names := []string{orders.name, stock.name}
	for _, t := range tables {
		names = append(names, t.name)
	}
	return names
}

// alias is sometimes a table's name, which it then shadows.
func (g *Generator) alias(taken []string) string {
	if name := pick(g, tables...).name; g.rand.IntN(4) == 0 && !slices.Contains(taken, name) {
		return name
	}
	g.aliases++
	return fmt.Sprint("x", g.aliases)
}

// from returns a FROM clause whose items all have t's columns.
func (g *Generator) from(t table, depth int) (clause string, aliases []string) {
	a := g.alias(nil)
	clause = g.relation(t, depth) + " AS " + a
	if g.rand.IntN(3) > 0 {
		if g.rand.IntN(4) == 0 { // two columns of one family trade names
			clause += " (id, " + t.columns[1].name + ", " + t.columns[0].name + ")"
		}
		return clause, []string{a}
	}
	aliases = []string{a, g.alias([]string{a})}
	key := pick(g, "id", "id", pick(g, t.columns...).name)
	return fmt.Sprintf("%s %s JOIN %s AS %s ON %s.%s = %[4]s.%[6]s AND %s", clause, pick(g, "INNER", "LEFT", "RIGHT", "FULL"),
		g.relation(t, depth), aliases[1], a, key, g.joinCondition(t, aliases)), aliases
}

// joinCondition never folds to false, which would leave a FULL JOIN no equality to hash.
func (g *Generator) joinCondition(t table, aliases []string) string {
	c := pick(g, t.columns...)
	return pick(g, "true", fmt.Sprintf("%s.%s %s %s", pick(g, aliases...), c.name, pick(g, "=", "<", ">="), c.literal(pick(g, c.values...))))
}

// named returns a table or a view with t's columns.
func (g *Generator) named(t table) string {
	name := g.schema + "." + t.name
	if t.name == orders.name || t.name == stock.name {
		return pick(g, t.name, t.name, t.name, name, "view_"+t.name)
	}
	return pick(g, t.name, t.name, t.name, name, "ONLY "+name, g.Twin()+"."+t.name, "view_"+t.name, "barrier_"+t.name, "plain_"+t.name)
}

// relation returns something with t's columns.
func (g *Generator) relation(t table, depth int) string {
	name := g.schema + "." + t.name
	if depth == 0 || g.rand.IntN(2) == 0 {
		return g.named(t)
	}
	if g.rand.IntN(12) == 0 { // each call reads the whole table, so it is made once
		return fmt.Sprintf("(WITH f AS MATERIALIZED (SELECT * FROM %s_%s(%d)) TABLE f)", pick(g, "inlined", "atomic", "looped"), t.name, g.rand.IntN(9))
	}
	a := g.alias(nil)
	inner := fmt.Sprintf("SELECT * FROM %s AS %s WHERE %s", g.relation(t, depth-1), a, g.predicate(t, []string{a}, 1))
	switch g.rand.IntN(7) {
	case 4:
		return fmt.Sprintf("(WITH RECURSIVE r AS (%s UNION ALL SELECT * FROM r WHERE id < -1) TABLE r)", inner)
	case 0:
		return fmt.Sprintf("(%s UNION ALL TABLE %s)", inner, pick(g, name, "plain_"+t.name, g.Twin()+"."+t.name))
	case 1:
		return fmt.Sprintf("(WITH %s AS %s (%s) SELECT * FROM %[1]s)", t.name, pick(g, "", "MATERIALIZED"), inner)
	case 2:
		return "(" + inner + " ORDER BY id FETCH FIRST 20 ROWS WITH TIES)"
	case 3:
		return fmt.Sprintf("(SELECT (r).* FROM (SELECT r, rank() OVER (ORDER BY id) n FROM %s r) w WHERE n %% 2 = 0)", name)
	}
	return "(" + inner + ")"
}

func (g *Generator) predicate(t table, aliases []string, depth int) string {
	if depth == 0 || g.rand.IntN(3) == 0 {
		return "(" + g.comparison(t, aliases) + ")"
	}
	p := g.predicate(t, aliases, depth-1)
	switch g.rand.IntN(10) {
	case 0:
		return "(NOT " + p + ")"
	case 1:
		return "(" + p + pick(g, " IS TRUE", " IS NOT TRUE", " IS FALSE", " IS NULL", " = false") + ")"
	case 2:
		outer := pick(g, aliases...)
		a := g.alias(aliases)
		return fmt.Sprintf("(%s %s EXISTS (SELECT FROM %s AS %s WHERE %[4]s.id = %s.id AND %s))", p, pick(g, "AND", "AND NOT", "OR"),
			g.relation(t, 0), a, outer, g.predicate(t, []string{a, a, outer}, 0))
	}
	return "(" + p + pick(g, " AND ", " OR ") + g.predicate(t, aliases, depth-1) + ")"
}

func (g *Generator) comparison(t table, aliases []string) string {
	c := pick(g, t.columns...)
	operand := pick(g, aliases...) + "." + c.name
	if len(c.casts) > 0 && g.rand.IntN(3) == 0 {
		operand = "(" + operand + pick(g, c.casts...) + ")"
	}
	if c.family == "instant" && g.rand.IntN(4) == 0 {
		operand = "date_trunc(" + pick(g, "'second'", "'hour'", "'day'", "'week'", "'month'", "'quarter'", "'year'") + ", " + operand + ")"
	}
	if c.family == "instant" && g.rand.IntN(4) == 0 {
		operand = "(" + operand + " AT TIME ZONE " + pick(g, "'UTC'", "'America/New_York'", "'Pacific/Apia'", "'EST'", "'X-100'", "interval '-9 hours'") + ")"
	}
	if c.family == "instant" && g.rand.IntN(6) == 0 {
		return g.extraction(operand)
	}
	// Bounds are of the column's type, or of one that it compares with.
	peer := c
	if other := pick(g, t.columns...); other.family == c.family {
		peer = other
	}
	bound := func() string {
		if len(peer.bounds) > 0 && g.rand.IntN(4) == 0 {
			return "(" + pick(g, peer.bounds...) + ")"
		}
		return g.value(peer)
	}
	op := pick(g, " = ", " = ", " < ", " <= ", " > ", " >= ", " <> ")
	switch g.rand.IntN(12) {
	case 0:
		return operand + pick(g, " IS NULL", " IS NOT NULL")
	case 1:
		return operand + pick(g, "", " NOT") + " BETWEEN " + bound() + " AND " + bound()
	case 2:
		return operand + pick(g, "", "", " NOT") + " IN (" + g.value(peer) + ", " + g.value(peer) + ")"
	case 3:
		return operand + op + pick(g, "ANY", "ALL") + " (ARRAY[" + g.value(peer) + ", " + g.value(peer) + "])"
	case 4:
		return pick(g, operand+op+pick(g, aliases...)+"."+peer.name, operand+op+"(SELECT "+bound()+")", operand+pick(g, " IS ", " IS NOT ")+"DISTINCT FROM "+bound())
	case 5, 6:
		return bound() + op + operand
	}
	return operand + op + bound()
}

// extraction compares a field of a date or a time.
func (g *Generator) extraction(operand string) string {
	field, bound := "year", pick(g, "-4000", "0", "1999", "2000", "2011", "2025", "2025.5", "2026", "2027", "294000", "1e9", "'Infinity'", "'NaN'")
	switch g.rand.IntN(4) {
	case 0:
		field, bound = "epoch", pick(g, "0", "946684799.999999", "946684800", "1767227400", "1772955000", "1793511000", "-1e20", "'-Infinity'")
	case 1:
		field, bound = pick(g, "month", "isoyear", "doy"), pick(g, "1", "3", "2026")
	}
	return fmt.Sprintf(pick(g, "extract(%s FROM %s)", "date_part('%s', %s)"), field, operand) + pick(g, " = "+bound, " < "+bound, " >= "+bound, " > "+bound, " <= "+bound, " IS NULL")
}
