package sqltest

import (
	"fmt"
	"strings"
)

// linked has the columns of clients, bills and entries. Foreign keys, triggers and
// policies tie those tables together, and bills is partitioned by zone.
var linked = table{"clients", []column{
	{"owner", "integer", "number", series(40, func(i int) string { return fmt.Sprint(i) }), integerCasts, nil},
	{"zone", "integer", "number", list("0|1|2|3|4|5"), integerCasts, nil},
	{"amount", "integer", "number", list("-5|0|1|2|7|20|50|99"), integerCasts, nil},
}}

// LinkedTables returns the encrypted tables that [Generator.Linked] writes.
func LinkedTables() []string {
	return []string{"clients", "bills_low", "bills_even", "bills_odd", "entries", "journal"}
}

// linkedSetup uses a predefined role for its policies, so that dropping the schema leaves nothing.
// The triggers' effects do not depend on the order in which a statement meets its rows.
const linkedSetup = `
CREATE TABLE clients (id int PRIMARY KEY, owner int REFERENCES clients ON UPDATE CASCADE DEFERRABLE INITIALLY DEFERRED, zone int, amount int) USING slrq WITH (range_columns = 'zone, amount', bucket_size = 4, leaf_size = 16)
CREATE TABLE bills (id int, owner int REFERENCES clients ON DELETE CASCADE ON UPDATE CASCADE, zone int, amount int, PRIMARY KEY (id, zone)) PARTITION BY RANGE (zone)
CREATE TABLE bills_low PARTITION OF bills FOR VALUES FROM (0) TO (2) USING slrq WITH (range_columns = 'owner, amount')
CREATE TABLE bills_plain PARTITION OF bills FOR VALUES FROM (2) TO (3) USING heap
CREATE TABLE bills_high PARTITION OF bills DEFAULT PARTITION BY HASH (id)
CREATE TABLE bills_even PARTITION OF bills_high FOR VALUES WITH (MODULUS 2, REMAINDER 0) USING slrq
CREATE TABLE bills_odd PARTITION OF bills_high FOR VALUES WITH (MODULUS 2, REMAINDER 1) USING slrq WITH (range_columns = 'owner')
CREATE TABLE entries (id int PRIMARY KEY, owner int, zone int, amount int, FOREIGN KEY (owner, zone) REFERENCES bills ON DELETE SET NULL ON UPDATE CASCADE) USING slrq WITH (range_columns = 'owner, zone')
CREATE TABLE journal (what text PRIMARY KEY, total bigint) USING slrq
CREATE FUNCTION record(text, bigint) RETURNS void LANGUAGE sql AS 'INSERT INTO journal VALUES ($1, $2) ON CONFLICT (what) DO UPDATE SET total = journal.total + $2'
CREATE FUNCTION clamp() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN IF NEW.amount < 0 THEN RETURN NULL; END IF; NEW.amount := NEW.amount % 100; RETURN NEW; END'
CREATE FUNCTION tally() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM record(tg_table_name || tg_op, coalesce(NEW.amount, 0) - coalesce(OLD.amount, 0)); RETURN OLD; END'
CREATE FUNCTION sum_up() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM record(''changed'', (SELECT coalesce(sum(id), 0) FROM changed)); RETURN NULL; END'
CREATE TRIGGER clamp BEFORE INSERT OR UPDATE OF amount ON entries FOR EACH ROW EXECUTE FUNCTION clamp()
CREATE TRIGGER tally AFTER INSERT OR UPDATE OR DELETE ON bills FOR EACH ROW EXECUTE FUNCTION tally()
CREATE TRIGGER tally BEFORE DELETE ON entries FOR EACH ROW EXECUTE FUNCTION tally()
CREATE CONSTRAINT TRIGGER late AFTER UPDATE OF amount ON clients INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION tally()
CREATE TRIGGER sum_up AFTER UPDATE ON entries REFERENCING NEW TABLE changed EXECUTE FUNCTION sum_up()
CREATE FUNCTION put(k int, v int) RETURNS text LANGUAGE plpgsql AS 'BEGIN INSERT INTO clients VALUES (k, NULL, k % 6, v); RETURN ''new''; EXCEPTION WHEN unique_violation THEN UPDATE clients SET amount = v WHERE id = k; RETURN ''old''; END'
CREATE FUNCTION bill(k int, client int) RETURNS text LANGUAGE plpgsql AS 'BEGIN PERFORM record(''tried'', 1); INSERT INTO bills VALUES (k, client, k % 6, k); INSERT INTO entries VALUES (k, k, k % 6, 1) ON CONFLICT DO NOTHING; RETURN ''billed''; EXCEPTION WHEN integrity_constraint_violation THEN RETURN SQLSTATE; END'
CREATE FUNCTION halve(z int) RETURNS int LANGUAGE plpgsql AS 'DECLARE c CURSOR FOR SELECT FROM entries WHERE zone = z FOR UPDATE; n int := 0; BEGIN FOR r IN c LOOP UPDATE entries SET amount = amount / 2 WHERE CURRENT OF c; n := n + 1; END LOOP; RETURN n; END'
CREATE FUNCTION take(k int) RETURNS SETOF entries LANGUAGE sql BEGIN ATOMIC DELETE FROM entries WHERE id = k RETURNING *; END
CREATE VIEW small_entries AS SELECT * FROM entries WHERE amount < 60 WITH CHECK OPTION
ALTER TABLE clients ENABLE ROW LEVEL SECURITY; ALTER TABLE bills ENABLE ROW LEVEL SECURITY
CREATE POLICY nearby ON clients USING (zone BETWEEN 1 AND 4) WITH CHECK (amount < 99)
CREATE POLICY owned ON bills USING (owner IN (SELECT id FROM clients))
GRANT USAGE ON SCHEMA @s TO pg_monitor; GRANT ALL ON clients, bills, entries, journal TO pg_monitor
INSERT INTO clients SELECT i, nullif(i / 9, 0), i % 6, i FROM generate_series(0, 34) i
INSERT INTO bills SELECT i, i * 7 % 35, i % 6, i FROM generate_series(0, 39) i
INSERT INTO entries SELECT i, i, i % 6, i FROM generate_series(0, 29) i
`

// Linked returns a statement that involves foreign keys, triggers, policies, partitions or
// writes in functions. A statement that changes several rows can fail in at most one way.
func (g *Generator) Linked() string {
	if g.rand.IntN(5) == 0 {
		return "SET ROLE pg_monitor; " + g.underPolicies() + "; RESET ROLE"
	}
	return g.one(linked, strings.NewReplacer(
		"<any>", pick(g, "clients", "bills", "entries"), "<zone>", fmt.Sprint(g.rand.IntN(6)),
	).Replace(`
SELECT * FROM <any> a WHERE <p a>
SELECT a.tableoid::regclass::text, a.id, b.id FROM bills a LEFT JOIN entries b ON (b.owner, b.zone) = (a.id, a.zone) WHERE <p a b>
SELECT a.id, (SELECT sum(amount) FROM bills b WHERE b.owner = a.id) FROM clients a WHERE <p a>
SELECT max(<e>), min(id) FROM <any> a WHERE <p a>
SELECT id, zone FROM bills a WHERE <p a> ORDER BY <c> <dir>, id, zone LIMIT <n>
TABLE journal
INSERT INTO clients VALUES (<k>, <k>, <zone>, <n>) ON CONFLICT DO NOTHING RETURNING *
INSERT INTO clients SELECT i, NULL, i % 6, i FROM generate_series(<k>, 39, 3) i ON CONFLICT (id) DO UPDATE SET amount = (clients.amount + 1) % 100
INSERT INTO bills VALUES (<k>, <k>, <zone>, <n>) RETURNING tableoid::regclass::text
INSERT INTO bills SELECT id, id, <zone>, amount FROM clients a WHERE <p a> AND id % 7 = <n> ON CONFLICT (id, zone) DO UPDATE SET amount = excluded.amount RETURNING *
INSERT INTO entries SELECT DISTINCT ON (id) id, id, zone, amount - 3 FROM bills a WHERE <p a> ORDER BY id, zone ON CONFLICT (id) DO UPDATE SET (owner, zone) = (excluded.owner, excluded.zone)
INSERT INTO small_entries VALUES (<k>, <k>, <zone>, <k> * 2) ON CONFLICT DO NOTHING
UPDATE <any> a SET amount = (amount + <n>) % 100 WHERE <p a> RETURNING *
UPDATE clients SET id = <k> WHERE id = <k> RETURNING *
UPDATE clients SET owner = <k> WHERE id = <k>
UPDATE bills a SET zone = <zone> WHERE (id, zone) = (SELECT id, zone FROM bills b WHERE <p b> ORDER BY 1, 2 LIMIT 1) RETURNING tableoid::regclass::text, *
UPDATE bills a SET zone = (zone + 1 + <n> % 5) % 6 WHERE <p a> AND id IN (SELECT id FROM bills GROUP BY id HAVING count(*) = 1) RETURNING *
UPDATE entries a SET amount = b.amount - 9 FROM clients b WHERE a.id = b.id AND <p a b> RETURNING a.*
DELETE FROM <any> a WHERE id = <k> RETURNING *
DELETE FROM bills a WHERE <p a> AND id % 5 = <n> RETURNING *
DELETE FROM entries WHERE ctid IN (SELECT ctid FROM entries a WHERE <p a> AND id % 9 = <n>)
MERGE INTO entries a USING clients b ON a.id = b.id AND b.zone = <zone> WHEN MATCHED AND <p a b> THEN DELETE WHEN MATCHED THEN UPDATE SET amount = b.amount
WITH gone AS (DELETE FROM entries a WHERE <p a> AND id % 6 = <n> RETURNING *) UPDATE clients SET amount = gone.amount FROM gone WHERE clients.id = gone.id RETURNING clients.*
SELECT put(<k>, <n>), put(<k>, <n>), (SELECT count(*) FROM clients)
SELECT i, bill(i, <k>) FROM generate_series(<k>, 39, 9) i
SELECT halve(<zone>)
SELECT * FROM take(<k>)
DO $$ BEGIN UPDATE clients SET amount = <n> WHERE id = <k>; BEGIN DELETE FROM bills WHERE zone = <zone>; RAISE division_by_zero; EXCEPTION WHEN division_by_zero THEN END; END $$`))
}

func (g *Generator) underPolicies() string {
	return g.one(linked, `
SELECT * FROM clients a WHERE <p a>
SELECT count(*), max(a.id) FROM bills a JOIN clients b ON a.owner = b.id WHERE <p a b>
UPDATE bills a SET amount = <n> WHERE <p a> RETURNING *
UPDATE clients a SET amount = <k> * 3 WHERE id = <k>
INSERT INTO bills VALUES (<k>, <k>, <n> % 6, 1) ON CONFLICT (id, zone) DO UPDATE SET amount = 2
DELETE FROM bills a WHERE id = <k> RETURNING *`)
}
