//go:build cluster

package deploy

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgslrq/pgslrq/internal/testkit/s3test"
)

var rounds = flag.Int("rounds", 2, "how many times TestCluster kills each kind of server")

// clusterPatience bounds a failover, on a busy machine too.
const clusterPatience = 4 * time.Minute

// A cluster is what scripts/ceph-cluster and scripts/patroni-cluster have started.
type cluster struct {
	*deployment
	t                        *testing.T
	url, cephDir, patroniDir string
}

// kill kills the process whose id is on the first line of a file.
func (c *cluster) kill(path ...string) {
	line, _, _ := strings.Cut(string(readFile(c.t, filepath.Join(path...))), "\n")
	pid, err := strconv.Atoi(line)
	check(c.t, err)
	check(c.t, syscall.Kill(pid, syscall.SIGKILL))
}

func (c *cluster) revive(script, dir string) {
	if out, err := exec.Command("../../scripts/"+script, "revive", dir).CombinedOutput(); err != nil {
		c.t.Fatalf("%s: %v\n%s", script, err, out)
	}
}

// primary returns the number of the member that takes writes.
func (c *cluster) primary() string {
	conn, err := pgx.Connect(c.t.Context(), c.url+"&target_session_attrs=read-write")
	check(c.t, err)
	defer conn.Close(c.t.Context())
	var dir string
	check(c.t, conn.QueryRow(c.t.Context(), `SHOW data_directory`).Scan(&dir))
	return filepath.Base(dir)
}

// A victim is a kind of server. kill returns what brings it back.
type victim struct {
	name string
	kill func(round int) (revive func())
	// alone says that there is no other, so service resumes only with its return.
	alone bool
}

func (c *cluster) victims() []victim {
	ceph := func() { c.revive("ceph-cluster", c.cephDir) }
	return []victim{
		{name: "an OSD", kill: func(round int) func() {
			c.kill(c.cephDir, "run", fmt.Sprintf("osd.%d.pid", round%3))
			return ceph
		}},
		{name: "the gateway", alone: true, kill: func(int) func() {
			c.kill(c.cephDir, "run", "client.rgw.pid")
			return ceph
		}},
		{name: "a DSP", kill: func(round int) func() {
			dsp := c.nodes[round%2*3]
			dsp.kill()
			return func() { start(c.t, dsp) }
		}},
		{name: "the primary", kill: func(int) func() {
			old := c.primary()
			c.kill(c.patroniDir, old+".pid")
			c.kill(c.patroniDir, old, "postmaster.pid")
			return func() {
				if c.primary() == old {
					c.t.Error("there was no failover")
				}
				c.revive("patroni-cluster", c.patroniDir)
			}
		}},
	}
}

// A client works without pause. After an error it finds out what became of its
// write, which checks every row of its tables, and goes on.
type client struct {
	*worker
	done, failures atomic.Int64
}

func (c *client) run(t *testing.T, s session, fence string, stop *atomic.Bool) {
	for !stop.Load() {
		if c.work(s, stop, &c.done); c.err == nil {
			return
		}
		c.failures.Add(1)
		for err := c.err; err != nil; time.Sleep(100 * time.Millisecond) {
			if isWrong(err) || stop.Load() {
				t.Errorf("%s: %v", c.name, err)
				return
			}
			// A commit in doubt may be on its way still. Once a later one is in, it cannot land.
			if err = s.insert(fence, 0, 0); err == nil {
				_, err = c.settle(s)
			}
		}
	}
}

// progress waits until every client has finished two more operations, of which
// the second began after the call, and returns how long that took.
func progress(t *testing.T, clients []*client) time.Duration {
	t.Helper()
	begin, from := time.Now(), make([]int64, len(clients))
	for i, c := range clients {
		from[i] = c.done.Load()
	}
	for i, c := range clients {
		for ; c.done.Load() < from[i]+2; time.Sleep(20 * time.Millisecond) {
			if t.Failed() || time.Since(begin) > clusterPatience {
				t.Fatalf("%s does not go on", c.name)
			}
		}
	}
	return time.Since(begin).Round(100 * time.Millisecond)
}

// TestCluster is make cluster: two replicas of each party, with the objects in
// Ceph and the root under Patroni, and a server killed in turn under mixed work.
func TestCluster(t *testing.T) {
	c := &cluster{t: t, url: os.Getenv("PGSLRQ_TEST_PATRONI"), cephDir: os.Getenv("PGSLRQ_TEST_CEPH_DIR"), patroniDir: os.Getenv("PGSLRQ_TEST_PATRONI_DIR")}
	if c.url == "" || c.cephDir == "" {
		t.Fatal("run this with make cluster")
	}
	check(t, s3test.Use(s3test.CephAddress()))
	// A small cache and a short retention keep reads, moves and sweeps at the bucket.
	c.deployment = deploy(t, layout{replicas: 2, dspFlags: []string{"--store", c.url, "--objects", "s3://store/cluster", "--cache-bytes", "1000000", "--retention", "5s"}})

	fixed := series(bucketRows, 0)
	read := func(w *worker, _ contents) func(session) error {
		lo := w.rng.Int64N(bucketRows)
		if lo%8 == 0 {
			return func(s session) error { return s.expect(fixed, `SELECT * FROM fixed`) }
		}
		return func(s session) error { return s.search("fixed", fixed, lo, lo+50) }
	}
	load := func(w *worker, rows contents) func(session) error {
		clear(rows)
		maps.Copy(rows, series(bucketRows, w.rng.Int64N(1000)))
		return func(s session) error {
			return s.transaction(func() error {
				if err := s.exec(`TRUNCATE bulk`); err != nil {
					return err
				}
				return s.load("bulk", rows)
			})
		}
	}
	clients := []*client{
		{worker: &worker{name: "write", tables: []string{"a", "b"}, next: write, acked: series(2000, 0)}},
		{worker: &worker{name: "second write", tables: []string{"c"}, next: write, acked: series(2000, 1)}},
		{worker: &worker{name: "load", tables: []string{"bulk"}, next: load, acked: contents{}}},
		{worker: &worker{name: "read", next: read}},
	}
	s := c.proxy.connect(t)
	s.create(t, "fixed", fixed)
	s.create(t, "fence", nil)
	for i, w := range clients {
		w.rng = rand.New(rand.NewPCG(*seed, uint64(i)))
		for _, table := range w.tables {
			s.create(t, table, w.acked)
		}
	}
	var (
		stop atomic.Bool
		wg   sync.WaitGroup
	)
	defer wg.Wait()
	defer stop.Store(true)
	for i, w := range clients {
		s := c.nodes[2+i%2*3].connect(t)
		recovers(t, func() error { return s.insert("fence", 0, 0) }) // the second proxy learns of the tables
		wg.Go(func() { w.run(t, s, "fence", &stop) })
	}

	rng := rand.New(rand.NewPCG(*seed, 99))
	for round := range *rounds {
		for _, v := range c.victims() {
			progress(t, clients)
			awaitMoment(rng, c.dsp.relay)
			revive := v.kill(round)
			if v.alone {
				if status, _ := c.dsp.get(t, "/readyz"); status == http.StatusOK {
					t.Errorf("the DSP is ready without %s", v.name)
				}
				time.Sleep(3 * time.Second)
				revive()
				t.Logf("%s killed: all clients went on %v after its return", v.name, progress(t, clients))
			} else {
				t.Logf("%s killed: all clients went on after %v, without it", v.name, progress(t, clients))
				revive()
			}
		}
	}
	progress(t, clients)
	stop.Store(true)
	wg.Wait()
	for _, w := range clients {
		_, err := w.settle(s)
		check(t, err)
		t.Logf("%s: %d done, %d failed", w.name, w.done.Load(), w.failures.Load())
	}
	run(t, "verify", "--dir", c.dir)
	t.Log(run(t, "store", "check", c.url))
}
