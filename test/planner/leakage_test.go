package planner

import (
	"math/bits"
	"strconv"
	"strings"
	"testing"
)

// asReader makes a role, and takes it on both sides. The grants may name it as PUBLIC.
func (p *pair) asReader() {
	p.must("CREATE ROLE reader_"+p.schema, "SET ROLE reader_"+p.schema)
}

func TestOnlyLeakproofConditionsPassRowSecurity(t *testing.T) {
	p := withTrades(t)
	p.must("CREATE VIEW barrier WITH (security_barrier) AS SELECT * FROM t WHERE symbol = 'S1'",
		"ALTER TABLE t ENABLE ROW LEVEL SECURITY", "CREATE POLICY own ON t USING (symbol = 'S1')", "GRANT SELECT ON t, barrier TO PUBLIC")
	p.asReader()
	for _, relation := range []string{"t", "barrier"} {
		p.narrows("SELECT id FROM " + relation + " WHERE id < 100")
		// Comparisons of numerics are not leakproof.
		for _, sql := range []string{
			"SELECT id FROM " + relation + " WHERE price = 7",
			"SELECT id FROM " + relation + " JOIN (VALUES (7.0), (8)) v (p) ON price = p",
		} {
			p.same(sql)
			if read := p.encrypted.rowsRead(sql); read != trades {
				t.Errorf("%s shows that %d rows match", sql, read)
			}
		}
	}
}

func TestPoliciesAndEntitlementsNarrow(t *testing.T) {
	p := withTrades(t)
	p.must("CREATE TABLE entitlements USING heap AS SELECT ('reader_' || current_schema)::name AS who, 'n' || n AS name FROM generate_series(417, 419) n",
		"CREATE VIEW entitled WITH (security_barrier) AS SELECT * FROM t WHERE name IN (SELECT name FROM entitlements WHERE who = current_user)",
		"CREATE VIEW first WITH (security_barrier) AS SELECT * FROM t WHERE name = (SELECT min(name) FROM entitlements)",
		"ALTER TABLE t ENABLE ROW LEVEL SECURITY", "CREATE POLICY own ON t USING (name = current_user OR price < 1)", "GRANT SELECT ON t, entitled, first TO PUBLIC",
		"CREATE INDEX ON t (name, price)")
	p.asReader()
	p.narrows("SELECT id FROM t", "SELECT id FROM entitled", "SELECT id FROM first")
	for _, view := range []string{"entitled", "first"} {
		if plan := p.encrypted.must("EXPLAIN ANALYZE SELECT id FROM " + view); strings.Contains(plan, "n417") {
			t.Errorf("a row of entitlements is in %s", plan)
		}
	}
}

func TestExplainHidesPrivateFunctionsResult(t *testing.T) {
	p := withTrades(t)
	closed := p.schema + "_closed"
	p.must("CREATE SCHEMA "+closed, "CREATE FUNCTION "+closed+".quota() RETURNS int STABLE LANGUAGE plpgsql AS 'BEGIN RETURN 417; END'",
		"ALTER TABLE t ENABLE ROW LEVEL SECURITY", "CREATE POLICY own ON t USING (id < "+closed+".quota())", "GRANT SELECT ON t TO PUBLIC")
	p.asReader()
	p.narrows("SELECT price FROM t")
	if box := p.encrypted.explain("", "SELECT price FROM t").Searches[0].Box; len(box) != 1 || strings.Contains(box[0], "417") {
		t.Errorf("got the boxes %q", box)
	}
}

// The planner calls a condition's operator on the common values, if the role may read them.
func TestStatisticsRespectPrivileges(t *testing.T) {
	s := newPair(t).encrypted
	s.must("CREATE TABLE secured AS SELECT n, 'secret' AS word FROM generate_series(1, 100) n", "CREATE TABLE partly AS TABLE secured", "ANALYZE secured, partly",
		"ALTER TABLE secured ENABLE ROW LEVEL SECURITY", "CREATE POLICY few ON secured USING (n < 0)",
		"GRANT SELECT ON secured TO PUBLIC", "GRANT SELECT (n) ON partly TO PUBLIC",
		"CREATE FUNCTION tell(text, text) RETURNS boolean IMMUTABLE LANGUAGE plpgsql AS $$BEGIN RAISE 'saw %', $1; END$$",
		"CREATE OPERATOR === (function = tell, leftarg = text, rightarg = text, restrict = eqsel)")
	_, err := s.try("EXPLAIN SELECT FROM partly WHERE word === 'x'")
	if err == nil || !strings.Contains(err.Error(), "saw secret") {
		t.Errorf("the owner's operator does not get the statistics: %v", err)
	}
	s.must("CREATE ROLE statistics_reader", "SET ROLE statistics_reader", "EXPLAIN SELECT FROM secured WHERE word === 'x'")
	_, err = s.try("EXPLAIN SELECT FROM partly WHERE word === 'x'")
	if sqlState(err) != "42501" {
		t.Errorf("a column that the role may not read: %v", err)
	}
}

func TestRefreshIsADownloadAndOneCommit(t *testing.T) {
	p := withTrades(t)
	dsp, dap := callsDuring(t, func() { p.encrypted.must("ANALYZE t") })
	if dsp["Scan"] == 0 || dsp["Commit"] != 1 || dsp["Query"]+dap["Compute"]+dap["Collect"] > 0 {
		t.Errorf("the DSP got %v, and the DAP %v", dsp, dap)
	}
	dsp, _ = callsDuring(t, func() { p.encrypted.must("ANALYZE t") })
	if dsp["Scan"]+dsp["Commit"] > 0 {
		t.Errorf("for a table that has not changed, the DSP got %v", dsp)
	}
}

func TestChosenScanDownloadsOnce(t *testing.T) {
	p := withTrades(t)
	p.encrypted.must("ANALYZE t", "PREPARE ordered AS SELECT id FROM t ORDER BY id LIMIT 1", "EXECUTE ordered", "SET slrq.strategy = 'scan'")
	for _, sql := range []string{joins[0], joins[1], orders[3], "EXECUTE ordered", "SELECT n, (SELECT price FROM t WHERE id = n) FROM generate_series(1, 9) n"} {
		p.encrypted.must(sql)
		searches := p.encrypted.explain(", ANALYZE", sql).Searches
		if len(searches) != 1 || searches[0].Strategy != "scan" || searches[0].Reads != 1 {
			t.Errorf("%s: got %+v", sql, searches)
		}
	}
}

func TestOnlyTheNeededPartitionIsRead(t *testing.T) {
	p := newPair(t)
	p.must("CREATE TABLE t (id int) PARTITION BY RANGE (id)", "CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (100)",
		"CREATE TABLE high PARTITION OF t DEFAULT", "INSERT INTO t SELECT generate_series(1, 300)")
	searches := p.encrypted.explain(", ANALYZE", "SELECT id FROM t WHERE id = 5").Searches
	if len(searches) != 1 || searches[0].Relation != p.schema+".low" {
		t.Errorf("got %+v", searches)
	}
}

func withObliviousTable(t *testing.T) session {
	s := newPair(t).encrypted
	s.must("CREATE TABLE t USING slrq_oblivious AS SELECT n AS id, greatest(n, 30000) AS skewed, repeat('x', 200) AS filler FROM generate_series(1, 60000) n",
		"CREATE INDEX ON t (id)", "ANALYZE t")
	return s
}

func TestObliviousPlansDoNotDependOnValues(t *testing.T) {
	s := withObliviousTable(t)
	for _, conditions := range [][2]string{{"skewed = 30000", "skewed = 50000"}, {"id > 10", "id > 59990"}} {
		common := s.explain("", "SELECT id FROM t WHERE "+conditions[0])
		rare := s.explain("", "SELECT id FROM t WHERE "+conditions[1])
		if common.Plan.Rows != rare.Plan.Rows {
			t.Errorf("%s is estimated at %v rows, and %s at %v", conditions[0], common.Plan.Rows, conditions[1], rare.Plan.Rows)
		}
	}
}

// An estimate of one row would lead to a nested loop of two scans.
func TestObliviousRangesAreEstimatedCautiously(t *testing.T) {
	s := withObliviousTable(t)
	rows := s.explain("", "SELECT id FROM t WHERE id BETWEEN 1 AND 50000 AND skewed BETWEEN 1 AND 50000").Plan.Rows
	if rows != 6000 {
		t.Errorf("the estimate is %v rows", rows)
	}
}

func TestObliviousLookupsArePadded(t *testing.T) {
	s := withObliviousTable(t)
	// The first retrieval is sent twice, because the clouds must fill their copies.
	s.must("SELECT skewed FROM t WHERE id = 1")
	for _, lookups := range []int{3, 5, 6, 7} {
		_, dap := callsDuring(t, func() {
			s.must("SELECT (SELECT skewed FROM t WHERE id = n * 5000) FROM generate_series(1, "+strconv.Itoa(lookups)+") n", "SELECT count(*) FROM t")
		})
		if bits.OnesCount(uint(dap["Retrieve"])) != 1 {
			t.Errorf("%d lookups make %d retrievals", lookups, dap["Retrieve"])
		}
	}
}
