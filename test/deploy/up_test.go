package deploy

import (
	"bytes"
	"net/http"
	"net/url"
	"path/filepath"
	"strings"
	"testing"

	"github.com/pgslrq/pgslrq/internal/cloud/bundle"
	"github.com/pgslrq/pgslrq/internal/cloud/role"
)

// newUp returns a node that runs all parties.
func newUp(t *testing.T, flags ...string) *node {
	return newNode(t, "up", append(flags, "--insecure-1024")...)
}

func TestUpHasAMonitor(t *testing.T) {
	t.Parallel()
	up := newUp(t, "--max-searches", "1")
	start(t, up)
	if status, body := up.get(t, "/readyz"); status != http.StatusOK {
		t.Errorf("/readyz: %d %s", status, body)
	}
	s, rows := up.connect(t), series(10, 0)
	s.create(t, "t", rows)
	check(t, s.holds("t", rows))
	_, metrics := up.get(t, "/metrics")
	for _, name := range []string{"pgslrq_proxy_", "pgslrq_dsp_rpc_seconds", "pgslrq_dap_rpcs_active", "pgslrq_certificate_expiry"} {
		if !strings.Contains(metrics, "\n"+name) {
			t.Errorf("no metric %s", name)
		}
	}
	refused(t, "negative", "up", "--dir", t.TempDir(), "--listen", "127.0.0.1:0", "--insecure-1024", "--max-searches", "-1")
}

func TestARefusedStartLeavesARunningFolderAlone(t *testing.T) {
	t.Parallel()
	d := prepare(t, layout{})
	d.dsp.dir, d.proxy.dir = d.dir, d.dir
	files := func(names ...string) (all []byte) {
		for _, r := range []role.Role{role.Proxy, role.DSP, role.DAP} {
			all = append(all, readFile(t, bundle.Path(d.dir, r))...)
		}
		for _, name := range names {
			all = append(all, readFile(t, filepath.Join(d.dir, name))...)
		}
		return all
	}
	try := func(running *node, names ...string) {
		before := files(names...)
		for _, command := range [][]string{{"up", "--insecure-1024"}, {"proxy"}} {
			if running == d.dsp && command[0] == "proxy" {
				continue
			}
			refused(t, "in use", append(command, "--dir", d.dir, "--listen", "127.0.0.1:0")...)
			if !bytes.Equal(files(names...), before) {
				t.Errorf("%s changed the folder of a running %s", command[0], running.party)
			}
		}
	}
	start(t, d.dsp, d.dap)
	try(d.dsp)
	start(t, d.proxy)
	try(d.proxy, "dsn")
	check(t, d.proxy.connect(t).exec(`SELECT 1`))
}

func TestAChangedAdministratorCanGetBackIn(t *testing.T) {
	t.Parallel()
	up := newUp(t)
	start(t, up)
	check(t, up.connect(t).exec(`ALTER ROLE admin PASSWORD 'chosen'`))
	up.stop(t)
	start(t, up)
	dsn := up.dsn(t)
	if _, has := dsn.User.Password(); has || !strings.Contains(up.log(), "--reset-admin") {
		t.Errorf("the file dsn has a stale password (%v), or the log does not say what to do:\n%s", has, up.log())
	}
	dsn.User = url.UserPassword("admin", "chosen")
	s, err := dial(dsn)
	check(t, err)
	s.close()

	up.stop(t)
	up.flags = append(up.flags, "--reset-admin")
	start(t, up)
	check(t, up.connect(t).exec(`CREATE ROLE another SUPERUSER`))
}
