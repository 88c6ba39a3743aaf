package sql

import (
	"bytes"
	"crypto/rand"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// filesWith lists the files under a folder that hold a string.
func filesWith(t *testing.T, dir, value string) (paths []string) {
	err := filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		var data []byte
		if err == nil && entry.Type().IsRegular() {
			data, err = os.ReadFile(path)
		}
		if bytes.Contains(data, []byte(value)) {
			paths = append(paths, path)
		}
		if errors.Is(err, fs.ErrNotExist) { // the servers are running
			return nil
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return paths
}

// The search covers the whole state folder: the engine's heaps, indexes, log and WAL, and the DSP's store.
func TestNoValueReachesTheDisk(t *testing.T) {
	s := inSchema(t).proxy
	secret, public := rand.Text()[:12], rand.Text()[:12]
	script := `
		CREATE TABLE t (id int PRIMARY KEY, v text UNIQUE, w text, tags text[], doc jsonb, words tsvector, EXCLUDE USING hash (w WITH =)) USING slrq
		CREATE INDEX ON t USING gin (tags); CREATE INDEX ON t USING gist (words); CREATE INDEX ON t USING brin (v); CREATE INDEX ON t ((v || 'x'))
		CREATE STATISTICS together ON v, w FROM t
		INSERT INTO t SELECT i, '@' || i, '@' || i, '{@}', '{"a": "@"}', '@' FROM generate_series(1, 300) i
		INSERT INTO t (id, v) VALUES (1, '@') ON CONFLICT (id) DO UPDATE SET doc = to_jsonb('@' || (SELECT string_agg(md5(n::text), '') FROM generate_series(1, 900) n))
		CREATE INDEX ON t USING spgist (v); CREATE INDEX ON t USING gin (doc)
		CREATE INDEX CONCURRENTLY ON t (w)
		CREATE TABLE kid (v text REFERENCES t (v) ON UPDATE CASCADE) USING slrq; INSERT INTO kid SELECT v FROM t WHERE id < 20; UPDATE t SET v = v || 'y' WHERE id < 9
		CREATE MATERIALIZED VIEW m USING slrq AS SELECT id, v FROM t; CREATE UNIQUE INDEX ON m (v)
		UPDATE t SET v = v || 'z' WHERE id > 250; REFRESH MATERIALIZED VIEW CONCURRENTLY m
		CREATE TABLE parent (v text); CREATE TABLE child () INHERITS (parent) USING slrq; INSERT INTO parent VALUES ('a'); INSERT INTO child SELECT '@' FROM t
		CREATE TABLE whole (k int, v text) PARTITION BY LIST (k); CREATE TABLE one PARTITION OF whole FOR VALUES IN (1) USING slrq
		CREATE TABLE two PARTITION OF whole FOR VALUES IN (2); INSERT INTO whole SELECT 1, '@' FROM t; UPDATE whole SET k = 2 WHERE random() < 0.5
		CREATE TEMP TABLE brief USING slrq AS SELECT v FROM t
		ANALYZE t, m, parent, whole, brief
		ALTER TABLE t ALTER w TYPE varchar(40), ADD more int DEFAULT random(); REINDEX TABLE t; CLUSTER t USING t_pkey
		VACUUM FULL t
		SET work_mem = '64kB'; SET temp_file_limit = -1; DECLARE held CURSOR WITH HOLD FOR SELECT a.v, b.w FROM t a, t b ORDER BY 1, 2
		CREATE TABLE control AS SELECT '` + public + `' AS v`
	for line := range strings.Lines(strings.TrimSpace(script)) {
		s.must(strings.ReplaceAll(line, "@", secret))
	}
	s.fails("23505", "INSERT INTO t (id, v) VALUES (0, '"+secret+"100')")
	s.fails("22P02", "SELECT v::int FROM t")
	s.must("CHECKPOINT")

	if found := filesWith(t, stateDir, secret); found != nil {
		t.Errorf("an encrypted table's value is in %q", found)
	}
	if found := strings.Join(filesWith(t, stateDir, public), " "); !strings.Contains(found, "pg_wal") || !strings.Contains(found, "base") {
		t.Errorf("the search finds a plaintext table's value only in %s", found)
	}
}

func TestNoIndexFileGrows(t *testing.T) {
	s := inSchema(t).proxy
	const sizes = "SELECT (pg_stat_file(pg_relation_filepath(indexrelid))).size FROM pg_index WHERE indrelid = 't'::regclass ORDER BY pg_get_indexdef(indexrelid)"
	indexes := []string{"btree (n)", "btree ((n * 2)) WHERE n > 5", "hash (v)", "gin (tags)", "gist (span)", "spgist (v)", "brin (n) WITH (pages_per_range = 1)"}
	s.must("CREATE TABLE t (id int PRIMARY KEY, n int, v text, tags int[], span int4range) USING slrq")
	for i, index := range indexes {
		s.must("CREATE INDEX i" + string(rune('a'+i)) + " ON t USING " + index)
	}
	want := s.must(sizes)
	for _, steps := range [][]step{
		query("INSERT INTO t SELECT i, i, md5(i::text), ARRAY[i], int4range(i, i + 1) FROM generate_series(1, 4000) i"),
		copyIn("COPY t (id) FROM STDIN", "-1\n-2\n"),
		query("UPDATE t SET n = -n, v = v || 'x'"),
		query("INSERT INTO t SELECT id + 3000, n, v, tags, span FROM t ON CONFLICT (id) DO UPDATE SET v = 'y'"),
		query("VACUUM t"), query("REINDEX TABLE t"), query("REINDEX TABLE CONCURRENTLY t"), query("VACUUM FULL t"), query("ALTER TABLE t ALTER n TYPE bigint"),
	} {
		s.play(steps...)
		if s.last.Code != "" {
			t.Fatalf("%s: %s", textOf(steps), s.last.Message)
		}
		if got := s.must(sizes); got != want {
			t.Fatalf("after %s the indexes have %s bytes, want %s", textOf(steps), got, want)
		}
	}
}

func TestMovingATableInDeletesItsStatistics(t *testing.T) {
	s := inSchema(t).proxy
	s.must("CREATE TABLE grandparent (k int, v text)", "CREATE TABLE parent () INHERITS (grandparent)", "CREATE TABLE t () INHERITS (parent)",
		"INSERT INTO t SELECT k % 3, 'dropsy' FROM generate_series(1, 200) k", "CREATE INDEX ON t ((v || ''))",
		"CREATE STATISTICS own (mcv) ON k, v FROM t", "CREATE STATISTICS inherited (mcv) ON k, v FROM grandparent", "ANALYZE grandparent, parent, t")
	const count = "SELECT (SELECT count(*) FROM pg_stats WHERE most_common_vals::text ~ 'dropsy'), (SELECT count(*) FROM pg_stats_ext WHERE most_common_vals::text ~ 'dropsy')"
	if got := s.must(count); got != "4 2" {
		t.Fatalf("the plaintext table has %s statistics", got)
	}
	if got := s.must("ALTER TABLE t SET ACCESS METHOD slrq", count); got != "0 0" {
		t.Errorf("%s statistics are left", got)
	}
}

func TestARescannedReadSpillsNothing(t *testing.T) {
	s := inSchema(t).proxy
	s.must("CREATE TABLE t USING slrq AS SELECT k, repeat('x', 200) AS v FROM generate_series(1, 3000) k", "SET work_mem = '64kB'; SET temp_file_limit = -1; BEGIN",
		"DECLARE c SCROLL CURSOR FOR SELECT n, (SELECT max(v) FROM (SELECT v FROM t WHERE k > n ORDER BY v OFFSET 1) x), t.v FROM generate_series(1, 2) n, t ORDER BY 3, 1 LIMIT 5")
	if files := s.must("FETCH c", "SELECT count(*) FROM pg_ls_tmpdir()"); files != "0" {
		t.Errorf("the engine has %s temporary files", files)
	}
}

func TestVacuumPreventsWraparound(t *testing.T) {
	s := inSchema(t).proxy
	s.must("CREATE TABLE t USING slrq AS SELECT 1 AS k")
	for _, rewrite := range []string{"SELECT", "ALTER TABLE t ALTER k TYPE bigint", "VACUUM FULL t", "TRUNCATE t"} {
		young := s.must(rewrite, "DO $$BEGIN FOR i IN 1..2000 LOOP PERFORM pg_current_xact_id(); COMMIT; END LOOP; END$$", "VACUUM FREEZE t",
			"SELECT relfrozenxid = '0' OR age(relfrozenxid) < 1000 FROM pg_class WHERE oid = 't'::regclass")
		if young != "t" {
			t.Errorf("after %s, VACUUM does not advance relfrozenxid", rewrite)
		}
	}
}

func TestAConcurrentRefreshEncryptsItsTemporaryTable(t *testing.T) {
	s := inSchema(t).proxy
	s.must("CREATE MATERIALIZED VIEW m USING slrq AS SELECT 1 AS k, random()", "CREATE UNIQUE INDEX ON m (k)", "BEGIN",
		`CREATE FUNCTION report() RETURNS event_trigger LANGUAGE plpgsql AS $$BEGIN RAISE NOTICE '%', (SELECT string_agg(amname, ' ')
			FROM pg_class c JOIN pg_am a ON a.oid = relam WHERE relnamespace = pg_my_temp_schema() AND relkind = 'r'); END$$`,
		"CREATE EVENT TRIGGER report ON ddl_command_end WHEN TAG IN ('CREATE TABLE', 'CREATE TABLE AS') EXECUTE FUNCTION report()",
		"REFRESH MATERIALIZED VIEW CONCURRENTLY m")
	if got := strings.Fields(strings.Join(s.notices, " ")); !slices.Equal(got, []string{methodUnderTest(), methodUnderTest()}) {
		t.Errorf("the temporary tables use %q", got)
	}
	if got := s.must("SHOW default_table_access_method"); got != "heap" {
		t.Errorf("the default method is left at %s", got)
	}
}
