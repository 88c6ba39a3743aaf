package sqltest

import (
	"fmt"
	"regexp"
	"strings"
)

var hole = regexp.MustCompile(`<[a-z]+( [a-z]+)*>`)

// expand fills the holes of a template, each afresh but for the table and the columns.
//
//	<t> <c> <e>   the table, one of its columns, and one that prints alike
//	<r> <rel>     a table or a view with its columns; any relation with them
//	<p a b>       a condition on the items a and b
//	<few a>       one that most rows fail
//	<v> <ve>      a value for <c>, and for <e>
//	<n> <k>       a number below 12, and an id
//	<op> <dir>    a comparison, and a direction of sorting
func (g *Generator) expand(t table, template string) string {
	c, e := pick(g, t.columns...), pick(g, t.columns...)
	for !e.printsAlike() {
		e = pick(g, t.columns...)
	}
	large := t.name == orders.name
	return hole.ReplaceAllStringFunc(template, func(h string) string {
		words := strings.Fields(h[1 : len(h)-1])
		switch words[0] {
		case "t":
			return t.name
		case "c":
			return c.name
		case "e":
			return e.name
		case "r":
			return g.named(t)
		case "rel":
			return g.relation(t, 1)
		case "p":
			if large || t.name == stock.name || t.name == linked.name {
				return "((" + g.comparison(t, words[1:]) + ")" + pick(g, "", "", " AND ("+g.comparison(t, words[1:])+")", " OR ("+g.comparison(t, words[1:])+")") + ")"
			}
			return g.predicate(t, words[1:], 1)
		case "few":
			return fmt.Sprintf("%s.id %% %d = 1", words[1], pick(g, 2, 9, 50, 700))
		case "v":
			return g.value(c)
		case "ve":
			return g.value(e)
		case "n":
			return fmt.Sprint(g.rand.IntN(12))
		case "k":
			if large {
				return fmt.Sprint(g.rand.IntN(orderRows + 100))
			}
			return fmt.Sprint(g.rand.IntN(40))
		case "op":
			return pick(g, "=", "<", "<=", ">", ">=")
		case "dir":
			return pick(g, "", "DESC") + pick(g, "", "", " NULLS FIRST", " NULLS LAST")
		}
		panic("sqltest: no such hole: " + h)
	})
}

func (g *Generator) one(t table, templates string) string {
	return g.expand(t, pick(g, strings.Split(strings.TrimSpace(templates), "\n")...))
}

// anyTable is often the large one.
func (g *Generator) anyTable() table {
	return pick(g, orders, orders, stock, pick(g, tables...), pick(g, tables...))
}

// nested has a sub-select in some clause, a set operation, recursion or a function.
func (g *Generator) nested() string {
	return g.one(pick(g, tables...), `
SELECT a.id, (SELECT count(*) FROM <rel> b WHERE <p b>) FROM <r> a WHERE <p a>
SELECT a.id, (SELECT max(b.id) FROM <r> b WHERE b.<c> <op> a.<c> AND <p b>) FROM <r> a WHERE <p a>
SELECT a.id, ARRAY(SELECT b.id FROM <r> b WHERE <p a b> ORDER BY 1) FROM plain_<t> a
SELECT CASE WHEN a.id > <n> THEN (SELECT min(b.id) FROM <r> b WHERE <p b>) END FROM plain_<t> a
SELECT a.id FROM <r> a WHERE a.<c> IN (SELECT b.<c> FROM <rel> b WHERE <p b>)
SELECT a.id FROM <r> a WHERE a.<c> NOT IN (SELECT b.<c> FROM <r> b WHERE <p b>) OR <p a>
SELECT a.id FROM <r> a WHERE a.<c> <op> ALL (SELECT b.<c> FROM <r> b WHERE <p b>)
SELECT a.id, b.id FROM plain_<t> a LEFT JOIN <r> b ON b.id = (SELECT max(x.id) FROM <r> x WHERE <p x a>)
SELECT count(*) FROM <r> a GROUP BY (SELECT count(*) FROM <r> b WHERE b.id < a.id % 4 AND <p b>)
SELECT a.id % 3, count(*) FROM <r> a GROUP BY 1 HAVING count(*) > (SELECT count(*) / 3 FROM <r> b WHERE <p b>)
SELECT count(*) FILTER (WHERE a.id IN (SELECT b.id FROM <r> b WHERE <p b>)), sum((SELECT count(*) FROM <r> b WHERE <p a b>)) FROM plain_<t> a
SELECT a.id FROM plain_<t> a ORDER BY (SELECT count(*) FROM <r> b WHERE <p a b>), a.id LIMIT 3
SELECT a.id FROM <r> a ORDER BY a.id LIMIT (SELECT count(*) FROM <r> b WHERE <p b>) OFFSET (SELECT count(*) % 5 FROM <r> b WHERE <p b>)
SELECT a.id, count(*) OVER (ORDER BY a.id ROWS (SELECT count(*) % 4 FROM <r> b WHERE <p b>) PRECEDING) FROM plain_<t> a
SELECT a.id, count(*) OVER (PARTITION BY EXISTS (SELECT FROM <r> b WHERE b.id = a.id AND <p b>)) FROM plain_<t> a
SELECT DISTINCT ON ((SELECT count(*) FROM <r> b WHERE <p a b>)) 1 FROM plain_<t> a
VALUES (0, 0), ((SELECT count(*) FROM <r> a WHERE <p a>), (SELECT max(b.id) FROM <r> b WHERE <p b>))
SELECT v.* FROM plain_<t> a, LATERAL (VALUES (a.id), ((SELECT max(b.id) FROM <r> b WHERE <p a b>))) v
SELECT * FROM generate_series(1, (SELECT count(*) FROM <r> a WHERE <p a>))
SELECT x FROM plain_<t> a, unnest(ARRAY(SELECT b.id FROM <r> b WHERE <p a b>)) x
SELECT x.* FROM XMLTABLE('/a' PASSING (SELECT xmlelement(name a, count(*)) FROM <r> a WHERE <p a>) COLUMNS n int PATH '.') x
SELECT a.id, x.id FROM <r> a, LATERAL (SELECT b.id FROM <r> b WHERE b.<c> <op> a.<c> ORDER BY b.id LIMIT 2) x WHERE <p a>
SELECT a.id, x.* FROM plain_<t> a LEFT JOIN LATERAL (SELECT count(*) n FROM <r> b WHERE <p a b>) x ON x.n > <n>
SELECT a.id FROM <r> a WHERE <p a> UNION SELECT b.id FROM <rel> b WHERE <p b>
SELECT a.id FROM <r> a WHERE <p a> INTERSECT ALL SELECT b.id FROM <r> b WHERE <p b>
SELECT a.id FROM <r> a EXCEPT ALL (SELECT b.id FROM <r> b WHERE <p b> UNION ALL SELECT x.id FROM <r> x WHERE <p x>)
SELECT u.id FROM (SELECT * FROM <r> a UNION ALL SELECT * FROM <r> b) u WHERE <p u>
WITH RECURSIVE w(id) AS (SELECT <n> UNION SELECT (SELECT min(a.id) FROM <r> a WHERE a.id > w.id AND <p a>) FROM w) TABLE w
WITH RECURSIVE w(id) AS (SELECT a.id FROM <r> a WHERE <p a> UNION SELECT b.id + 1 FROM w JOIN <r> b USING (id) WHERE <p b>) TABLE w
WITH RECURSIVE w(i, n) AS (SELECT 0, 0::bigint UNION ALL SELECT i + 1, (SELECT count(*) FROM <r> a WHERE <p a>) FROM w WHERE i < 3) SELECT *, (SELECT count(*) FROM <r> b WHERE <p b>) FROM w
WITH RECURSIVE w(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM w WHERE i < 9 AND (i < <n> OR i IN (SELECT a.id FROM <r> a WHERE <p a>))) SELECT i FROM w, <r> b WHERE b.id = i AND <p b>
WITH w AS (SELECT * FROM <r> a WHERE <p a>) SELECT x.id FROM w x, w y WHERE x.id = y.id AND <p x> AND <p y>
WITH unused AS (TABLE <t>) SELECT count(*) FROM <r> a WHERE <p a> OR (false AND EXISTS (TABLE <t>))
SELECT (SELECT count_<t>(<k>)), count(*) FROM <r> a WHERE <p a>
SELECT a.id FROM <r> a WHERE a.id < (SELECT count_<t>(<k>)) AND <p a>
SELECT a.id FROM inlined_<t>(<n>) a WHERE <p a> UNION ALL SELECT b.id FROM <r> b WHERE <p b>
SELECT a.id FROM opaque_<t> a WHERE <p a> UNION ALL SELECT b.id FROM <r> b WHERE <p b>
SELECT a FROM <r> a WHERE <p a>
SELECT to_jsonb(a) - 'id', a.id FROM <r> a WHERE <p a>`)
}

// edge needs only a count, or the rows at one end of a column.
func (g *Generator) edge() string {
	t := g.anyTable()
	from := " FROM <r> a" + pick(g, "", "", " WHERE <p a>", " WHERE <few a>", " WHERE a.<e> <op> <ve>", " WHERE a.<e> IS NOT NULL AND <few a>")
	limit := " LIMIT " + pick(g, "1", "<n>", "<n>", "<k>") + pick(g, "", "", " OFFSET <n>", " OFFSET <k>")
	return g.one(t, strings.NewReplacer("<from>", from, "<limit>", limit).Replace(`
SELECT count(*)<from>
SELECT count(*), 1 + count(1) FROM <r> a, plain_<t> b
SELECT EXISTS (SELECT<from>)
SELECT min(<e>)<from>
SELECT max(<e>)<from>
SELECT min(<e>), max(<e>), max(id)<from>
SELECT max(<e>), count(*)<from>
SELECT max(<e>) FILTER (WHERE <few a>), min(DISTINCT <e>)<from>
SELECT min(<e>)<from> HAVING min(<e>) <op> <ve>
SELECT id % 2, max(<e>)<from> GROUP BY 1
SELECT (SELECT max(<e>)<from>), (SELECT min(<e>) FROM <r> b)
SELECT <e><from> ORDER BY <e> <dir><limit>
SELECT <e><from> ORDER BY 1 <dir><limit>
SELECT id<from> ORDER BY <c> <dir>, id <dir><limit>
SELECT id, <e><from> ORDER BY <e> <dir>, id<limit>
SELECT id AS <e><from> ORDER BY <e> <dir><limit>
SELECT id<from> ORDER BY id <dir><limit>
SELECT id<from> ORDER BY (<c>) <dir> FETCH FIRST (1 + <n>) ROWS WITH TIES
SELECT DISTINCT <e><from> ORDER BY <e> <dir><limit>
SELECT <e>, count(*)<from> GROUP BY 1 ORDER BY 1 <dir><limit>
SELECT <e>, count(*) OVER (), generate_series(1, 2) * 0<from> ORDER BY 1 <dir><limit>
SELECT <e>, (SELECT count(*) FROM <r> b)<from> ORDER BY 1 <dir><limit>
SELECT count(*), sum(id) FROM (SELECT id<from> ORDER BY <c> <dir>, id<limit>) x WHERE <few x>
SELECT a.<e> FROM <r> a JOIN plain_<t> b ON a.id % 20 = b.id ORDER BY 1 <dir><limit>
(SELECT <e><from> ORDER BY 1 <dir><limit>) UNION ALL (SELECT <e> FROM <r> b ORDER BY 1 <dir> LIMIT 2)`))
}

// bounded takes its bounds from a sub-select or a small relation.
func (g *Generator) bounded() string {
	t := g.anyTable()
	return g.one(t, strings.ReplaceAll(`
SELECT <out> FROM <r> a WHERE a.<e> <op> (SELECT max(<e>) FROM <r> b)
SELECT <out> FROM <r> a WHERE a.<e> <op> (SELECT min(<e>) FROM <r> b WHERE <p b>) AND <p a>
SELECT <out> FROM <r> a WHERE a.<e> BETWEEN (SELECT min(<e>) FROM plain_<t>) AND (SELECT <ve>)
SELECT <out> FROM <r> a WHERE a.<c> <op> (SELECT <c> FROM plain_<t> WHERE id = <n>) OR a.<c> = <v>
SELECT <out> FROM <r> a WHERE a.id = <k> AND a.id < 0 AND a.<c> = (SELECT <c> FROM plain_<t> WHERE id < 0)
SELECT <out> FROM <r> a WHERE CASE WHEN a.id < -99 THEN a.<c> = (SELECT <c> FROM plain_<t>) ELSE <p a> END
SELECT <out> FROM <r> a WHERE a.<c> = (SELECT <c> FROM <r> b ORDER BY <c> <dir> LIMIT 1 OFFSET <n>)
SELECT <out> FROM <r> a WHERE a.<c> IN (SELECT <c> FROM plain_<t> b WHERE <p b>)
SELECT <out> FROM <r> a WHERE a.<c> = ANY (ARRAY(SELECT <c> FROM plain_<t> b WHERE <p b>))
SELECT <out> FROM <r> a WHERE NOT EXISTS (SELECT FROM plain_<t> b WHERE b.<c> = a.<c>)
WITH m AS (SELECT max(<e>) AS top FROM <r> b WHERE <p b>) SELECT <out> FROM <r> a, m WHERE a.<e> <op> top
SELECT <out> FROM <r> a JOIN (VALUES (<v>), (<v>), (<v>)) v (x) ON a.<c> = v.x
SELECT <out> FROM (VALUES (<v>, <v>), (<v>, <v>)) v (lo, hi) LEFT JOIN <r> a ON a.<c> BETWEEN lo AND hi
SELECT <out> FROM (VALUES (<v>), (<v>)) v (x) RIGHT JOIN <r> a ON a.<c> = v.x
SELECT <out> FROM (VALUES (<k>), (<k>)) v (x) FULL JOIN <r> a ON a.id = v.x
SELECT <out> FROM unnest(ARRAY[<v>, <v>]) x JOIN <r> a ON a.<c> <op> x
SELECT <out> FROM plain_<t> b JOIN <r> a USING (<c>) WHERE <p b>
SELECT <out> FROM plain_<t> b LEFT JOIN <r> a ON a.<c> = b.<c> AND <p a b>
SELECT <out> FROM plain_<t> b JOIN <r> a ON a.<c> IS NOT DISTINCT FROM b.<c> OR a.id = b.id
SELECT b.id FROM plain_<t> b WHERE NOT EXISTS (SELECT FROM <r> a WHERE a.<c> = b.<c>)
SELECT b.id FROM plain_<t> b WHERE b.<c> NOT IN (SELECT a.<c> FROM <r> a WHERE <p a>)
SELECT <out> FROM stock s JOIN <r> a ON a.id = s.held WHERE s.bin <op> <n>
SELECT <out> FROM <r> a WHERE <p a>`, "<out>", pick(g, "a.id", "count(*), sum(a.id)", "count(a.id), max(length(a::text))")))
}

// grouped relies on a primary key, or reads many batches of rows.
func (g *Generator) grouped() string {
	if g.rand.IntN(2) == 0 {
		return g.one(orders, `
SELECT sum(length(pad)), sum(id) FROM <r> a WHERE <p a>
SELECT id, right(pad, 1) FROM <r> a WHERE <p a>
SELECT count(a.pad), count(b.pad) FROM <r> a JOIN <r> b USING (id) WHERE <p a> AND <p b>
SELECT b.id, (SELECT count(pad) FROM <r> a WHERE a.<c> <op> b.<c>) FROM plain_<t> b WHERE b.id < 2
SELECT count(pad), (SELECT count_<t>(<k>)) FROM <r> a WHERE <p a>
SELECT id, length(pad) FROM <r> a WHERE <p a> ORDER BY <c> <dir>, id LIMIT <n>`)
	}
	return g.one(pick(g, stock, stock, orders), `
SELECT a.id, a.<c>, count(*) FROM <t> a WHERE <p a> GROUP BY a.id
SELECT a.*, count(b.id) FROM <t> a LEFT JOIN plain_<t> b ON a.<c> <op> b.<c> WHERE <p a> GROUP BY a.id
SELECT id AS k, <c> FROM <t> a WHERE <p a> GROUP BY k HAVING <p a>
SELECT id, (SELECT a.<e>) FROM <t> a WHERE <few a> GROUP BY 1 ORDER BY <c> <dir>, id
SELECT a FROM <t> a WHERE <p a> GROUP BY id
SELECT id, <c> FROM <t> a WHERE <few a> GROUP BY GROUPING SETS ((id), (id, <e>))
SELECT id, <c> FROM <t> a WHERE <few a> GROUP BY ROLLUP (id)
SELECT id, count(*) FROM <t> a WHERE <p a> GROUP BY ROLLUP (id)
SELECT id, <c>, <e> FROM <t> a WHERE <few a> GROUP BY id, CUBE (2)
SELECT a.<c>, b.<e> FROM <t> a JOIN <t> b ON a.id = b.id + 1 WHERE <few a> GROUP BY (a.id, b.id)
SELECT x.id FROM (SELECT * FROM <t> GROUP BY id) x WHERE <p x>`)
}

// Cursor returns statements that declare one in a transaction, and read it around a write.
func (g *Generator) Cursor() []string {
	t, moves := g.anyTable(), []string{"NEXT", "3", "RELATIVE 2", "FORWARD 20"}
	kind, order := pick(g, "", "NO SCROLL", "SCROLL"), pick(g, "", "<c> <dir>, ")
	if kind == "SCROLL" {
		moves = append(moves, "PRIOR", "LAST", "ABSOLUTE 2", "BACKWARD 4", "RELATIVE 0")
	}
	query := pick(g, "SELECT id FROM <r> a WHERE <p a> ORDER BY "+order+"id", "SELECT 1 FROM <r> a WHERE <p a>")
	statements := []string{g.expand(t, "DECLARE c "+kind+" CURSOR "+pick(g, "", "", "WITH HOLD ")+"FOR "+query)}
	for range 3 {
		statements = append(statements, pick(g, "FETCH ", "FETCH ", "MOVE ")+pick(g, moves...)+" FROM c")
	}
	return append(statements, g.write(t), "FETCH ALL FROM c", "CLOSE c")
}
