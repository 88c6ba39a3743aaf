package sqltest

import (
	"fmt"
	"strings"
)

// Write returns an INSERT, an UPDATE, a DELETE or a MERGE. The tables stay near their size.
func (g *Generator) Write() string {
	return g.write(pick(g, orders, stock, stock, pick(g, tables...), pick(g, tables...), pick(g, tables...)))
}

func (g *Generator) write(t table) string {
	switch t.name {
	case stock.name:
		return g.keyed()
	case orders.name:
		return g.one(t, `
UPDATE orders a SET <c> = <v> WHERE id = <k> RETURNING id, <c>
UPDATE orders a SET <e> = <ve> WHERE <p a> AND id % 300 = <n> RETURNING id
UPDATE orders a SET <e> = <ve> WHERE id IN (SELECT id FROM orders ORDER BY <e> <dir>, id LIMIT 2)
DELETE FROM orders a WHERE <e> = (SELECT max(<e>) FROM orders) AND id % 3 = 0 RETURNING id
INSERT INTO orders (id, <c>) VALUES (<k>, <v>) ON CONFLICT (id) DO UPDATE SET <c> = excluded.<c> RETURNING id, <e>
INSERT INTO orders SELECT id + <k> / 8 * 8, qty, price, placed, due, code FROM plain_orders ON CONFLICT DO NOTHING
MERGE INTO orders a USING plain_orders b ON a.id = b.id + <k> WHEN MATCHED AND <p a b> THEN UPDATE SET <c> = b.<c>`)
	}
	where := fmt.Sprintf(" WHERE %s AND %s.id %% 5 = %d", g.predicate(t, []string{t.name}, 1), t.name, g.rand.IntN(5))
	switch g.rand.IntN(10) {
	case 0:
		return "DELETE FROM " + t.name + where + " RETURNING *"
	case 1:
		return "INSERT INTO " + t.name + " SELECT * FROM " + t.name + where + " AND id < 20"
	case 2, 3:
		return g.expand(t, "UPDATE <t> SET id = (id + 7) % 60, <c> = <v>") + where + " RETURNING *"
	case 4:
		return g.fill(t, g.schema+"."+t.name, 1+g.rand.IntN(6))
	case 5: // it trims a table that has grown
		return g.expand(t, "DELETE FROM <t> WHERE id % 4 = <n> % 4 AND (SELECT count(*) FROM <t>) > 70")
	}
	return g.one(t, `
UPDATE <t> a SET <c> = b.<c> FROM plain_<t> b WHERE a.id = b.id + <k> AND <p a b> RETURNING a.id, b.id, a.<c>
UPDATE <t> a SET (<e>, id) = (SELECT max(b.<e>), count(*) % 60 FROM <r> b WHERE <p a b>) WHERE a.id = <k> RETURNING *
UPDATE <t> a SET id = (SELECT count_<t>(<k>)) % 60 WHERE a.id = <k> AND <p a>
DELETE FROM <t> a USING <r> b WHERE a.id = b.id AND a.id % 9 = <n> AND <p a b> RETURNING a.id
WITH RECURSIVE w(id) AS (SELECT <k> UNION SELECT (SELECT min(b.id) FROM <r> b WHERE b.id > w.id + 9 AND <p b>) FROM w) DELETE FROM <t> WHERE id IN (TABLE w)
INSERT INTO <t> SELECT * FROM <rel> b WHERE b.id = <k> RETURNING id, (SELECT count(*) FROM <r> x WHERE <p x>)
INSERT INTO <t> (id, <c>) SELECT <k>, <c> FROM plain_<t> RETURNING *
MERGE INTO <t> a USING plain_<t> b ON a.id = b.id + <k> WHEN MATCHED AND <p a b> THEN UPDATE SET <c> = b.<c> WHEN MATCHED AND a.id > 30 THEN DELETE WHEN NOT MATCHED AND <p b> THEN INSERT (id, <c>) VALUES (id, <c>)`)
}

// keyed writes to stock, and often breaks a key. Where it changes several rows, the
// outcome does not depend on an order that SQL leaves open.
func (g *Generator) keyed() string {
	row := func() string {
		cells := []string{fmt.Sprint(g.rand.IntN(40))}
		for _, c := range stock.columns {
			cells = append(cells, g.value(c))
		}
		return "(" + strings.Join(cells, ", ") + ")"
	}
	return g.one(stock, strings.NewReplacer(
		"<row>", row(), "<rows>", row()+", "+row()+", "+row(),
		"<key>", pick(g, "(id)", "(code)", "(n, bin)", "ON CONSTRAINT stock_pkey", "ON CONSTRAINT stock_code_key"),
	).Replace(`
INSERT INTO stock VALUES <row> RETURNING *
INSERT INTO stock VALUES <rows> ON CONFLICT DO NOTHING RETURNING *
INSERT INTO stock VALUES <rows> ON CONFLICT DO NOTHING
INSERT INTO stock VALUES <row> ON CONFLICT <key> DO NOTHING RETURNING id
INSERT INTO stock AS a VALUES <row> ON CONFLICT <key> DO UPDATE SET <c> = excluded.<c> RETURNING *
INSERT INTO stock AS a VALUES <row> ON CONFLICT <key> DO UPDATE SET held = (a.held + excluded.held) % 99 WHERE <p a excluded> RETURNING a
INSERT INTO stock (id, held) VALUES (<k>, 1), (<n>, 2), (<n>, 3) ON CONFLICT (id) DO UPDATE SET held = (SELECT count(*) FROM stock b WHERE <p b>)
INSERT INTO stock SELECT * FROM stock a WHERE <p a> ON CONFLICT (id) DO UPDATE SET (held, code) = (excluded.id, excluded.code)
UPDATE stock a SET <c> = <v> WHERE id = <k> RETURNING *
UPDATE stock a SET id = <k> WHERE code = (SELECT max(code) FROM stock)
UPDATE stock a SET held = id * <n> * 5 WHERE <p a>
DELETE FROM stock a WHERE <p a> AND id % 4 = <n> % 4 RETURNING *
DELETE FROM stock a WHERE id IN (<k>, <k>, <k>)
MERGE INTO stock a USING (VALUES <row>) b (id, bin, n, code, held) ON a.id = b.id WHEN MATCHED AND <p a b> THEN DELETE WHEN MATCHED THEN UPDATE SET <c> = b.<c> WHEN NOT MATCHED THEN INSERT VALUES (b.id, b.bin, n, code, DEFAULT)
MERGE INTO stock a USING (VALUES (<n>), (<n>), (<k>)) b (k) ON id = k WHEN MATCHED THEN UPDATE SET held = k WHEN NOT MATCHED THEN DO NOTHING
MERGE INTO stock a USING stock b ON a.id = b.id + 1 WHEN MATCHED AND <p b> THEN UPDATE SET held = b.held WHEN NOT MATCHED AND b.id < 39 AND <p b> THEN INSERT (id) VALUES (b.id + 1)`))
}
