package deploy

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgslrq/pgslrq/internal/cloud/bundle"
	"github.com/pgslrq/pgslrq/internal/cloud/role"
)

// A deployment is a folder from pgslrq init, and the nodes that run from it.
// dsp, dap and proxy are the first replica of each party.
type deployment struct {
	dir             string
	dsp, dap, proxy *node
	nodes           []*node
}

type layout struct {
	replicas             int  // of each party; 0 means 1
	fullKeys             bool // 2048 bits, which cost several times what 1024 do
	dspFlags, proxyFlags []string
}

// prepare runs init and hands the bundles out, but starts nothing.
func prepare(t *testing.T, l layout) *deployment {
	d := &deployment{dir: filepath.Join(t.TempDir(), "keys")}
	args := []string{"init", "--dir", d.dir}
	if !l.fullKeys {
		args = append(args, "--insecure-1024")
	}
	for range max(l.replicas, 1) {
		dsp, dap := newNode(t, "dsp", l.dspFlags...), newNode(t, "dap")
		d.nodes = append(d.nodes, dsp, dap, newNode(t, "proxy", l.proxyFlags...))
		args = append(args, "--dsp", dsp.addr, "--dap", dap.addr)
	}
	d.dsp, d.dap, d.proxy = d.nodes[0], d.nodes[1], d.nodes[2]
	run(t, args...)
	handOut(t, d.dir, d.nodes...)
	return d
}

func deploy(t *testing.T, l layout) *deployment {
	d := prepare(t, l)
	var clouds, proxies []*node
	for _, n := range d.nodes {
		if n.party == "proxy" {
			proxies = append(proxies, n)
		} else {
			clouds = append(clouds, n)
		}
	}
	start(t, clouds...)
	start(t, proxies...)
	return d
}

// handOut copies to each node its own bundle, and no other.
func handOut(t testing.TB, dir string, nodes ...*node) {
	t.Helper()
	for _, n := range nodes {
		path := bundle.Path(n.dir, role.Role(n.party))
		check(t, os.MkdirAll(filepath.Dir(path), 0o700))
		check(t, os.WriteFile(path, readFile(t, bundle.Path(dir, role.Role(n.party))), 0o600))
	}
}

func readFile(t testing.TB, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	check(t, err)
	return data
}

// redeploy restarts nodes with the bundles now in dir.
func redeploy(t *testing.T, dir string, nodes ...*node) {
	t.Helper()
	for _, n := range nodes {
		n.stop(t)
		handOut(t, dir, n)
		start(t, n)
	}
}

// dsn returns the administrator's URL at a proxy.
func (n *node) dsn(t testing.TB) *url.URL {
	t.Helper()
	u, err := url.Parse(strings.TrimSpace(string(readFile(t, filepath.Join(n.dir, "dsn")))))
	check(t, err)
	u.Host = n.addr
	return u
}

// A session is a connection to a proxy.
type session struct{ *pgx.Conn }

func dial(dsn *url.URL) (session, error) {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	conn, err := pgx.Connect(ctx, dsn.String())
	return session{conn}, err
}

func (n *node) connect(t testing.TB) session {
	t.Helper()
	s, err := dial(n.dsn(t))
	check(t, err)
	t.Cleanup(s.close)
	return s
}

func (s session) close() { s.Close(context.Background()) }

func (s session) exec(sql string, args ...any) error {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	_, err := s.Exec(ctx, sql, args...)
	return err
}

// Every table of these tests is (k bigint, v bigint, note text), indexed on k and v.
// contents maps k to v; note follows from the two.
type contents map[int64]int64

const noteText = "confidential-"

func note(k, v int64) string { return fmt.Sprint(noteText, k, "-", v) }

// series returns n rows from k = 0 up, with values that depend on salt.
func series(n int, salt int64) contents {
	c := make(contents, n)
	for k := range int64(n) {
		c[k] = (k*7919 + salt) % 1000
	}
	return c
}

// between returns the rows with k from lo to hi.
func (c contents) between(lo, hi int64) contents {
	part := maps.Clone(c)
	maps.DeleteFunc(part, func(k, _ int64) bool { return k < lo || k > hi })
	return part
}

func createSQL(table string) string {
	return `CREATE TABLE ` + table + ` (k bigint, v bigint, note text) USING slrq WITH (range_columns = 'k, v')`
}

func (s session) create(t testing.TB, table string, c contents) {
	t.Helper()
	check(t, s.exec(createSQL(table)))
	check(t, s.load(table, c))
}

func (s session) load(table string, c contents) error {
	var text strings.Builder
	for _, k := range slices.Sorted(maps.Keys(c)) {
		fmt.Fprintf(&text, "%d,%d,%s\n", k, c[k], note(k, c[k]))
	}
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	_, err := s.PgConn().CopyFrom(ctx, strings.NewReader(text.String()), `COPY `+table+` FROM STDIN CSV`)
	return err
}

func (s session) insert(table string, k, v int64) error {
	return s.exec(`INSERT INTO `+table+` VALUES ($1, $2, $3)`, k, v, note(k, v))
}

// errWrongRows marks an answer that was wrong, as opposed to one that failed.
type errWrongRows string

func (e errWrongRows) Error() string { return "WRONG ROWS: " + string(e) }

func (s session) query(sql string, args ...any) (contents, error) {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	rows, _ := s.Query(ctx, sql, args...)
	var (
		c    = contents{}
		k, v int64
		text string
	)
	_, err := pgx.ForEachRow(rows, []any{&k, &v, &text}, func() error {
		if _, twice := c[k]; twice || text != note(k, v) {
			return errWrongRows(fmt.Sprintf("row (%d, %d, %q) is damaged or came twice", k, v, text))
		}
		c[k] = v
		return nil
	})
	return c, err
}

func (s session) expect(want contents, sql string, args ...any) error {
	got, err := s.query(sql, args...)
	if err == nil && !maps.Equal(got, want) {
		return errWrongRows(fmt.Sprintf("%s %v gave %d rows that are not the %d expected", sql, args, len(got), len(want)))
	}
	return err
}

// search checks one range of k, through the index.
func (s session) search(table string, all contents, lo, hi int64) error {
	return s.expect(all.between(lo, hi), `SELECT * FROM `+table+` WHERE k BETWEEN $1 AND $2`, lo, hi)
}

// holds checks a whole table, by a scan and through the index.
func (s session) holds(table string, all contents) error {
	if err := s.expect(all, `SELECT * FROM `+table); err != nil {
		return err
	}
	return s.search(table, all, 0, 1<<40)
}

// recovers waits for f to succeed, and lets it fail meanwhile, but never be wrong.
func recovers(t testing.TB, f func() error) {
	t.Helper()
	eventually(t, func() error {
		err := f()
		if isWrong(err) {
			t.Fatal(err)
		}
		return err
	})
}

func isWrong(err error) bool {
	_, wrong := errors.AsType[errWrongRows](err)
	return wrong
}

// sqlState is empty for an error that the proxy did not send.
func sqlState(err error) string {
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok {
		return pgErr.Code
	}
	return ""
}
