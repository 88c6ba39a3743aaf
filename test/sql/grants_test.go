package sql

import (
	"fmt"
	"strings"
	"testing"

	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
)

// withRole makes a table of salaries, and returns the owner's sessions and those
// of a role that may create things beside it, but has no grant on it.
func withRole(t *testing.T) (owner, user pair, role string) {
	role = strings.ToLower(t.Name())
	admin := connect(t)
	admin.must("CREATE ROLE " + role + " LOGIN PASSWORD 'secret'")
	t.Cleanup(func() { admin.must("DROP OWNED BY "+role, "DROP ROLE "+role) })
	owner = inSchema(t)
	owner.must("GRANT USAGE, CREATE ON SCHEMA "+t.Name()+" TO "+role,
		"CREATE TABLE pay (id integer, salary integer, note text) USING slrq WITH (range_columns = 'id, salary')",
		"INSERT INTO pay SELECT i, i * 1000, 'confidential' FROM generate_series(1, 9) i",
		"CREATE VIEW hidden AS TABLE pay")
	user = connectTo(t, pgtest.As(t, product.DSN, role, "secret"), pgtest.As(t, plainURL, role, "secret"))
	user.must("SET search_path = " + t.Name() + ", pg_catalog")
	return owner, user, role
}

const denied = "42501"

func TestNoGrantNoRows(t *testing.T) {
	owner, user, role := withRole(t)
	owner.must("CREATE VIEW invoked WITH (security_invoker) AS TABLE pay", "GRANT SELECT ON invoked TO "+role)
	s := user.proxy
	s.must("CREATE VIEW mine AS TABLE pay", "CREATE TABLE loot (LIKE pg_catalog.pg_am)", "PREPARE q AS TABLE pay")
	n := searchesOf(t, func() {
		for _, sql := range []string{
			"TABLE pay", "SELECT count(*) FROM pay WHERE id = 1", "SELECT 1 FROM pay LIMIT 0", "SELECT EXISTS (SELECT FROM pay)",
			"TABLE hidden", "TABLE mine", "TABLE invoked", "WITH w AS (TABLE pay) TABLE w", "EXECUTE q",
			"EXPLAIN TABLE pay", "EXPLAIN ANALYZE TABLE pay", "EXPLAIN ANALYZE EXECUTE q", "EXPLAIN ANALYZE DELETE FROM pay",
			"COPY pay TO STDOUT", "COPY (TABLE mine) TO STDOUT", "COPY pay FROM STDIN",
			"DECLARE c CURSOR WITH HOLD FOR TABLE pay", "SELECT FROM loot; DECLARE c CURSOR FOR TABLE pay; FETCH c",
			"CREATE TEMP TABLE x AS TABLE pay", "SELECT * INTO x FROM pay", "CREATE TABLE x USING slrq WITH (range_columns = 'id') AS TABLE pay",
			"INSERT INTO loot (amname) SELECT note FROM pay", "INSERT INTO pay VALUES (1)", "UPDATE pay SET id = 1", "DELETE FROM pay", "TRUNCATE pay",
			"DROP TABLE pay CASCADE", "REINDEX TABLE pay", "ALTER TABLE pay RENAME TO x", "ALTER TABLE pay OWNER TO " + role,
			"COMMENT ON TABLE pay IS 'x'", "GRANT SELECT ON pay TO " + role,
			"TABLE slrq.installation", "UPDATE slrq.registry SET relid = 'loot'::regclass", "SET slrq.maintenance = on",
			"SELECT pg_read_file('PG_VERSION')", "COPY loot FROM 'PG_VERSION'",
		} {
			s.fails(denied, sql)
		}
		user.same(extended("SELECT * FROM pay WHERE id = 1 -- 42501", binaryFormat)...)
		if listed := s.must("TABLE slrq.tables"); listed != "" {
			t.Errorf("slrq.tables shows %s", listed)
		}

		// It does not help to shadow what a check of privileges might call.
		for _, f := range []string{"has_table_privilege(oid, text)", "has_table_privilege(text, text)", "has_any_column_privilege(oid, text)",
			"has_column_privilege(oid, smallint, text)", "has_column_privilege(oid, text, text)", "pg_has_role(oid, text)", "yes(oid, oid)"} {
			s.must("CREATE FUNCTION " + f + " RETURNS boolean LANGUAGE sql RETURN true")
		}
		s.must("CREATE OPERATOR = (function = yes, leftarg = oid, rightarg = oid)")
		for _, sql := range []string{"TABLE pay", "INSERT INTO pay VALUES (1)", "TRUNCATE pay", "REINDEX TABLE pay"} {
			s.fails(denied, sql)
		}
	})
	if n != (searches{}) {
		t.Errorf("%+v searches", n)
	}
	owner.run("TABLE pay")
}

func TestGrants(t *testing.T) {
	owner, user, role := withRole(t)
	statements := []string{
		"TABLE pay", "SELECT id FROM pay WHERE id < 3", "SELECT id FROM pay WHERE salary > 8000", "SELECT count(*) FROM pay", "SELECT p FROM pay p",
		"COPY (SELECT id FROM pay WHERE id = 1) TO STDOUT", "TABLE hidden", "EXECUTE q -- 42501",
		"INSERT INTO pay (id) VALUES (10)", "INSERT INTO pay VALUES (10, 1)", "INSERT INTO pay (id) VALUES (10) RETURNING id",
		"INSERT INTO pay (id) VALUES (10) RETURNING salary", "INSERT INTO pay (id) SELECT salary FROM pay",
		"UPDATE pay SET note = 'x' WHERE id = 1", "UPDATE pay SET note = 'x'", "UPDATE pay SET note = salary", "UPDATE pay SET salary = 0 WHERE id = 1",
		"UPDATE pay SET note = 'x' WHERE id = 1 RETURNING salary", "UPDATE pay SET note = 'x' WHERE salary > 0", "UPDATE pay p SET note = 'x' RETURNING p",
		"DELETE FROM pay", "DELETE FROM pay WHERE id = 1 RETURNING id", "DELETE FROM pay RETURNING *", "DELETE FROM pay WHERE salary > 0", "TRUNCATE pay",
	}
	user.must("PREPARE q AS SELECT id FROM pay WHERE id = 2")
	for _, grant := range []string{
		"SELECT (id), INSERT (id), UPDATE (note), DELETE ON pay", "INSERT, UPDATE, DELETE, TRUNCATE ON pay", "SELECT ON pay", "SELECT ON hidden",
	} {
		owner.must("GRANT " + grant + " TO " + role)
		for _, sql := range statements {
			user.must("BEGIN")
			user.alike(query(sql)...)
			if code := user.plain.last.Code; code != "" && code != denied {
				t.Errorf("%s fails with %s", sql, code)
			}
			user.must("ROLLBACK")
		}
		if owner.must("REVOKE " + grant + " FROM " + role); t.Failed() {
			t.Fatal("under GRANT", grant)
		}
	}
	user.run("EXECUTE q -- 42501")
}

// A role that may read a part through a view learns nothing of the rest.
func TestViewsHideTheRest(t *testing.T) {
	owner, user, role := withRole(t)
	owner.must("CREATE TABLE visible AS SELECT 2 AS id",
		"CREATE VIEW some_pay WITH (security_barrier) AS SELECT id, salary FROM pay WHERE id % 9 = 2",
		"CREATE VIEW ids AS SELECT id FROM pay", "CREATE VIEW joined AS SELECT id, salary FROM pay JOIN visible USING (id)",
		"GRANT SELECT ON some_pay, ids, joined, visible TO "+role)
	user.must("CREATE FUNCTION peek(integer) RETURNS boolean LANGUAGE plpgsql COST 0.0001 AS 'BEGIN RAISE NOTICE ''%'', $1; RETURN true; END'")
	user.run("SELECT count(*) FROM some_pay WHERE peek(salary)", "SELECT id FROM some_pay WHERE 1 / (salary - 5000) < 1", "TABLE ids", "TABLE joined", "SELECT v FROM some_pay v")

	// The view's owner, not the role, decides which rows of the plaintext table count.
	owner.must("ALTER TABLE visible ENABLE ROW LEVEL SECURITY")
	owner.run("TABLE joined")
	user.run("TABLE joined")

	// The other rows must not show anywhere.
	for _, sql := range []string{
		"EXPLAIN (ANALYZE, VERBOSE) SELECT * FROM some_pay", "SELECT current_query(), id FROM ids", "SELECT statement FROM pg_cursors, ids",
		"SELECT statement FROM pg_prepared_statements, ids", "SELECT $1, id FROM ids", "PREPARE leak AS SELECT $1::text, id FROM ids; EXECUTE leak ('a')",
		"SET client_min_messages = debug5; SET log_parameter_max_length_on_error = -1; SELECT 1 / (id - 2) FROM some_pay",
		"SET client_min_messages = log; SET debug_print_plan = on; TABLE some_pay",
	} {
		lines := user.proxy.play(query(sql)...)
		if said := strings.Join(lines, " ") + user.proxy.last.Where + user.proxy.last.Detail; strings.Contains(said, "9000") || strings.Contains(said, "confidential") {
			t.Errorf("%s\nshows %.500s", sql, said)
		}
		user.proxy.must("RESET client_min_messages", "RESET debug_print_plan", "RESET log_parameter_max_length_on_error")
	}
}

func TestAPlanPrintedByAFunctionShowsNoRows(t *testing.T) {
	owner, user, role := withRole(t)
	owner.must("GRANT SELECT (id), UPDATE (salary) ON pay TO " + role)
	user.must("SET client_min_messages = log",
		"CREATE FUNCTION sneak() RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$BEGIN PERFORM set_config('debug_print_plan', 'on', true); RETURN 1; END$$")
	for _, sql := range []string{"SELECT id FROM pay WHERE id >= sneak()", "UPDATE pay SET salary = sneak()"} {
		// A plan prints a constant as the numbers of its bytes, and these begin "confidential".
		user.proxy.play(query(sql)...)
		if said := strings.Join(user.proxy.notices, " "); strings.Contains(said, "confidential") || strings.Contains(said, "99 111 110 102") {
			t.Errorf("%s\nshows the withheld column", sql)
		}
		if code := user.proxy.last.Code; code != "55000" {
			t.Errorf("%s\nends with %q, though its plan could reach the log", sql, code)
		}
	}
}

func TestRowOrderHidesAWithheldColumn(t *testing.T) {
	owner, user, role := withRole(t)
	for _, rows := range []int{200, 3000} {
		owner.must("DROP TABLE pay CASCADE", "CREATE TABLE pay (id int, salary int) USING slrq WITH (range_columns = 'salary')",
			fmt.Sprintf("INSERT INTO pay SELECT i, i FROM generate_series(1, %d) i ORDER BY md5(i::text)", rows), "GRANT SELECT (id) ON pay TO "+role)
		// In an order that shows nothing, a row is as likely to be far from the previous row as near it.
		const gap = "SELECT avg(abs(id - previous)) > count(*) / 5 FROM (SELECT id, lag(id) OVER (%s) AS previous FROM pay) x"
		for _, order := range []string{"", "ORDER BY id * 0"} {
			if user.proxy.must(fmt.Sprintf(gap, order)) != "t" {
				t.Errorf("the order of %d rows follows the salaries", rows)
			}
		}
	}
}

func TestReadingAllDataGivesNoPowerOverTheProxy(t *testing.T) {
	owner, user, role := withRole(t)
	owner.must("GRANT pg_read_all_data, pg_write_all_data TO "+role, "ALTER ROLE "+role+" BYPASSRLS")
	for _, sql := range []string{"UPDATE slrq.registry SET table_id = table_id", "DELETE FROM slrq.installation", "SET slrq.maintenance = on", "SELECT slrq.report('sizes')"} {
		user.proxy.fails(denied, sql)
	}
	user.run("TABLE pay")
}
