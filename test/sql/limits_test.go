package sql

import (
	"context"
	"fmt"
	"net"
	"runtime"
	"slices"
	"sync"
	"testing"
	"time"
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
	const allowed = (256 + 100) << 20 // the default of --memory-bytes, and a megabyte for each cursor
	if grown := liveHeap() - before; grown > allowed {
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
