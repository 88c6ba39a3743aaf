package dump

import (
	"context"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgslrq/pgslrq/internal/sql/engine"
	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func start(t *testing.T, major int) *engine.Engine {
	e, err := engine.Start(t.Context(), engine.Config{Dir: t.TempDir(), Bin: pgtest.Binaries(t, major), NoSync: true})
	check(t, err)
	t.Cleanup(e.Close)
	return e
}

func take(t *testing.T, server Server, afterFix ...string) string {
	s, err := Open(t.Context(), server)
	check(t, err)
	defer s.Close()
	check(t, s.Fix(t.Context()))
	pgtest.Exec(t, server.URL, afterFix...)
	dir := filepath.Join(t.TempDir(), "dump")
	_, err = s.Write(t.Context(), dir)
	check(t, err)
	return dir
}

func nothing(context.Context, string) error { return nil }

var furniture = []string{
	`CREATE ROLE "it's ""odd""" LOGIN PASSWORD 'secret' CREATEDB NOINHERIT CONNECTION LIMIT 7 VALID UNTIL '2099-01-02 03:04Z'`,
	`CREATE ROLE readers`, `CREATE ROLE lead`, `COMMENT ON ROLE readers IS 'back\slash'`,
	`GRANT readers TO lead WITH ADMIN OPTION GRANTED BY admin`, `GRANT readers TO "it's ""odd""" GRANTED BY lead`, `GRANT pg_monitor TO lead`,
	`ALTER ROLE lead SET search_path = "$user", "A, ""b", public`, `ALTER ROLE readers SET search_path = ''`,
	`ALTER ROLE lead IN DATABASE pgslrq SET my.option = 'a=b, c'`, `ALTER ROLE admin PASSWORD 'changed'`,
	`GRANT SET ON PARAMETER log_lock_waits TO lead`, `ALTER SYSTEM SET work_mem = '77MB'`,
	`REVOKE TEMPORARY ON DATABASE pgslrq FROM PUBLIC`, `GRANT CREATE ON DATABASE pgslrq TO lead WITH GRANT OPTION`, `COMMENT ON DATABASE pgslrq IS 'ours'`,
	`CREATE TABLE notes (id serial PRIMARY KEY, system_user text)`, `INSERT INTO notes (system_user) VALUES ('é'), (NULL)`,
	`CREATE VIEW few AS SELECT id FROM notes`, `ALTER VIEW few OWNER TO lead`, `GRANT SELECT (id) ON notes TO readers`,
	`CREATE DATABASE "a=b c" OWNER lead TEMPLATE template0 ENCODING 'LATIN1' LOCALE 'C'`,
	`ALTER DATABASE pgslrq SET statement_timeout = '1h'`, `ALTER DATABASE "a=b c" SET default_transaction_read_only = on`,
}

// portrait says what furniture makes, in the same words on every version.
func portrait(t *testing.T, url string) []string {
	rows, _ := pgtest.Connect(t, url).Query(t.Context(), `
		SELECT (rolname, rolsuper, rolinherit, rolcreatedb, rolcanlogin, rolconnlimit, rolpassword, extract(epoch FROM rolvaliduntil), shobj_description(oid, 'pg_authid'))::text
		FROM pg_authid WHERE oid >= 16384
		UNION SELECT (roleid::regrole, member::regrole, admin_option, grantor::regrole::text = 'lead')::text FROM pg_auth_members WHERE member >= 16384
		UNION SELECT (datname, setrole::regrole, setconfig)::text FROM pg_db_role_setting LEFT JOIN pg_database d ON d.oid = setdatabase
		UNION SELECT (datname, datdba::regrole, encoding, datistemplate, shobj_description(oid, 'pg_database'),
			ARRAY(SELECT a::text FROM unnest(coalesce(datacl, acldefault('d', datdba))) a ORDER BY 1))::text FROM pg_database
		UNION SELECT (parname, paracl)::text FROM pg_parameter_acl
		UNION SELECT (name, setting)::text FROM pg_file_settings WHERE sourcefile LIKE '%auto.conf'
		UNION SELECT (relname, relowner::regrole, has_column_privilege('readers', oid, 'id', 'SELECT'))::text FROM pg_class WHERE relname IN ('notes', 'few')
		UNION SELECT notes::text FROM notes
		UNION SELECT last_value::text FROM notes_id_seq ORDER BY 1`)
	lines, err := pgx.CollectRows(rows, pgx.RowTo[string])
	check(t, err)
	return lines
}

func TestFromOnePrivateEngineToAnother(t *testing.T) {
	t.Parallel()
	old := start(t, 15)
	pgtest.Exec(t, old.URL(), furniture...)
	pgtest.Exec(t, old.URL()+"&dbname=postgres", "CREATE TABLE aside AS SELECT 1")
	want := portrait(t, old.URL())
	pgtest.Exec(t, old.URL(), "ALTER SYSTEM SET vacuum_defer_cleanup_age = 1")
	dir := take(t, Server{URL: old.URL(), Private: true}, "DELETE FROM notes", "CREATE ROLE late")

	fresh := start(t, 18)
	notes, err := Load(t.Context(), dir, Server{URL: fresh.URL(), Private: true}, nothing)
	check(t, err)
	if got := portrait(t, fresh.URL()); !slices.Equal(got, want) {
		t.Errorf("got\n%s\nwant\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
	if len(notes) != 1 || !strings.Contains(notes[0], "vacuum_defer_cleanup_age was left out") {
		t.Errorf("the notes are %q, want one about a setting that is gone", notes)
	}
	pgtest.Exec(t, fresh.URL()+"&dbname=postgres", "TABLE aside")
	if _, err := Load(t.Context(), dir, Server{URL: fresh.URL(), Private: true}, nothing); err == nil || !strings.Contains(err.Error(), "already holds") {
		t.Errorf("a second load gave %v", err)
	}
	if err := Check(dir, 14); err == nil || !strings.Contains(err.Error(), "cannot go back") {
		t.Errorf("an older server gave %v", err)
	}
}

func TestADroppedAdministratorStaysAway(t *testing.T) {
	t.Parallel()
	old, fresh := start(t, 15), start(t, 15)
	pgtest.Exec(t, old.URL(), "ALTER ROLE admin RENAME TO boss")
	_, err := Load(t.Context(), take(t, Server{URL: old.URL(), Private: true}), Server{URL: fresh.URL(), Private: true}, nothing)
	check(t, err)
	pgtest.Exec(t, fresh.URL(), "SET ROLE boss", "RESET ROLE", "CREATE ROLE admin")
}

func TestAnOutsideEngineKeepsItsRoles(t *testing.T) {
	t.Parallel()
	old, other := start(t, 15), start(t, 15)
	pgtest.Exec(t, old.URL(), furniture...)
	pgtest.Exec(t, other.URL(), "CREATE DATABASE sales", "CREATE ROLE lead LOGIN PASSWORD 'theirs'")
	url := other.URL() + "&dbname=sales"
	notes, err := Load(t.Context(), take(t, Server{URL: old.URL()}), Server{URL: url}, nothing)
	check(t, err)
	pgtest.Exec(t, pgtest.As(t, url, "lead", "theirs"), "CREATE SCHEMA granted")
	pgtest.Exec(t, pgtest.As(t, url, `it's "odd"`, "secret"), "SET ROLE readers", "SELECT id FROM notes")
	pgtest.Exec(t, url, `CREATE DATABASE "a=b c"`)
	if !slices.ContainsFunc(notes, func(note string) bool { return strings.Contains(note, `"lead" was there already`) }) {
		t.Errorf("the notes are %q", notes)
	}
}

func TestAMaterializedViewOfAnEncryptedTableIsNotSilentlyEmpty(t *testing.T) {
	t.Parallel()
	old, fresh := start(t, 15), start(t, 15)
	pgtest.Exec(t, old.URL(), "CREATE ACCESS METHOD slrq TYPE TABLE HANDLER heap_tableam_handler", "CREATE TABLE secret (n int) USING slrq",
		"CREATE FUNCTION total() RETURNS bigint LANGUAGE plpgsql AS 'BEGIN RETURN count(*) FROM public.secret; END'",
		"CREATE MATERIALIZED VIEW hidden AS SELECT total()", "CREATE MATERIALIZED VIEW second AS TABLE hidden",
		`CREATE VIEW "between" AS SELECT 1 AS n`, `CREATE MATERIALIZED VIEW "Top" AS TABLE "between"`,
		"CREATE MATERIALIZED VIEW bottom AS SELECT 2 AS n", `CREATE OR REPLACE VIEW "between" AS TABLE bottom`)
	notes, err := Load(t.Context(), take(t, Server{URL: old.URL(), Private: true}), Server{URL: fresh.URL(), Private: true}, nothing)
	check(t, err)
	filled, err := names(t.Context(), pgtest.Connect(t, fresh.URL()), "SELECT matviewname FROM pg_matviews WHERE ispopulated ORDER BY 1")
	if err != nil || !slices.Equal(filled, []string{"Top", "bottom"}) || len(notes) != 2 || !strings.Contains(notes[0], "REFRESH MATERIALIZED VIEW public.hidden") {
		t.Errorf("%q are populated (%v), and the notes are %q", filled, err, notes)
	}
}

func TestNoPasswordIsOnACommandLine(t *testing.T) {
	for _, url := range []string{"postgres://u:secret@h/d", "postgresql://h/d?password=secret&user=u", "host=h password=secret user=u", `user=u password = 'a \' secret'`} {
		if got, err := (Server{URL: url}).target("d", ""); err != nil || strings.Contains(got, "secret") || !strings.Contains(got, "u") {
			t.Errorf("%s becomes %s (%v)", url, got, err)
		}
	}
}

func TestFormat(t *testing.T) {
	c, err := readCluster("testdata/v1")
	check(t, err)
	if c.Major != 15 || c.Roles[0].Settings[0].sql() != `"search_path" = '$user', 'public'` || c.Databases[0].Privileges[0].sql("x") != "GRANT CONNECT ON x TO PUBLIC" {
		t.Errorf("version 1 reads as %+v", c)
	}
}
