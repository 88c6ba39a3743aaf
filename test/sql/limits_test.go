package sql

import (
	"context"
	"fmt"
	"net"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"
)

// A cloudLink carries the proxy's connections to the clouds. Locking it freezes them.
type cloudLink struct{ sync.RWMutex }

type linkedConn struct {
	net.Conn
	link *cloudLink
}

func (l *cloudLink) dial(ctx context.Context, addr string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", addr)
	if err != nil {
		return nil, err
	}
	return linkedConn{conn, l}, nil
}

func (c linkedConn) Write(data []byte) (int, error) {
	c.link.RLock()
	defer c.link.RUnlock()
	return c.Conn.Write(data)
}

func timed(f func()) time.Duration {
	start := time.Now()
	f()
	return time.Since(start)
}

func TestATimeoutEndsTheWaitForAFrozenDSP(t *testing.T) {
	p := inSchema(t)
	p.must("CREATE TABLE t (k int PRIMARY KEY) USING slrq", "INSERT INTO t VALUES (1)")
	p.proxy.must("SET statement_timeout = '200ms'")
	took := timed(func() {
		link.Lock()
		defer link.Unlock()
		for _, sql := range []string{"TABLE t", "INSERT INTO t VALUES (2)", "UPDATE t SET k = 3 WHERE k = 1"} {
			p.proxy.fails("57014", sql)
		}
	})
	if took > 5*time.Second {
		t.Errorf("three statements took %v to time out", took)
	}
	p.run("RESET statement_timeout", "TABLE t")
}

func TestAHugeRowIsRefusedQuickly(t *testing.T) {
	p := inSchema(t)
	p.must("CREATE TABLE t (v text) USING slrq")
	before := allocated()
	p.proxy.fails("54000", "INSERT INTO t VALUES (repeat(repeat('x', 1024), 200 * 1024))")
	if grown := allocated() - before; grown > 100<<20 {
		t.Errorf("the proxy allocated %d bytes for the row", grown)
	}
	p.run("INSERT INTO t VALUES (repeat(repeat('x', 1024), 4 * 1024))", "SELECT length(v) FROM t")
}

func allocated() uint64 {
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return stats.TotalAlloc
}

func liveHeap() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC() // this one empties the pools
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func TestIdleCursorsHoldLittleMemory(t *testing.T) {
	s := inSchema(t).proxy
	s.must("CREATE TABLE t USING slrq AS SELECT k, repeat(md5(k::text), 30) AS v FROM generate_series(1, 4000) k", "BEGIN")
	before := liveHeap()
	for i := range 100 {
		s.must(fmt.Sprintf("DECLARE c%d CURSOR FOR TABLE t; FETCH c%[1]d", i))
	}
	if grown := liveHeap() - before; grown > 200<<20 {
		t.Errorf("100 cursors on a table of 4 MB hold %d MB", grown>>20)
	}
	if s.must("MOVE 3998 IN c0", "FETCH ALL c0") == "" {
		t.Error("the first cursor has lost its last row")
	}
}

func TestManyTablesDoNotSlowCreateOrLogin(t *testing.T) {
	s := inSchema(t).proxy
	made := 0
	fastest := func(f func()) time.Duration {
		var times []time.Duration
		for range 10 {
			times = append(times, timed(f))
		}
		return slices.Min(times)
	}
	create := func() {
		made++
		s.must(fmt.Sprintf("CREATE TABLE t%d (k int PRIMARY KEY) USING slrq", made))
	}
	login := func() { open(t, product.DSN).wire.Conn.Close() }

	createFew, loginFew := fastest(create), fastest(login)
	s.must("DO $$BEGIN FOR i IN 1..800 LOOP EXECUTE format('CREATE TABLE many%s (k int) USING slrq', i); END LOOP; END$$")
	if many := fastest(create); many > 3*createFew {
		t.Errorf("CREATE TABLE takes %v beside 800 tables, and %v beside a few", many, createFew)
	}
	if many := fastest(login); many > 3*loginFew {
		t.Errorf("a login takes %v with 800 tables, and %v with a few", many, loginFew)
	}
}

// The plan reads the table again for each row of u, while the statement changes it.
func TestAJoinedUpdateChangesEachRowOnce(t *testing.T) {
	p := inSchema(t)
	p.must("CREATE TABLE t USING slrq WITH (range_columns = 'id') AS SELECT id, 0 AS v, repeat('x', 1000) AS pad FROM generate_series(1, 4000) id",
		"CREATE TABLE u AS SELECT generate_series(0, 1) AS k")
	p.proxy.must("SET slrq.strategy = 'index'")
	p.run("SET enable_material = off", "UPDATE t SET v = v + 1 FROM (SELECT k FROM u WHERE k + 0 = k) u WHERE t.id > 0 AND t.id % 2 <= u.k")
	p.proxy.must("RESET slrq.strategy")
	p.run("SELECT v, count(*) FROM t GROUP BY v")
}

func TestForeignKeysAndUpsertsReadInBatches(t *testing.T) {
	p := inSchema(t)
	p.must("CREATE TABLE parent (id int PRIMARY KEY, n int) USING slrq", "INSERT INTO parent SELECT generate_series(1, 3000)",
		"CREATE TABLE kid (id int PRIMARY KEY, parent int REFERENCES parent ON DELETE CASCADE) USING slrq")
	for _, sql := range []string{
		"INSERT INTO kid SELECT i, i FROM generate_series(1, 2000) i",
		"INSERT INTO parent SELECT generate_series(2001, 4000) ON CONFLICT (id) DO UPDATE SET n = 1",
		"DELETE FROM parent WHERE id % 10 = 0",
	} {
		if n := searchesOf(t, func() { p.run(sql) }); n.index+n.fetch+n.scan > 100 {
			t.Errorf("%s\nmakes the reads %+v", sql, n)
		}
	}
	p.run("SELECT count(*), sum(n) FROM parent", "SELECT count(*) FROM kid")
}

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

func TestWritesAreCounted(t *testing.T) {
	p := inSchema(t)
	p.must("CREATE TABLE t (k int PRIMARY KEY) USING slrq")
	p.run("BEGIN", "INSERT INTO t SELECT generate_series(1, 9)", "UPDATE t SET k = -k WHERE k < 4", "DELETE FROM t WHERE k > 7",
		"SELECT n_tup_ins, n_tup_upd, n_tup_del FROM pg_stat_xact_user_tables WHERE relid = 't'::regclass", "COMMIT",
		"SELECT pg_stat_force_next_flush()", "SELECT n_tup_ins, n_live_tup FROM pg_stat_user_tables WHERE relid = 't'::regclass",
		"ANALYZE t", "SELECT reltuples FROM pg_class WHERE oid = 't'::regclass")
}

func TestUsersFunctionsDoNotStopIndexes(t *testing.T) {
	s := inSchema(t).proxy
	s.must("CREATE TABLE t (code text, day date) USING slrq WITH (range_columns = 'code, day')",
		"CREATE FUNCTION text(point) RETURNS text LANGUAGE sql RETURN 'x'", "CREATE FUNCTION to_date(int) RETURNS date LANGUAGE sql RETURN current_date")
	for where, want := range map[string]string{"code = 'a'": "Box: code = 'a'", "day > to_date('2026', 'YYYY')": "Box: day > '2026-01-01'"} {
		if plan := s.must("EXPLAIN SELECT * FROM t WHERE " + where); !strings.Contains(plan, want) {
			t.Errorf("%s: %s", where, plan)
		}
	}
}
