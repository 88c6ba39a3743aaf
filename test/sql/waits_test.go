package sql

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"
)

// start sends a statement, and returns when it is waiting for a lock.
func (s *session) start(sql string) {
	s.t.Helper()
	pid := s.must("SELECT pg_backend_pid()")
	s.wire.Frontend.Send(&pgproto3.Query{String: sql})
	if err := s.wire.Frontend.Flush(); err != nil {
		s.t.Fatal(err)
	}
	watcher := open(s.t, product.DSN)
	for range 1000 {
		if watcher.must("SELECT pg_blocking_pids("+pid+")") != "{}" {
			return
		}
		time.Sleep(10 * time.Millisecond)
	}
	s.t.Fatalf("%s does not wait", sql)
}

func TestCopyThatWaitsForAMoveGetsAllRows(t *testing.T) {
	mover, reader := inSchema(t).proxy, open(t, product.DSN)
	mover.must("CREATE TABLE t AS SELECT generate_series(1, 50) AS k")
	for _, method := range []string{"slrq", "slrq_oblivious"} {
		mover.must("BEGIN; ALTER TABLE t SET ACCESS METHOD " + method)
		reader.start("COPY " + schemaOf(t) + ".t TO STDOUT")
		mover.must("COMMIT")
		if lines := reader.play(ready); !slices.Contains(lines, "CommandComplete COPY 50") {
			t.Errorf("after a move to %s, COPY ends in %q", method, lines[max(0, len(lines)-2):])
		}
	}
}

func TestBuildingAnIndexConcurrentlyBlocksNobody(t *testing.T) {
	user, builder, writer := inSchema(t).proxy, open(t, product.DSN), open(t, product.DSN)
	table := schemaOf(t) + ".t"
	user.must("CREATE TABLE t USING slrq WITH (range_columns = 'a') AS SELECT a, -a AS b FROM generate_series(1, 3000) a", "SET lock_timeout = '5s'")
	writer.must("BEGIN; INSERT INTO " + table + " VALUES (0, 7)")
	builder.start("CREATE UNIQUE INDEX CONCURRENTLY by_b ON " + table + " (b)")
	user.must("INSERT INTO t SELECT 0, 8 FROM t WHERE a = 1")
	writer.must("COMMIT")
	builder.play(ready)
	if builder.last.Code != "" {
		t.Fatal(builder.last.Message)
	}
	if got := user.must("SELECT b FROM t WHERE b > 0 ORDER BY b"); got != "7 8" {
		t.Errorf("the rows written meanwhile are %q", got)
	}
	user.fails("23505", "INSERT INTO t VALUES (0, 7)")
	if plan := user.must("EXPLAIN SELECT * FROM t WHERE b = 7"); !strings.Contains(plan, "Index: by_b") {
		t.Errorf("the plan is %s", plan)
	}
}
