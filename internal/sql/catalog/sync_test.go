package catalog_test

import (
	"fmt"
	"sync"
	"testing"

	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
)

// portrait describes the encrypted tables without what is local to an engine.
const portrait = `SELECT regexp_replace(slrq.definition(relid), '"local": {[^}]*}', '', 'g') FROM slrq.registry WHERE NOT departed ORDER BY table_id`

func TestAnEmptyEngineRebuildsWhatIsPortable(t *testing.T) {
	t.Parallel()
	clouds := startClouds(t)
	first := startSite(t, clouds)
	first.run("CREATE EXTENSION citext", `CREATE SCHEMA "Odd s"`, `CREATE TYPE "Odd s".mood AS ENUM ('sad', 'it''s ok')`,
		"CREATE DOMAIN size AS int DEFAULT 1 NOT NULL CHECK (VALUE > 0)", `CREATE TYPE pair AS (a size[], b "Odd s".mood, c text COLLATE "C")`,
		"CREATE TYPE span AS RANGE (subtype = float8, subtype_diff = float8mi)",
		"CREATE COLLATION loose (provider = icu, locale = 'und-u-ks-level2', deterministic = false)",
		"CREATE TABLE z_inner (n int)",
		`CREATE TABLE "Odd s"."a USING b" (
			id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, gone int, n serial, m "Odd s".mood DEFAULT 'it''s ok', p pair, s span_multirange, r span,
			name text COLLATE loose UNIQUE DEFERRABLE, mail citext UNIQUE, twice int GENERATED ALWAYS AS (n * 2) STORED, whole z_inner,
			CHECK (n BETWEEN 0 AND 100), EXCLUDE USING gist (r WITH &&))`,
		`ALTER TABLE "Odd s"."a USING b" DROP gone`, `CREATE UNIQUE INDEX ON "Odd s"."a USING b" (abs(n)) WHERE mail <> ' USING '`,
		`INSERT INTO "Odd s"."a USING b" (p, s, r, name, mail, whole) VALUES ('("{1,2}",sad,x)', '{[1,2)}', '[1,2)', 'Ann', 'A@b', '(5)')`,
		`ALTER TABLE "Odd s"."a USING b" ADD later text DEFAULT 'old'`, `ALTER TABLE "Odd s"."a USING b" ALTER later SET DEFAULT 'new'`)

	second := startSite(t, clouds)
	second.want(portrait, first.answer(portrait))
	second.want(`TABLE "Odd s"."a USING b"`, first.answer(`TABLE "Odd s"."a USING b"`))
	second.want(`INSERT INTO "Odd s"."a USING b" DEFAULT VALUES RETURNING id, n, twice, later`, "2|2|4|new")
	second.refuses(`INSERT INTO "Odd s"."a USING b" (name) VALUES ('ANN')`, "23505")
}

func TestAnEmptyEngineReadsButDoesNotWritePastWhatItLacks(t *testing.T) {
	t.Parallel()
	clouds := startClouds(t)
	first := startSite(t, clouds)
	const function = "CREATE FUNCTION f(int) RETURNS int IMMUTABLE RETURN $1 + 1"
	first.run(function, "CREATE FUNCTION pass() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END'",
		"CREATE TABLE plain (n int PRIMARY KEY) USING heap", "INSERT INTO plain VALUES (1)", "CREATE DOMAIN vetted AS int CONSTRAINT vet CHECK (f(VALUE) > 0)",
		"CREATE TABLE triggered (n int)", "CREATE TRIGGER audit BEFORE INSERT ON triggered FOR EACH ROW EXECUTE FUNCTION pass()",
		"CREATE TABLE referring (n int CONSTRAINT up REFERENCES plain)",
		"CREATE TABLE checked (n int CONSTRAINT positive CHECK (f(n) > 0))",
		"CREATE TABLE computed (n int, next int GENERATED ALWAYS AS (f(n)) STORED)",
		"CREATE TABLE indexed (n int)", "CREATE UNIQUE INDEX by_f ON indexed (f(n))",
		"CREATE TABLE typed (n vetted, whole plain)",
		"CREATE TABLE whole (n int) PARTITION BY LIST (n)", "CREATE TABLE part PARTITION OF whole FOR VALUES IN (1) USING slrq",
		"CREATE TABLE guarded (n int)", "ALTER TABLE guarded ENABLE ROW LEVEL SECURITY", "CREATE POLICY nothing ON guarded USING (false)")
	needs := map[string]string{
		"triggered": "trigger audit", "referring": "foreign key up", "checked": "constraint positive", "computed": "expression of column next",
		"indexed": "index by_f", "typed": "constraint vet of domain vetted", "part": "parent table public.whole", "guarded": "policy nothing",
	}
	for table := range needs {
		first.run("INSERT INTO " + table + " (n) VALUES (1)")
	}
	first.run("CREATE MATERIALIZED VIEW summary AS SELECT n FROM checked")
	needs["summary"] = "materialized view"
	before := first.answer(portrait)

	second := startSite(t, clouds)
	for table, need := range needs {
		second.want("TABLE "+table, first.answer("TABLE "+table))
		second.refuses("INSERT INTO "+table+" (n) VALUES (1)", need)
		second.refuses("DELETE FROM "+table, need)
	}
	second.run("CREATE ROLE outsider", "GRANT SELECT ON guarded TO outsider", "SET ROLE outsider")
	second.refuses("TABLE guarded", "row security")
	second.run("RESET ROLE")

	// DDL at the second engine takes nothing from the first.
	for table := range needs {
		second.run(fmt.Sprintf("CREATE INDEX passing ON %s (n)", table))
		first.catchUp()
		second.run("DROP INDEX passing")
	}
	first.await(portrait, before)

	second.run(function, "ALTER TABLE checked ADD CONSTRAINT positive CHECK (f(n) > 0)", "INSERT INTO checked VALUES (2)")
	second.run("SELECT slrq.waive_needs('triggered')", "INSERT INTO triggered VALUES (2)")
	first.await("SELECT sum(n) FROM checked; SELECT sum(n) FROM triggered; SELECT tgname FROM pg_trigger WHERE tgrelid = 'triggered'::regclass", "3 3 audit")
}

func TestASecondEngineFollowsDDL(t *testing.T) {
	t.Parallel()
	clouds := startClouds(t)
	first := startSite(t, clouds)
	first.run("CREATE TYPE mood AS ENUM ('sad', 'glad')", "CREATE DOMAIN size AS int", "CREATE TYPE pair AS (a int, b text)",
		"CREATE TABLE t (id int GENERATED BY DEFAULT AS IDENTITY PRIMARY KEY, a int CHECK (a > 0), b int, m mood, s size, p pair, spare text)",
		"INSERT INTO t (a, b, m, s, p) VALUES (1, 2, 'glad', 3, '(4,x)')", "CREATE TABLE u AS SELECT 1 AS n")
	second := startSite(t, clouds)
	second.run("CREATE ROLE follower", "GRANT SELECT ON t TO follower", "CREATE VIEW ids AS SELECT id FROM t")
	table := second.answer("SELECT 't'::regclass::oid")

	for _, sql := range []string{
		"ALTER TABLE t RENAME a TO c; ALTER TABLE t RENAME b TO a; ALTER TABLE t RENAME c TO b",
		"ALTER TABLE t RENAME id TO key",
		"ALTER TABLE t DROP spare, ADD added size DEFAULT 5, ALTER a TYPE bigint, ALTER b SET NOT NULL",
		"ALTER TYPE mood ADD VALUE 'grim' BEFORE 'sad'", "ALTER TYPE mood RENAME VALUE 'glad' TO 'happy'", "ALTER TABLE t ALTER m SET DEFAULT 'grim'",
		"ALTER TYPE pair ADD ATTRIBUTE c int", "ALTER TYPE pair RENAME ATTRIBUTE b TO label",
		"ALTER DOMAIN size ADD CONSTRAINT small CHECK (VALUE < 9)", "ALTER DOMAIN size SET DEFAULT 2",
		"ALTER SEQUENCE t_id_seq RENAME TO keys", "ALTER TABLE t ALTER key SET INCREMENT 2",
		"CREATE INDEX by_a ON t (a)", "ALTER INDEX t_pkey RENAME TO by_key", "ALTER TABLE t SET ACCESS METHOD slrq_oblivious",
		"ALTER TABLE t RENAME TO v; ALTER TABLE u RENAME TO t; ALTER TABLE v RENAME TO u",
		"ALTER TABLE t RENAME TO v; ALTER TABLE u RENAME TO t; DROP TABLE v",
		"CREATE SCHEMA s; ALTER TABLE t SET SCHEMA s", "ALTER TABLE s.t SET SCHEMA public",
	} {
		first.run(sql)
		second.catchUp()
		second.await(portrait, first.answer(portrait))
		second.want("TABLE t", first.answer("TABLE t"))
		if t.Failed() {
			t.Fatal("after ", sql)
		}
	}
	second.want("SELECT 't'::regclass::oid, has_table_privilege('follower', 't', 'SELECT'), id FROM ids", table+"|t|1")
	second.refuses("INSERT INTO t (b, s) VALUES (1, 9)", "23514")
}

func TestAViewInTheWayCostsNoGrant(t *testing.T) {
	t.Parallel()
	clouds := startClouds(t)
	first := startSite(t, clouds)
	first.run("CREATE TABLE t (a int PRIMARY KEY, b int, c int)", "INSERT INTO t VALUES (1, 2, 3)")
	second := startSite(t, clouds)
	second.run("CREATE ROLE keeper", "CREATE ROLE viewer", "ALTER TABLE t OWNER TO keeper", "GRANT SELECT (a, b), DELETE ON t TO viewer", "CREATE VIEW v AS TABLE t")

	first.run("ALTER TABLE t DROP b")
	second.await("TABLE t", "1|3")
	second.want(`SELECT relowner::regrole, has_table_privilege('viewer', oid, 'DELETE'), has_column_privilege('viewer', oid, 'a', 'SELECT'),
		has_column_privilege('viewer', oid, 'c', 'SELECT') FROM pg_class WHERE relname = 't'`, "keeper|t|t|f")
	second.refuses("TABLE v", "through another proxy")
	second.run("DROP TABLE " + second.answer("SELECT relid::regclass FROM slrq.registry WHERE set_aside") + " CASCADE")
	second.await("SELECT count(*) FROM slrq.registry", "1")
	first.want("TABLE t", "1|3")
}

func TestALoginSeesWhatAnotherEngineHasJustMade(t *testing.T) {
	t.Parallel()
	clouds := startClouds(t)
	first, second := startSite(t, clouds), startSite(t, clouds)
	for i := range 3 {
		first.run(fmt.Sprintf("CREATE TABLE t%d (id serial)", i), fmt.Sprintf("INSERT INTO t%d DEFAULT VALUES", i))
		second.catchUp()
		second.want(fmt.Sprintf("INSERT INTO t%d DEFAULT VALUES RETURNING id", i), "2")
	}
}

// The sync sees each commit first at the DSP, and must not take that for a difference.
func TestTheSyncLeavesCommitsUnderWayAlone(t *testing.T) {
	t.Parallel()
	s := startSite(t, startClouds(t))
	var workers sync.WaitGroup
	for worker := range 2 {
		conn := pgtest.Connect(t, s.url)
		workers.Go(func() {
			for round := range 15 {
				for _, sql := range []string{
					"CREATE TABLE t%d (n int PRIMARY KEY) USING slrq", "INSERT INTO t%d VALUES (1)", "ALTER TABLE t%d RENAME n TO m", "DROP TABLE t%d",
				} {
					if _, err := conn.Exec(t.Context(), fmt.Sprintf(sql, worker)); err != nil {
						t.Errorf("round %d, %s: %v", round, sql, err)
						return
					}
				}
			}
		})
	}
	for range 60 {
		s.catchUp()
	}
	workers.Wait()
	s.awaitStored("")
	s.await("SELECT count(*) FROM slrq.registry; SELECT count(*) FROM pg_class WHERE relnamespace = 'public'::regnamespace", "0 0")
}

// Reading a literal of a domain's array type runs the domain's constraints.
func TestTheSyncLendsItsRightsToNoExpression(t *testing.T) {
	t.Parallel()
	clouds := startClouds(t)
	first, second := startSite(t, clouds), startSite(t, clouds)
	second.run("CREATE SEQUENCE privileged_calls", "CREATE SEQUENCE calls", "GRANT USAGE ON calls TO PUBLIC",
		`CREATE FUNCTION count_call() RETURNS boolean LANGUAGE plpgsql AS $$ BEGIN
			PERFORM nextval('public.calls'), nextval('public.privileged_calls') FROM pg_roles WHERE rolname = current_user AND rolsuper;
			RETURN nextval('public.calls') > 0;
		END $$`,
		"CREATE DOMAIN counted AS int CHECK (count_call())",
		"CREATE DOMAIN direct AS int CHECK (nextval('privileged_calls') > 0)")

	first.run("CREATE DOMAIN counted AS int", "CREATE DOMAIN direct AS int",
		"CREATE TABLE refused (a direct[] DEFAULT '{1}')",
		"CREATE TABLE followed (a counted[] DEFAULT '{1}', at timestamptz CHECK (at < clock_timestamp()))")
	second.await("SELECT table_name FROM slrq.tables", "followed")
	second.want("SELECT is_called FROM calls; SELECT is_called FROM privileged_calls", "t f")
}
