package planner

import (
	"context"
	"fmt"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"
)

// Some drivers open a cursor by the protocol's Bind message, and not by DECLARE.
func TestCurrentOfNamedPortal(t *testing.T) {
	s := newPair(t).encrypted
	s.must("CREATE TABLE one AS SELECT 7 AS n", "BEGIN")
	conn := s.conn.PgConn()
	conn.Frontend().Send(&pgproto3.Parse{Query: "SELECT n FROM one"})
	conn.Frontend().Send(&pgproto3.Bind{DestinationPortal: "bound"})
	conn.Frontend().Send(&pgproto3.Execute{Portal: "bound", MaxRows: 1})
	conn.Frontend().Send(&pgproto3.Sync{})
	err := conn.Frontend().Flush()
	if err != nil {
		t.Fatal(err)
	}
	for ready := false; !ready; {
		message, err := conn.ReceiveMessage(context.Background())
		if err != nil {
			t.Fatal(err)
		}
		if refusal, ok := message.(*pgproto3.ErrorResponse); ok {
			t.Fatal(pgconn.ErrorResponseToPgError(refusal))
		}
		_, ready = message.(*pgproto3.ReadyForQuery)
	}
	if got := s.must("DELETE FROM one WHERE CURRENT OF bound RETURNING n"); got != "7" {
		t.Errorf("deleted %q, want 7", got)
	}
}

// The genetic optimizer plans joins of many tables, and frees the memory of each attempt.
func TestJoinKeysUnderGeneticOptimizer(t *testing.T) {
	p := withTrades(t)
	sql := "SELECT sum(t0.price) FROM (VALUES (3), (70), (900)) v (n), t t0"
	where := " WHERE t0.id = n"
	for i := 1; i < 13; i++ {
		sql += fmt.Sprintf(", t t%d", i)
		where += fmt.Sprintf(" AND t%d.id = t%d.id + 1", i, i-1)
	}
	p.same(sql + where)
	p.must("SET geqo_threshold = 2")
	p.same(joins...)
}

func TestPartitionsAreJoined(t *testing.T) {
	p := withTrades(t)
	for _, name := range []string{"a", "b"} {
		p.must(fmt.Sprintf(`CREATE TABLE %[1]s (price numeric, id int) PARTITION BY RANGE (id);
			CREATE TABLE %[1]s1 PARTITION OF %[1]s FOR VALUES FROM (0) TO (6000);
			CREATE TABLE %[1]s2 (id int, price numeric);
			ALTER TABLE %[1]s ATTACH PARTITION %[1]s2 FOR VALUES FROM (6000) TO (20000);
			INSERT INTO %[1]s SELECT price, id FROM t;
			CREATE INDEX ON %[1]s (id)`, name))
	}
	p.must("ANALYZE a, b")
	for _, partitionwise := range []string{"on", "off"} {
		p.must("SET enable_partitionwise_join = " + partitionwise)
		p.same("SELECT a, b FROM a JOIN b USING (id) WHERE a.price = 7",
			"SELECT a.id, b.c FROM a LEFT JOIN (SELECT id, 1 AS c FROM b WHERE id % 2 = 0) b USING (id) WHERE a.price = 7",
			"SELECT id FROM a WHERE id IN (SELECT id FROM b WHERE price = 7)",
			"SELECT id FROM a ORDER BY id DESC LIMIT 3", "SELECT min(id), max(id) FROM b")
	}
}

// A sub-select of a plaintext table may be given workers before the planner meets an encrypted table.
func TestScanBesideParallelSubSelect(t *testing.T) {
	p := withTrades(t)
	p.must("CREATE TABLE big USING heap AS SELECT generate_series(1, 5000) AS n",
		"SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0")
	p.same("SELECT id FROM t WHERE id < (SELECT count(*) / 1000 FROM big)",
		"WITH c AS MATERIALIZED (SELECT max(n) AS m FROM big) SELECT id FROM t, c WHERE id = m + 1")
}
