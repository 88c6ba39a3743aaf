package proxy_test

import (
	"context"
	"encoding/binary"
	"errors"
	"flag"
	"log/slog"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
	"github.com/pgslrq/pgslrq/proxy"
)

var (
	damages    = flag.Int("damages", 500, "how many damaged replies the extension is given")
	damageSeed = flag.Uint64("damage-seed", 1, "seed of the damage")
)

// A damager spoils one of the proxy's replies to the extension.
type damager struct {
	mu        sync.Mutex
	rng       *rand.Rand
	countdown int // replies until the damaged one; negative when disarmed
	done      int
}

func (d *damager) arm(countdown int) (done int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.countdown = countdown
	return d.done
}

func (d *damager) pass(reply []byte) []byte {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.countdown--
	if d.countdown != -1 {
		return reply
	}
	d.done++
	const headerSize = 5
	reply = slices.Clone(reply)
	at := headerSize + d.rng.IntN(len(reply)-headerSize+1)
	word := binary.BigEndian.AppendUint32(nil, []uint32{0, 1, 255, 1 << 16, 1<<31 - 1, 1 << 31, 1<<32 - 1}[d.rng.IntN(7)])
	switch d.rng.IntN(8) {
	case 0:
		reply = reply[:at]
	case 1:
		reply = slices.Insert(reply, at, word...)
	case 2:
		reply[0] = byte(d.rng.Uint32())
	case 3, 4:
		copy(reply[at:], word)
	default:
		copy(reply[at:], []byte{byte(d.rng.Uint32())})
	}
	binary.BigEndian.PutUint32(reply[1:], uint32(len(reply)-headerSize))
	return reply
}

// A damagedConn relies on the proxy writing each reply whole.
type damagedConn struct {
	net.Conn
	*damager
}

func (c damagedConn) Write(reply []byte) (int, error) {
	_, err := c.Conn.Write(c.pass(reply))
	return len(reply), err
}

// This fuzzes the extension's decoders. A damaged reply may fail its statement or give
// other values, but must not crash or hang the backend.
func TestDamagedRepliesDoNotCrashTheBackend(t *testing.T) {
	d := &damager{rng: rand.New(rand.NewPCG(*damageSeed, 0)), countdown: -1}
	cfg := proxy.Config{Engine: pgtest.Start(t).URL, Logger: slog.New(slog.DiscardHandler)}
	p := startProxyWith(t, startClouds(t), cfg, func(s *proxy.Server) {
		s.WrapBackends(func(conn net.Conn) net.Conn { return damagedConn{conn, d} })
	})
	conn := pgtest.Connect(t, p.url)
	succeeds(t, conn, `CREATE TYPE mood AS ENUM ('sad', 'ok');
		CREATE TYPE span AS RANGE (subtype = float8);
		CREATE TYPE pair AS (m mood, s span, more span_multirange);
		CREATE TABLE t (id int PRIMARY KEY, n numeric, s text, at timestamptz, tags text[] UNIQUE, p pair, spot point)
			USING slrq WITH (range_columns = 'n');
		INSERT INTO t SELECT i, i / 3.0, 'row ' || i, now(), ARRAY['a', i::text], ('ok', '[1,2)', '{[3,4)}')::pair, point(i, i)
			FROM generate_series(1, 20) i;
		ANALYZE t`)
	succeeds(t, conn, "SET statement_timeout = '1s'")
	statements := []string{
		"SELECT * FROM t WHERE id < 3",
		"SELECT count(*) FROM t",
		"SELECT ctid, xmin, p FROM t ORDER BY n DESC LIMIT 2",
		"DECLARE c SCROLL CURSOR FOR SELECT * FROM t; FETCH LAST FROM c; FETCH BACKWARD 3 FROM c",
		"EXPLAIN (ANALYZE, FORMAT JSON) SELECT a.s FROM t a JOIN t b USING (id) WHERE a.n < 1",
		"EXPLAIN SELECT * FROM t WHERE n = 1",
		"ANALYZE t; SELECT id FROM t WHERE n > 2 AND s = 'row 9'",
		"INSERT INTO t (id, tags) VALUES (1, '{}') ON CONFLICT (id) DO UPDATE SET s = 'again' RETURNING *",
		"INSERT INTO t (id) VALUES (2)",
		"UPDATE t SET id = id + 100 WHERE id = 4; DELETE FROM t WHERE id = 5 RETURNING *",
		"CREATE UNIQUE INDEX ON t (lower(s))",
		"SELECT * FROM slrq.tables",
	}
	choices := rand.New(rand.NewPCG(*damageSeed, 1))
	failures := 0
	for done := 0; done < *damages; {
		sql := statements[choices.IntN(len(statements))]
		d.arm(choices.IntN(7))
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		_, err := conn.Exec(ctx, "BEGIN; "+sql)
		cancel()
		done = d.arm(-1)
		if conn.IsClosed() {
			t.Fatalf("damage %d of seed %d ended the session in %s: %v", done, *damageSeed, sql, err)
		}
		if refusal, refused := errors.AsType[*pgconn.PgError](err); refused && refusal.Code != "23505" {
			failures++
		}
		succeeds(t, conn, "ROLLBACK")
	}
	if failures == 0 {
		t.Error("no damage was noticed")
	}
	expect(t, conn, "SELECT count(*), sum(id) FROM t", "[20 210] SELECT 1")
}
