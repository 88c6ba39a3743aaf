package sql

import (
	"strings"
	"testing"
)

// rangeIndex returns the name and the columns of a table's only index.
func (s *session) rangeIndex(table string) string {
	s.t.Helper()
	return s.must("SELECT indexrelid::regclass, substring(pg_get_indexdef(indexrelid), '\\(.*') FROM pg_index WHERE indrelid = '" + table + "'::regclass")
}

func (s *session) methodOf(table string) string {
	s.t.Helper()
	return s.must("SELECT amname FROM pg_class c JOIN pg_am a ON a.oid = relam WHERE c.oid = '" + table + "'::regclass")
}

func TestRangeColumnsInEveryFormOfCreate(t *testing.T) {
	p := inSchema(t)
	p.dropAtEnd("inner_schema")
	s := p.proxy
	const using, rows = " USING slrq WITH (range_columns = 'B, a', fillfactor = 50)", " AS SELECT 1 AS a, 2 AS b"
	s.must("PREPARE q"+rows, "CREATE TABLE whole (a int, b int) PARTITION BY LIST (a)", "SET search_path = "+schemaOf(t)+", inner_schema")
	for table, sql := range map[string]string{
		"created":   "CREATE TABLE created (a int, b serial)" + using,
		"filled":    "CREATE TABLE filled" + using + rows,
		"executed":  "CREATE TABLE executed" + using + " AS EXECUTE q",
		"explained": "EXPLAIN ANALYZE CREATE TABLE explained" + using + rows,
		"view":      "CREATE MATERIALIZED VIEW view" + using + rows,
		"part":      "CREATE TABLE part PARTITION OF whole DEFAULT" + using,
		"brief":     "CREATE TEMP TABLE brief (a int, b int)" + using,
		"nested":    "CREATE SCHEMA inner_schema CREATE TABLE nested (a int, b int)" + using,
		"again":     "DO $$BEGIN FOR i IN 1..2 LOOP DROP TABLE IF EXISTS again; CREATE TABLE again (a int, b int)" + using + "; END LOOP; END$$",
	} {
		s.must(sql)
		p.mustBeEncrypted(table)
		if got := s.rangeIndex(table); got != table+"_range_columns (b, a)" {
			t.Errorf("%s\nmakes the index %s", sql, got)
		}
		if got := s.must("SELECT reloptions FROM pg_class WHERE oid = '" + table + "'::regclass"); got != "{fillfactor=50}" {
			t.Errorf("%s\nleaves the options %s", sql, got)
		}
	}

	s.must("EXPLAIN CREATE TABLE taken"+using+rows, "CREATE SEQUENCE taken_range_columns", "CREATE TABLE taken"+using+rows, "CREATE TABLE IF NOT EXISTS taken"+using+rows)
	if got := s.rangeIndex("taken"); got != "taken_range_columns1 (b, a)" {
		t.Errorf("the index is %s", got)
	}
}

func TestBadOptions(t *testing.T) {
	s := inSchema(t).proxy
	for options, code := range map[string]string{
		"range_columns": "22023", "range_columns = ''": "22023", "range_columns = 'a,'": "22023", "range_columns = 'a + 1'": "22023",
		"range_columns = 'a b'": "22023", `range_columns = '"a'`: "22023", "range_columns = 'a, A'": "22023",
		"range_columns = 'a, b, c, d, e, f, g'": "22023", "range_columns = 'a', range_columns = 'a'": "22023",
		"range_columns = 'nope'": "42703", "range_columns = 'ctid'": "42703", "range_columns = 'j'": "0A000",
		"bucket_size = 0": "22023", "bucket_size = 1": "22023", "bucket_size = 257": "22023", "bucket_size = 'x'": "22023", "bucket_size = 4.5": "22023",
		"leaf_size = 8193": "22023", "bucket_size = 8, leaf_size = 4": "22023", "leaf_size = 99999999999": "22023", "nope = 1": "22023",
	} {
		s.fails(code, "CREATE TABLE t (a int, j jsonb) USING slrq WITH ("+options+")")
	}
	s.fails("22023", "CREATE TABLE t (a int) WITH (range_columns = 'a')")

	// The caller would go on to fill the plaintext table.
	s.must("CREATE TABLE t (a int)")
	s.fails("42P07", "CREATE TABLE IF NOT EXISTS t (a int) USING slrq")
}

func TestSizesReachTheDSPButNoDump(t *testing.T) {
	s := inSchema(t).proxy
	s.must("CREATE TABLE t (a int) USING slrq WITH (range_columns = 'a', bucket_size = 4, leaf_size = 32)", "ALTER TABLE t SET (fillfactor = 50), ALTER a TYPE bigint")
	tx := product.Client.Begin()
	defer tx.Rollback()
	info, err := tx.Table(t.Context(), schemaOf(t)+".t")
	if err != nil || info.BucketSize != 4 || info.LeafSize != 32 {
		t.Errorf("the DSP has %+v, %v", info, err)
	}
	if got := s.must("SELECT reloptions FROM pg_class WHERE oid = 't'::regclass"); got != "{fillfactor=50}" {
		t.Errorf("pg_dump would write the options %s", got)
	}
}

func TestEncryptingTakesUsageOnTheServer(t *testing.T) {
	owner, user, role := withRole(t)
	owner.proxy.must("REVOKE USAGE ON FOREIGN SERVER slrq FROM PUBLIC")
	t.Cleanup(func() { owner.proxy.must("GRANT USAGE ON FOREIGN SERVER slrq TO PUBLIC") })
	user.proxy.must("CREATE TABLE own (a int)")
	statements := []string{
		"CREATE TABLE a (a int) USING slrq", "CREATE TEMP TABLE b USING slrq AS SELECT 1", "CREATE MATERIALIZED VIEW c USING slrq AS SELECT 1",
		"SET default_table_access_method = slrq; SELECT 1 INTO d", "ALTER TABLE own SET ACCESS METHOD slrq",
	}
	for _, sql := range statements {
		user.proxy.fails(denied, sql)
	}
	owner.proxy.must("GRANT USAGE ON FOREIGN SERVER slrq TO " + role)
	user.proxy.must(statements...)
	user.proxy.must("DISCARD TEMP")
}

func TestANewPartitionIsEncryptedLikeItsRelatives(t *testing.T) {
	s := inSchema(t).proxy
	s.must("CREATE TABLE mixed (a int, b int) PARTITION BY LIST (a)",
		"CREATE TABLE before PARTITION OF mixed FOR VALUES IN (0)",
		"CREATE TABLE first PARTITION OF mixed FOR VALUES IN (1) USING slrq",
		"CREATE TABLE sibling PARTITION OF mixed FOR VALUES IN (2) WITH (range_columns = 'b')",
		"CREATE TABLE chosen PARTITION OF mixed FOR VALUES IN (3) USING heap",
		"CREATE TABLE branch PARTITION OF mixed FOR VALUES IN (4) PARTITION BY LIST (b)",
		"CREATE TABLE nephew PARTITION OF branch DEFAULT",
		"CREATE TABLE marked (a int, b int) PARTITION BY LIST (a) USING slrq WITH (range_columns = 'b')",
		"CREATE TABLE middle PARTITION OF marked DEFAULT PARTITION BY LIST (b)",
		"CREATE TABLE grandchild PARTITION OF middle DEFAULT")
	encrypted := methodUnderTest()
	for table, want := range map[string]string{"before": "heap", "sibling": encrypted, "chosen": "heap", "nephew": encrypted, "grandchild": encrypted} {
		if got := s.methodOf(table); got != want {
			t.Errorf("%s uses %s, want %s", table, got, want)
		}
	}
	if got := s.rangeIndex("grandchild"); !strings.HasSuffix(got, " (b)") {
		t.Errorf("the partition's index is %q", got)
	}
}

func TestSizeFunctionsGiveTheStoredSize(t *testing.T) {
	p := inSchema(t)
	p.must("CREATE TABLE t USING slrq WITH (range_columns = 'k') AS SELECT k, md5(k::text) FROM generate_series(1, 3000) k", "CREATE TABLE plain AS TABLE t",
		"CREATE VIEW sized AS SELECT pg_total_relation_size(oid) FROM pg_class WHERE oid = 't'::regclass")
	want := p.proxy.must("SELECT bytes FROM slrq.tables WHERE table_schema = current_schema AND bytes > 100000")
	for _, sql := range []string{"SELECT pg_relation_size('t')", "SELECT pg_relation_size('t', 'main')", "SELECT pg_catalog.pg_table_size('t')", "TABLE sized"} {
		if got := p.proxy.must(sql); got != want {
			t.Errorf("%s gives %s, want %s", sql, got, want)
		}
	}
	p.run("SELECT pg_relation_size('plain'), pg_table_size('plain'), pg_total_relation_size('plain'), pg_relation_size('t', 'fsm'), pg_table_size(0)",
		"SELECT pg_get_viewdef('sized')", "SELECT pg_relation_size('t', 'nope') -- 22023")
}
