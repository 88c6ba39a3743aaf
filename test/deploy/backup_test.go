package deploy

import (
	"bytes"
	"fmt"
	"io/fs"
	"maps"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/pgslrq/pgslrq/internal/cloud/bundle"
	"github.com/pgslrq/pgslrq/internal/cloud/role"
	"github.com/pgslrq/pgslrq/internal/sql/engine"
	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
)

var furniture = series(300, 7)

// furnish gives a proxy of any release one of everything that a user would hate to lose.
func furnish(t *testing.T, n *node) {
	t.Helper()
	s := n.connect(t)
	defer s.close()
	check(t, s.exec(`CREATE SCHEMA sales`))
	s.create(t, "sales.secret", furniture)
	for _, sql := range []string{
		`CREATE ROLE readers`, `CREATE ROLE ana LOGIN PASSWORD 'hers' IN ROLE readers`, `ALTER ROLE ana SET search_path = sales, public`,
		`GRANT USAGE ON SCHEMA sales TO readers`, `GRANT SELECT (k) ON sales.secret TO readers`, `COMMENT ON COLUMN sales.secret.v IS 'value'`,
		`CREATE VIEW sales.low AS SELECT k, v, note FROM sales.secret WHERE k <= 9`, `GRANT SELECT ON sales.low TO ana`,
		`CREATE TABLE plain AS SELECT 'ordinary' AS word`,
		`GRANT CREATE ON SCHEMA sales TO ana`, `REVOKE USAGE ON FOREIGN SERVER slrq FROM PUBLIC`,
	} {
		check(t, s.exec(sql))
	}
}

func wantFurniture(t *testing.T, n *node) {
	t.Helper()
	s := n.connect(t)
	defer s.close()
	check(t, s.holds("sales.secret", furniture))
	wantValue(t, s, `SELECT word || col_description('sales.secret'::regclass, 2) FROM plain`, "ordinaryvalue")
	wantValue(t, s, `SELECT string_agg(table_name || range_columns::text, ' ') FROM slrq.tables WHERE table_schema = 'sales'`, "secret{k,v}")

	dsn := n.dsn(t)
	dsn.User = url.UserPassword("ana", "hers")
	ana, err := dial(dsn)
	check(t, err)
	defer ana.close()
	check(t, ana.expect(furniture.between(0, 9), `TABLE low`))
	wantValue(t, ana, `SELECT max(k)::text FROM secret`, "299")
	wantError(t, ana.exec(`SELECT note FROM secret`), "42501")
	wantError(t, ana.exec(`CREATE TABLE mine (k bigint) USING slrq WITH (range_columns = 'k')`), "42501")
}

// furnishMore adds what no earlier release allowed on an encrypted table.
func furnishMore(t *testing.T, n *node) {
	t.Helper()
	s := n.connect(t)
	defer s.close()
	for _, sql := range []string{
		`CREATE FUNCTION fair(int) RETURNS boolean IMMUTABLE RETURN $1 BETWEEN 0 AND 99`,
		`CREATE TABLE clients (id serial PRIMARY KEY, rate int CHECK (fair(rate))) USING slrq WITH (bucket_size = 8)`, `INSERT INTO clients (rate) VALUES (5), (7)`,
		`ALTER TABLE clients ADD since text DEFAULT 'always'`, `ALTER TABLE clients ALTER since DROP DEFAULT`,
		`CREATE TABLE visits (client int REFERENCES clients) USING heap`, `INSERT INTO visits VALUES (1)`,
		`CREATE TABLE bills (client int REFERENCES clients, year int) PARTITION BY LIST (year)`, `CREATE INDEX ON bills (client)`,
		`CREATE TABLE bills_26 PARTITION OF bills FOR VALUES IN (26) USING slrq_oblivious`, `INSERT INTO bills VALUES (2, 26)`, `ALTER TABLE bills RENAME TO invoices`,
		`ALTER TABLE clients ENABLE ROW LEVEL SECURITY`, `CREATE POLICY cheap ON clients USING (rate < 6)`, `GRANT SELECT ON clients TO ana`,
		`CREATE MATERIALIZED VIEW rates USING slrq AS SELECT sum(rate) FROM clients`, `UPDATE clients SET rate = 8 WHERE id = 2`,
	} {
		check(t, s.exec(sql))
	}
}

func wantMoreFurniture(t *testing.T, n *node) {
	t.Helper()
	s := n.connect(t)
	defer s.close()
	wantValue(t, s, `SELECT sum::text FROM rates`, "12")
	check(t, s.exec(`INSERT INTO clients (rate) VALUES (9); INSERT INTO invoices VALUES (1, 26); REFRESH MATERIALIZED VIEW rates`))
	wantValue(t, s, `SELECT sum || ' ' || (SELECT sum(client) FROM invoices) FROM rates`, "22 3")
	wantValue(t, s, `SELECT bool_and(convalidated)::text FROM pg_constraint`, "true")
	wantError(t, s.exec(`DELETE FROM clients WHERE id = 1`), "23503")
	wantError(t, s.exec(`UPDATE clients SET rate = 100`), "23514")
	check(t, s.exec(`SET ROLE ana`))
	wantValue(t, s, `SELECT string_agg(since, ' ') FROM clients`, "always")
}

func value(t *testing.T, s session, sql string) (text string) {
	t.Helper()
	check(t, s.QueryRow(t.Context(), sql).Scan(&text))
	return text
}

func wantValue(t *testing.T, s session, sql, want string) {
	t.Helper()
	if got := value(t, s, sql); got != want {
		t.Errorf("%s: got %s, want %s", sql, got, want)
	}
}

// tree returns the files under dir, but for the locks.
func tree(t *testing.T, dir string) map[string]string {
	files := map[string]string{}
	check(t, filepath.WalkDir(dir, func(path string, d fs.DirEntry, err error) error {
		if err == nil && d.Type().IsRegular() && d.Name() != "lock" {
			files[strings.TrimPrefix(path, dir)] = string(readFile(t, path))
		}
		return err
	}))
	return files
}

// onFifteen is for a node that is backed up: of the versions that the tests install,
// only that one has pg_dump.
func onFifteen(t *testing.T) []string { return on(t, 15) }

func on(t *testing.T, major int) []string {
	return []string{engine.BinEnv + "=" + pgtest.Binaries(t, major).Dir}
}

// scribble writes until it is stopped: in one session both kinds of table in one
// transaction, in another each kind in turn, and in a third the engine alone.
func scribble(t *testing.T, n *node) (stop func()) {
	s := n.connect(t)
	s.create(t, "both_secret", nil)
	s.create(t, "turn_secret", nil)
	check(t, s.exec(`CREATE TABLE both_plain (k bigint); CREATE TABLE turn_plain (k bigint); CREATE TABLE noise (k bigint)`))
	pair := func(s session, name string, k int64) error {
		if err := s.insert(name+"_secret", k, 0); err != nil {
			return err
		}
		return s.exec(`INSERT INTO `+name+`_plain VALUES ($1)`, k)
	}
	var (
		stopped    atomic.Bool
		wg, warmUp sync.WaitGroup
	)
	for _, step := range []func(session, int64) error{
		func(s session, k int64) error { return s.transaction(func() error { return pair(s, "both", k) }) },
		func(s session, k int64) error { return pair(s, "turn", k) },
		func(s session, k int64) error { return s.exec(`INSERT INTO noise SELECT $1 FROM pg_sleep(0.001)`, k) },
	} {
		s := n.connect(t)
		warmUp.Add(1)
		wg.Go(func() {
			for k := int64(0); !stopped.Load(); k++ {
				err := step(s, k)
				if k == 0 {
					warmUp.Done()
				}
				if err != nil {
					t.Errorf("a write beside the backup: %v", err)
					return
				}
			}
		})
	}
	warmUp.Wait()
	stop = func() { stopped.Store(true); wg.Wait() }
	t.Cleanup(stop)
	return stop
}

func wantOneInstant(t *testing.T, n *node) {
	t.Helper()
	s := n.connect(t)
	const lead = `SELECT ((SELECT count(*) FROM %s_secret) - (SELECT nullif(count(*), 0) FROM %[1]s_plain))::text`
	wantValue(t, s, fmt.Sprintf(lead, "both"), "0")
	if got := value(t, s, fmt.Sprintf(lead, "turn")); got != "0" && got != "1" {
		t.Errorf("the store is %s commits ahead of the engine", got)
	}
}

func TestBackupOfUp(t *testing.T) {
	t.Parallel()
	up, saved := newUp(t), filepath.Join(t.TempDir(), "it's monday")
	up.env = onFifteen(t)
	start(t, up)
	furnish(t, up)
	furnishMore(t, up)
	stop := scribble(t, up)
	said := run(t, "backup", "--dir", up.dir, saved)
	stop()
	set := loadSet(t, up.dir)
	if !strings.Contains(said, "holds no keys") || !strings.Contains(said, set.DAP.Secrets[0].ID) {
		t.Errorf("it does not say which keys a restore needs:\n%s", said)
	}
	refused(t, "there already", "backup", "--dir", up.dir, saved)

	files := tree(t, saved)
	script, err := exec.Command(pgtest.Program(t, "pg_restore"), "-f-", filepath.Join(saved, "engine/0.dump")).Output()
	if files["the archive, unpacked"] = string(script); err != nil || !bytes.Contains(script, []byte("ordinary")) {
		t.Fatalf("the archive cannot be searched: %v", err)
	}
	password, _ := up.dsn(t).User.Password()
	for name, content := range files {
		for _, secret := range []string{noteText, password, "PRIVATE KEY", string(set.Proxy.Keys)} {
			if strings.Contains(content, secret) {
				t.Errorf("%s holds %.12q", name, secret)
			}
		}
	}

	// It comes back on a later version, beside the original.
	twin := newUp(t)
	twin.env = on(t, 18)
	restore := []string{"restore", "--dir", twin.dir, saved, "--keys", up.dir}
	refused(t, "in use", "restore", "--dir", up.dir, saved)
	refused(t, "--keys", restore[:4]...)
	refused(t, "wrong or missing key", append(restore[:4:4], "--keys", prepare(t, layout{}).dir)...)
	for _, name := range []string{"store.db", "engine/0.dump", "engine/cluster.json", "backup.json"} {
		path := filepath.Join(saved, name)
		bad := readFile(t, path)
		bad[len(bad)/2] ^= 1
		check(t, os.WriteFile(path, bad, 0o600))
		refused(t, "damaged", restore...)
		check(t, os.Remove(path))
		refused(t, name, "restore", "--check", saved)
		check(t, os.WriteFile(path, []byte(files["/"+name]), 0o600))
	}
	if left := tree(t, twin.dir); len(left) > 0 {
		t.Errorf("the refused restores left %d files", len(left))
	}
	spawnWith(t, binary, twin.env, restore...).wantCleanExit(t)
	refused(t, "does not overwrite", restore...)
	start(t, twin)
	wantFurniture(t, twin)
	wantMoreFurniture(t, twin)
	wantOneInstant(t, twin)
	if again, _ := twin.dsn(t).User.Password(); again != password {
		t.Error("the administrator's password has changed")
	}
	check(t, twin.connect(t).insert("both_secret", -1, 0))
	run(t, "verify", "--dir", twin.dir)
}

// The folder is as an earlier release left it, and must stay so.
func TestBackupOfAStoppedFolderWithItsKeys(t *testing.T) { forEachRelease(t, backupOfAStoppedFolder) }

func backupOfAStoppedFolder(t *testing.T, format int) {
	up, saved := newUp(t), filepath.Join(t.TempDir(), "backup")
	up.dir = releasedFolder(t, format)
	before := tree(t, up.dir)
	if said := run(t, "backup", "--dir", up.dir, "--with-keys", saved); !strings.Contains(said, "It holds the keys") {
		t.Errorf("no warning:\n%s", said)
	}
	if !maps.Equal(tree(t, up.dir), before) {
		t.Error("the backup changed the folder")
	}
	up.dir = t.TempDir()
	run(t, "restore", "--dir", up.dir, saved)
	start(t, up)
	wantFurniture(t, up)
}

// The release of format 2 was the first to make backups. They have no registry.
func TestRestoreOfAReleasedBackup(t *testing.T) {
	t.Parallel()
	d, saved := prepare(t, layout{}), filepath.Join(t.TempDir(), "backup")
	d.proxy.env, d.proxy.program = onFifteen(t), released(t, 2)
	start(t, d.nodes...)
	furnish(t, d.proxy)
	check(t, d.proxy.connect(t).exec(`CREATE TABLE tickets (id serial PRIMARY KEY, state varchar CHECK (state IN ('new', 'done'))) USING slrq`))
	check(t, d.proxy.connect(t).exec(`INSERT INTO tickets (state) VALUES ('new')`))
	spawnWith(t, d.proxy.program, d.proxy.env, "backup", "--dir", d.proxy.dir, saved).wantCleanExit(t)
	d.proxy.stop(t)

	check(t, os.RemoveAll(filepath.Join(d.proxy.dir, "proxy", "engine")))
	spawnWith(t, binary, d.proxy.env, "restore", "--dir", d.proxy.dir, "--keep-store", saved).wantCleanExit(t)
	// Until the tables are matched with the DSP's, they have no rows.
	target := d.dsp.forwardTo("")
	refused(t, "needs the DSP", "proxy", "--dir", d.proxy.dir, "--listen", "127.0.0.1:0")
	d.dsp.forwardTo(target)
	d.proxy.program = binary
	start(t, d.proxy)
	wantFurniture(t, d.proxy)
	wantValue(t, d.proxy.connect(t), `INSERT INTO tickets (state) VALUES ('done') RETURNING id::text`, "2")
}

func TestBackupOfADeployment(t *testing.T) {
	t.Parallel()
	d, saved := prepare(t, layout{}), filepath.Join(t.TempDir(), "backup")
	d.proxy.env = onFifteen(t)
	start(t, d.nodes...)
	run(t, "backup", "--dir", d.proxy.dir, "--store-only", saved+"-of-nothing")
	furnish(t, d.proxy)
	stop := scribble(t, d.proxy)
	run(t, "backup", "--dir", d.proxy.dir, saved)
	stop()
	check(t, d.proxy.connect(t).exec(`DELETE FROM sales.secret`))

	// The proxy's folder keeps its bundle, and its memory of a later root.
	d.proxy.stop(t)
	check(t, os.RemoveAll(filepath.Join(d.proxy.dir, "proxy", "engine")))
	refused(t, "already holds data", "restore", "--dir", d.proxy.dir, saved)
	d.dsp.stop(t)
	refused(t, "start it", "restore", "--dir", d.proxy.dir, saved)
	check(t, os.Remove(bundle.StorePath(bundle.Path(d.dsp.dir, role.DSP))))
	start(t, d.dsp)
	run(t, "restore", "--dir", d.proxy.dir, saved+"-of-nothing")
	run(t, "restore", "--dir", d.proxy.dir, saved)
	start(t, d.proxy)
	wantFurniture(t, d.proxy)
	wantOneInstant(t, d.proxy)

	// Now only the proxy's machine is lost, and its successor has an engine of its own.
	check(t, d.proxy.connect(t).insert("both_secret", -1, 0))
	check(t, d.proxy.connect(t).exec(`ALTER TABLE sales.secret RENAME TO renamed`))
	d.proxy.stop(t)
	outside, err := engine.Start(t.Context(), engine.Config{Dir: t.TempDir(), Bin: pgtest.Binaries(t, 15), NoSync: true})
	check(t, err)
	t.Cleanup(outside.Close)
	d.proxy.dir, d.proxy.flags = t.TempDir(), []string{"--engine", outside.URL()}
	handOut(t, d.dir, d.proxy)
	restore := append([]string{"restore", "--dir", d.proxy.dir, "--keep-store", saved}, d.proxy.flags...)
	run(t, restore...)
	refused(t, "already holds", restore...)
	start(t, d.proxy)
	check(t, d.proxy.connect(t).exec(`ALTER TABLE sales.renamed RENAME TO secret`))
	wantFurniture(t, d.proxy)
	check(t, d.proxy.connect(t).expect(contents{-1: 0}, `SELECT * FROM both_secret WHERE k < 0`))
	refused(t, "--engine", "backup", "--dir", d.proxy.dir, saved+"-2")
	run(t, append([]string{"backup", "--dir", d.proxy.dir, saved + "-2"}, d.proxy.flags...)...)
	d.proxy.stop(t)
}
