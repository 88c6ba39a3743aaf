package planner

import (
	"encoding/xml"
	"slices"
	"strings"
	"testing"
)

func wantText(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is not in:\n%s", part, text)
		}
	}
}

func TestExplainFormats(t *testing.T) {
	p := withTrades(t)
	s := p.encrypted
	const sql = "SELECT id FROM t WHERE price > 1.5 AND price <= 2 AND name = 'a''b' OR price IS NULL AND ts < '2026-01-02 03:04+01'"
	s.must("SET slrq.strategy = 'index'")
	wantText(t, s.must("EXPLAIN "+sql), "Custom Scan (Encrypted Scan) on t", "\nEncrypted Search on "+p.schema+".t\n  Strategy: index\n",
		"  Index: by_time\n", "  Box: price > 1.5 AND price <= 2 AND name = 'a''b'\n", "  Box: price IS NULL AND ts < '2026-01-02 02:04:00+00'\n", "  DAP Learns: ")
	wantText(t, s.must("EXPLAIN ANALYZE "+sql), "  Reads: 1\n", "  Buckets Picked: ", "  SBP Time: ", "  DSP Saw: ", "\nRows Returned: 0\nExecution Time: ")
	wantText(t, s.must("EXPLAIN (FORMAT YAML) "+sql), "Encrypted Searches: ", `Strategy: "index"`)

	var document struct {
		Strategy string `xml:"Query>Encrypted-Searches>Encrypted-Search>Strategy"`
	}
	err := xml.Unmarshal([]byte(s.must("EXPLAIN (ANALYZE, FORMAT XML) "+sql)), &document)
	if err != nil || document.Strategy != "index" {
		t.Errorf("XML has the strategy %q: %v", document.Strategy, err)
	}

	s.must("PREPARE q AS " + sql)
	for _, sql := range []string{sql, "EXECUTE q", "CREATE TABLE copied AS " + sql, "DECLARE c CURSOR FOR " + sql} {
		searches := s.explain("", sql).Searches
		if len(searches) != 1 || searches[0].Relation != p.schema+".t" || len(searches[0].Box) != 2 {
			t.Errorf("%s: got %+v", sql, searches)
		}
	}
	wantText(t, s.must("EXPLAIN SELECT max(ts) FROM t"), "Widened From: the top of ts, until it has 1 rows")
	wantText(t, s.must("EXPLAIN VERBOSE "+joins[0]), "Custom Scan (Join Keys)", "Output: events.at")
	if s.conn.PgConn().ParameterStatus("server_version") >= "16" {
		wantText(t, s.must("EXPLAIN (GENERIC_PLAN) SELECT price FROM t WHERE id = $1"), "Index: by_id")
	}
	wantText(t, s.must("EXPLAIN INSERT INTO t VALUES (0)"), "Encrypted Write: INSERT on "+p.schema+".t")
	wantText(t, s.must("EXPLAIN SELECT id FROM t TABLESAMPLE BERNOULLI (1)"), "Strategy: scan")
	wantText(t, s.must("EXPLAIN SELECT id FROM t WHERE ctid = '(0,1)'"), "Tid Scan", "Strategy: scan")
	if plan := s.must("EXPLAIN ANALYZE TABLE events"); strings.Contains(plan, "Encrypted") {
		t.Errorf("a plaintext table has %s", plan)
	}
}

func TestWhatStartsNoSearch(t *testing.T) {
	p := withTrades(t)
	p.encrypted.must("ANALYZE t")
	const sql = "SELECT * FROM t WHERE price > 3"
	dsp, _ := callsDuring(t, func() {
		p.same(sql+" LIMIT 0", sql+" AND false", sql+" AND price < 2", "SELECT count(*) FROM t")
		p.encrypted.must("EXPLAIN "+sql, "EXPLAIN "+joins[0], "EXPLAIN "+orders[1])
	})
	if dsp["Scan"]+dsp["Query"] > 0 {
		t.Errorf("the DSP got %v", dsp)
	}
}

func TestLimitStopsEarly(t *testing.T) {
	p := withTrades(t)
	wantText(t, p.encrypted.must("EXPLAIN ANALYZE SELECT * FROM t LIMIT 5"), "Stopped Early: true")
}

func TestPlanShowsNoLessThanTheRun(t *testing.T) {
	p := withTrades(t)
	learns := map[string]string{"index": "paths", "fetch": "which leaves"}
	for _, sql := range slices.Concat(joins, orders, []string{
		"SELECT n, (SELECT price FROM t WHERE id = n * 100) FROM generate_series(1, 50) n",
		"SELECT id FROM t WHERE ts > (SELECT max(at) FROM events) AND price = 7",
		"SELECT count(*) FROM t a, t b, t c, t d WHERE a.id = 1 AND b.id = 2 AND c.id = 3 AND d.id = 4",
	}) {
		planned := p.encrypted.explain("", sql).Searches
		for _, ran := range p.encrypted.explain(", ANALYZE", sql).Searches {
			foretold := slices.ContainsFunc(planned, func(s search) bool { return strings.Contains(s.DSPLearns, learns[ran.Strategy]) })
			if !foretold {
				t.Errorf("%s\nruns by %s, and its plan says %+v", sql, ran.Strategy, planned)
			}
		}
	}
}

func TestFunctionsReadsAreReportedWithoutBounds(t *testing.T) {
	p := withTrades(t)
	p.encrypted.must("CREATE FUNCTION secret() RETURNS bigint LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT count(*) FROM t WHERE id = 4242); END'")
	plan := p.encrypted.must("EXPLAIN ANALYZE SELECT secret()")
	wantText(t, plan, "Encrypted Search on "+p.schema+".t", "Reads: 1", "DSP Learns: ")
	if strings.Contains(plan, "4242") {
		t.Errorf("the function's bound is in %s", plan)
	}
}
