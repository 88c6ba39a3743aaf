package deploy

import (
	"fmt"
	"net/http"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
)

// midQuery is fewer bytes than a search of a whole table moves at the DAP,
// and more than its opening does.
const midQuery = 40 << 10

func TestCloudOutage(t *testing.T) {
	t.Parallel()
	d, rows := deploy(t, layout{}), series(1000, 0)
	d.proxy.connect(t).create(t, "t", rows)
	d.proxy.flags = []string{"--cloud-timeout", "2s"}
	redeploy(t, d.dir, d.proxy)
	s := d.proxy.connect(t)
	search := func() error { return s.search("t", rows, 0, 1000) }
	recovers(t, search)

	for _, cloud := range []*node{d.dsp, d.dap} {
		var target string
		faults := []struct {
			name       string
			fail, mend func()
		}{
			{"killed", cloud.kill, func() { start(t, cloud) }},
			{"frozen", func() { cloud.signal(syscall.SIGSTOP) }, func() { cloud.signal(syscall.SIGCONT) }},
			{"cut off", func() { target = cloud.forwardTo(""); cloud.cut() }, func() { cloud.forwardTo(target) }},
		}
		for _, fault := range faults {
			d.dap.after(midQuery, fault.fail)
			for _, when := range []string{"in mid-query", "before the query"} {
				began := time.Now()
				err := search()
				t.Logf("%s %s %s: after %.1fs, %v", cloud.party, fault.name, when, time.Since(began).Seconds(), err)
				// An error from the proxy also shows that it came before the client's patience ended.
				if sqlState(err) != "58000" {
					t.Fatal("want SQLSTATE 58000")
				}
				wantError(t, err, strings.ToUpper(cloud.party)+" at "+cloud.addr)
				if strings.Count(err.Error(), " at 127.") != 1 {
					t.Error("the other cloud is blamed too")
				}
			}
			check(t, s.exec(`SELECT 1`))
			if cloud == d.dap {
				recovers(t, func() error { return s.expect(rows, `SELECT * FROM t`) }) // a scan needs no DAP
			}
			fault.mend()
			recovers(t, search)
		}
	}
}

func TestSIGTERMDrains(t *testing.T) {
	t.Parallel()
	d := deploy(t, layout{})
	rows := series(1000, 0)
	d.proxy.connect(t).create(t, "t", rows)

	for _, n := range d.nodes {
		s := d.proxy.connect(t)
		recovers(t, func() error { return s.search("t", rows, 0, 9) })
		if status, body := n.get(t, "/readyz"); status != http.StatusOK {
			t.Fatalf("the %s's /readyz: %d %s", n.party, status, body)
		}
		// The query stands still at the DAP's relay until the node has begun to drain.
		held, release, done := make(chan bool), make(chan bool), make(chan error, 1)
		d.dap.after(midQuery, func() { held <- true; <-release })
		go func() { done <- s.search("t", rows, 0, 1000) }()
		select {
		case <-held:
		case err := <-done:
			t.Fatalf("the query ended too soon: %v", err)
		}
		n.signal(syscall.SIGTERM)
		n.await(t, "draining")
		status, _ := n.get(t, "/readyz")
		close(release)
		if status != http.StatusServiceUnavailable {
			t.Errorf("the draining %s's /readyz: %d", n.party, status)
		}
		if err := <-done; err != nil {
			t.Errorf("the %s did not finish its query: %v", n.party, err)
		}
		n.wantCleanExit(t)
		if strings.Contains(n.log(), "outlasted") {
			t.Errorf("the %s waited for idle connections", n.party)
		}
		start(t, n)
	}
}

func TestReplicas(t *testing.T) {
	t.Parallel()
	d := deploy(t, layout{replicas: 2, dspFlags: []string{"--store", pgtest.Database(t)}})
	if out := run(t, "status", "--dir", d.dir, "--proxy", d.proxy.addr); strings.Count(out, "ok: ") != 5 {
		t.Fatalf("status:\n%s", out)
	}
	one, rows := d.proxy.connect(t), series(500, 0)
	one.create(t, "t", rows)
	other := d.nodes[5].connect(t)
	recovers(t, func() error { return other.holds("t", rows) })

	for i, replica := range []*node{d.nodes[0], d.nodes[1], d.nodes[3], d.nodes[4]} {
		replica.kill()
		k := int64(1000 + i)
		for _, s := range []session{one, other} {
			if err := s.search("t", rows, 100, 2000); err != nil {
				t.Fatalf("the first query with a %s killed: %v", replica.party, err)
			}
		}
		check(t, other.insert("t", k, 1))
		rows[k] = 1
		check(t, one.search("t", rows, 100, 2000))
		refused(t, "1 of 4 failed", "status", "--dir", d.dir)
		start(t, replica)
	}

	check(t, other.exec(`DROP TABLE t`))
	wantError(t, one.holds("t", rows), "42P01")
	rows = series(10, 5)
	one.create(t, "t", rows)
	d.proxy.kill()
	recovers(t, func() error { return other.holds("t", rows) })
}

func TestLogsAndMetricsHoldNoValue(t *testing.T) {
	t.Parallel()
	const secret = 987654321
	debug := []string{"--log-level", "debug"}
	d := deploy(t, layout{proxyFlags: debug, dspFlags: debug})
	s, rows := d.proxy.connect(t), contents{secret: 1}
	s.create(t, "audited", rows)
	check(t, s.expect(rows, fmt.Sprintf(`SELECT * FROM audited WHERE k = %d AND note LIKE '%s%%'`, secret, noteText)))
	wantError(t, s.exec(`SELECT note::int FROM audited`), noteText)

	for _, n := range []*node{d.proxy, d.dsp, d.dap} {
		_, metrics := n.get(t, "/metrics")
		if !strings.Contains(metrics, "\npgslrq_"+n.party) {
			t.Errorf("the %s has no metric of its own", n.party)
		}
		n.stop(t)
		for _, text := range []string{noteText, fmt.Sprint(secret)} {
			if strings.Contains(n.log()+metrics, text) {
				t.Errorf("the %s shows %q", n.party, text)
			}
		}
		if named := strings.Contains(n.log(), "audited"); named != (n == d.proxy) {
			t.Errorf("the %s's log names the table: %v", n.party, named)
		}
	}
}

// An engine of one's own outlives the proxy, so its backends must not wait for it.
func TestAKilledProxyLeavesNoBackend(t *testing.T) {
	t.Parallel()
	for _, flag := range []string{"--no-feed=false", "--no-feed"} {
		engine, rows := pgtest.Database(t), series(1000, 0)
		d := deploy(t, layout{proxyFlags: []string{"--engine", engine, flag}})
		s := d.proxy.connect(t)
		s.create(t, "t", rows)
		check(t, s.exec(`BEGIN; SET slrq.strategy = index; INSERT INTO t VALUES (-1)`))
		d.dap.after(midQuery, d.proxy.kill)
		err := s.search("t", rows, 0, 1000)
		if err == nil || isWrong(err) {
			t.Fatalf("with %s, the search gave %v", flag, err)
		}
		direct := pgtest.Connect(t, engine)
		eventually(t, func() error {
			var left int
			err := direct.QueryRow(t.Context(), `SELECT count(*) - 1 FROM pg_stat_activity WHERE datname = current_database()`).Scan(&left)
			if err == nil && left > 0 {
				err = fmt.Errorf("with %s, %d backends are left", flag, left)
			}
			return err
		})
		start(t, d.proxy)
		check(t, d.proxy.connect(t).holds("t", rows))
	}
}
