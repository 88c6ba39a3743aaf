package sqltest

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
)

// A Generator makes random statements over the tables of [Generator.Setup].
// Their rows, as a multiset, depend on nothing but the tables', and they raise
// no error.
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

// Setup returns the statements that make and fill the encrypted tables.
// Each has an ordinary twin with other rows, and a view.
func (g *Generator) Setup(rows int) []string {
	var statements []string
	for _, t := range tables {
		var definitions, names []string
		for _, c := range t.columns {
			definitions, names = append(definitions, c.name+" "+c.sqlType), append(names, c.name)
		}
		elements := "(id integer, " + strings.Join(definitions, ", ") + ")"
		create := fmt.Sprintf("CREATE TABLE %s %s USING slrq WITH (range_columns = '%s', bucket_size = 4, leaf_size = 16)",
			t.name, elements, strings.Join(names, ", "))
		statements = append(statements, create, g.fill(t, t.name, rows),
			"CREATE TABLE plain_"+t.name+" "+elements, g.fill(t, "plain_"+t.name, 8),
			fmt.Sprintf("CREATE VIEW view_%s AS SELECT * FROM %[1]s WHERE id %% 7 > 0", t.name))
	}
	return statements
}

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

// Setting returns a SET that changes how bounds are printed or compared.
func (g *Generator) Setting() string {
	return pick(g,
		"SET TIME ZONE "+pick(g, "'UTC'", "'America/New_York'", "'Pacific/Apia'", "'Asia/Kolkata'", "-100", "'X+13:30'"),
		"SET DateStyle = "+pick(g, "'ISO, DMY'", "'ISO, YMD'", "'ISO, MDY'", "'German, MDY'", "'SQL, YMD'"),
		"SET IntervalStyle = "+pick(g, "postgres", "sql_standard", "iso_8601"),
		"SET extra_float_digits = "+pick(g, "1", "3", "2", "0", "-5"))
}

// Query returns a SELECT.
func (g *Generator) Query() string {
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

// Write returns an INSERT, an UPDATE or a DELETE.
func (g *Generator) Write() string {
	t := pick(g, tables...)
	where := fmt.Sprintf(" WHERE %s AND id %% 5 = %d", g.predicate(t, []string{t.name}, 1), g.rand.IntN(5))
	switch c := pick(g, t.columns...); g.rand.IntN(6) {
	case 0:
		return "DELETE FROM " + t.name + where + " RETURNING *"
	case 1:
		return "INSERT INTO " + t.name + " SELECT * FROM " + t.name + where + " AND id < 20"
	case 2, 3:
		return "UPDATE " + t.name + " SET id = id + 1, " + c.name + " = " + g.value(c) + where + " RETURNING *"
	}
	return g.fill(t, g.schema+"."+t.name, 1+g.rand.IntN(6))
}

// Tables returns the names of the tables that may be encrypted.
func Tables() []string {
	var names []string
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

// relation returns something with t's columns.
func (g *Generator) relation(t table, depth int) string {
	name := g.schema + "." + t.name
	if depth == 0 || g.rand.IntN(2) == 0 {
		return pick(g, t.name, t.name, name, "ONLY "+name, "view_"+t.name, "plain_"+t.name)
	}
	a := g.alias(nil)
	inner := fmt.Sprintf("SELECT * FROM %s AS %s WHERE %s", g.relation(t, depth-1), a, g.predicate(t, []string{a}, 1))
	switch g.rand.IntN(6) {
	case 0:
		return fmt.Sprintf("(%s %s TABLE %s)", inner, pick(g, "UNION ALL", "UNION ALL", "EXCEPT ALL"), pick(g, name, "plain_"+t.name))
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
