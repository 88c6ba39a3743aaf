package slrq_test

import (
	"bytes"
	"compress/gzip"
	"errors"
	"flag"
	"fmt"
	"io"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/pgslrq/pgslrq/dsp"
	"github.com/pgslrq/pgslrq/internal/cloud/store"
	"github.com/pgslrq/pgslrq/internal/sql/stored"
	"github.com/pgslrq/pgslrq/internal/testkit/testcloud"
	"github.com/pgslrq/pgslrq/slrq"
)

var writeFixture = flag.String("write-fixture", "", "write the fixture of a new format version to this folder")

// fixtureRows has a key from each constructor, NULLs, ties and a row in fragments.
func fixtureRows() []slrq.Row {
	var rows []slrq.Row
	for i := range 60 {
		keys := []slrq.Key{slrq.Int(int64(i - 30)), slrq.Float(math.Sinh(float64(i%7 - 3))), slrq.Text(fmt.Sprint("k", i%11)), slrq.Time(time.Unix(int64(i)*1e7, 0))}
		if i%10 == 0 {
			keys[i/10%4] = slrq.Key{}
		}
		rows = append(rows, slrq.Row{Keys: keys, Data: fmt.Appendf(nil, "row %d", i)})
	}
	rows[33].Data = bytes.Repeat([]byte("long"), 60)
	return rows
}

// Each folder in testdata is a store and its keys, as a release wrote them. They
// must open, whole, for ever.
func TestStoresOfEveryFormatOpen(t *testing.T) {
	if *writeFixture != "" {
		newFixture(t, *writeFixture)
	}
	folders, _ := filepath.Glob("testdata/format*")
	if len(folders) == 0 {
		t.Fatal("no fixture")
	}
	for _, folder := range folders {
		c := connect(t, openFixture(t, folder))
		rows := fixtureRows()
		for range 2 {
			must(t, c.Verify(ctx, "fixture"))
			tx := begin(t, c)
			if info, err := tx.Table(ctx, "fixture"); err != nil || string(info.Meta) != "schema" {
				t.Fatalf("%+v, %v", info, err)
			}
			sameRows(t, scan(t, tx, "fixture"), rows)
			for a := range 4 {
				box := make(slrq.Box, 4)
				box[a] = slrq.AtLeast(rows[33].Keys[a])
				got, _ := query(t, tx, "fixture", box)
				sameRows(t, got, filter(rows, box))
			}
			rows = append(rows, rows[33])
			must(t, tx.Insert(ctx, "fixture", rows[33]))
			must(t, tx.Commit(ctx))
		}
		if folder != "testdata/format1" {
			checkFormat2(t, c)
		}
		if folder > "testdata/format2" {
			checkFormat3(t, c)
		}
	}
}

// keyedFixture has what format 2 added: several indexes, a key, and a tree with pages.
var keyedFixture = slrq.TableSpec{Name: "keyed", RangeColumns: 5, BucketSize: 2, LeafSize: 2, Indexes: []slrq.Index{
	{Name: "key", Columns: []int{0, 1, 2, 3}, Also: []int{4}, Unique: true},
}}

// keyedRows has one outlier in each column, and so takes a level of the tree for each.
func keyedRows() (rows []slrq.Row) {
	for i := range 8 {
		keys := []int64{0, 0, 0, 0, int64(i)}
		if i < 4 {
			keys[i] = 1
		}
		rows = append(rows, row("keyed", keys...))
	}
	return rows
}

func writeFormat2(t *testing.T, c *slrq.Client) {
	create(t, c, keyedFixture, keyedRows())
	create(t, c, keyed("two", 5, slrq.Index{Columns: []int{1}}, slrq.Index{Columns: []int{0}}), keyedRows()[:3])
	create(t, c, keyed("bare", 0), []slrq.Row{row("")})
	for i := range int64(70) { // which fill a block of the history
		update(t, c, func(tx *slrq.Tx) error { return tx.Raise(ctx, "bare", "counter", i) })
	}
}

func checkFormat2(t *testing.T, c *slrq.Client) {
	tx := begin(t, c)
	for name, rows := range map[string][]slrq.Row{"keyed": keyedRows(), "two": keyedRows()[:3], "bare": {row("")}} {
		must(t, c.Verify(ctx, name))
		sameRows(t, scan(t, tx, name), rows)
	}
	if info, err := tx.Table(ctx, "bare"); err != nil || info.Counters["counter"] != 69 {
		t.Errorf("%+v, %v", info, err)
	}
	got, stats := query(t, tx, "keyed", slrq.Box{between(0, 1), {}, {}, {}, {}})
	if sameRows(t, got, keyedRows()); !strings.Contains(stats.DAPSaw, "tree depth: 5") {
		t.Errorf("the tree has no page: %s", stats.DAPSaw)
	}
	must(t, tx.Insert(ctx, "keyed", keyedRows()[7]))
	wantDuplicate(t, tx.Commit(ctx), "key", slrq.Int(7))
}

// writeFormat3 makes what only the SQL side can: statistics, and an index that lacks a key.
func writeFormat3(t *testing.T, c *slrq.Client) {
	first := slrq.Index{Name: "first", Columns: []int{0}}
	create(t, c, keyed("grown", 1, first), series(3))
	s, base := storedTable(t, c, "grown")
	spec := keyed("grown", 2, first, slrq.Index{Name: "second", Columns: []int{1}})
	snap, err := s.Commit(ctx, []stored.Change{{ID: base.ID, Base: base, Spec: &spec, KeysOf: func(_ stored.RowID, data []byte, keys []slrq.Key) error {
		keys[1] = slrq.Text(string(data))
		return nil
	}}})
	must(t, err)
	snap.Release()
	must(t, s.PutStatistics(ctx, base.ID, []byte("statistics"), 64))
}

func checkFormat3(t *testing.T, c *slrq.Client) {
	must(t, c.Verify(ctx, "grown"))
	_, grown := storedTable(t, c, "grown")
	if statistics, err := grown.Statistics(ctx); err != nil || string(statistics) != "statistics" {
		t.Errorf("%q, %v", statistics, err)
	}
	for _, box := range []slrq.Box{{between(1, 1), {}}, {{}, slrq.Equal(slrq.Text("row 1"))}} {
		rows, err := grown.Read(ctx, slrq.Search{Boxes: []slrq.Box{box}})
		must(t, err)
		if !rows.Next() || string(rows.Data()) != "row 1" || rows.Next() {
			t.Errorf("index %q does not give the one row: %v", rows.Stats().Index, rows.Err())
		}
		rows.Close()
	}
}

func storedTable(t *testing.T, c *slrq.Client, name string) (*stored.Store, *stored.Table) {
	info, err := begin(t, c).Table(ctx, name)
	must(t, err)
	s := stored.Open(c)
	snap, err := s.Snapshot(ctx)
	must(t, err)
	t.Cleanup(snap.Release)
	table, err := snap.Table(ctx, info.ID)
	must(t, err)
	return s, table
}

// A table of an earlier format gains an index and statistics beside the tree that it has.
func TestATableOfAnEarlierFormatGainsAnIndex(t *testing.T) {
	for _, folder := range []string{"testdata/format1", "testdata/format2"} {
		cfg := openFixture(t, folder)
		s, base := storedTable(t, connect(t, cfg), "fixture")
		spec := keyed("fixture", 5, append(base.Indexes, slrq.Index{Name: "data", Columns: []int{4}})...)
		snap, err := s.Commit(ctx, []stored.Change{{ID: base.ID, Base: base, Spec: &spec, KeysOf: func(_ stored.RowID, data []byte, keys []slrq.Key) error {
			keys[4] = slrq.Text(string(data))
			return nil
		}}})
		must(t, err)
		snap.Release()
		must(t, s.PutStatistics(ctx, base.ID, nil, 64))

		c, rows := connect(t, cfg), fixtureRows()
		must(t, c.Verify(ctx, "fixture"))
		for i, r := range rows {
			rows[i].Keys = append(r.Keys, slrq.Text(string(r.Data)))
		}
		sameRows(t, scan(t, begin(t, c), "fixture"), rows)
	}
}

// A commit to one table leaves another of format 1 as it is, under a root of the newest format.
func TestATableOfFormat1OutlivesItsRoot(t *testing.T) {
	cfg := openFixture(t, "testdata/format1")
	cfg.RootFile = filepath.Join(t.TempDir(), "root")
	must(t, connect(t, cfg).Verify(ctx, "fixture"))
	create(t, connect(t, cfg), keyed("new", 0), nil)
	c := connect(t, cfg)
	must(t, c.Verify(ctx, "fixture"))
	update(t, c, func(tx *slrq.Tx) error { return tx.Raise(ctx, "fixture", "counter", 1) })
	tx := begin(t, connect(t, cfg))
	if info, err := tx.Table(ctx, "fixture"); err != nil || string(info.Meta) != "schema" || info.Counters["counter"] != 1 {
		t.Errorf("%+v, %v", info, err)
	}
	sameRows(t, scan(t, tx, "fixture"), fixtureRows())
}

func openFixture(t *testing.T, folder string) slrq.Config {
	read := func(name string) []byte {
		data, err := os.ReadFile(filepath.Join(folder, name))
		must(t, err)
		return data
	}
	keys, err := slrq.ParseKeys(read("proxy.keys"))
	must(t, err)
	zipped, err := gzip.NewReader(bytes.NewReader(read("store.gz")))
	must(t, err)
	data, err := io.ReadAll(zipped)
	must(t, err)
	path := filepath.Join(t.TempDir(), "store")
	must(t, os.WriteFile(path, data, 0o600))

	cfg := testcloud.Start(t, keys, dsp.Config{Store: path}, read("dap.key"))
	// Where there is a remembered root, it is an early one.
	if mark, err := os.ReadFile(filepath.Join(folder, "root")); err == nil {
		cfg.RootFile = path + ".root"
		must(t, os.WriteFile(cfg.RootFile, mark, 0o600))
	}
	return cfg
}

func newFixture(t *testing.T, folder string) {
	keys, _ := shortKeys()
	must(t, os.MkdirAll(folder, 0o755))
	path := filepath.Join(t.TempDir(), "store")
	addr, stop := testcloud.StartDSP(t, "127.0.0.1:0", dsp.Config{Store: path, DAP: []string{"127.0.0.1:0"}})
	cfg := slrq.Config{Keys: keys, DSP: []string{addr}, DAP: []string{"127.0.0.1:0"}, RootFile: filepath.Join(folder, "root")}
	c := connect(t, cfg)
	create(t, c, slrq.TableSpec{Name: "fixture", RangeColumns: 4, BucketSize: 8, LeafSize: 14, Meta: []byte("schema")}, fixtureRows())
	cfg.RootFile = ""
	writeFormat2(t, connect(t, cfg))
	writeFormat3(t, connect(t, cfg))
	stop()
	saveFixture(t, folder, path)
}

// saveFixture keeps the store at path, less what has been replaced, with its keys.
func saveFixture(t *testing.T, folder, path string) {
	keys, dapKey := shortKeys()
	written, err := store.OpenToRead(ctx, path)
	must(t, err)
	_, err = store.Copy(ctx, written, path+".copy")
	must(t, errors.Join(err, written.Close()))
	data, err := os.ReadFile(path + ".copy")
	must(t, err)
	var zipped bytes.Buffer
	w := gzip.NewWriter(&zipped)
	_, err = w.Write(data)
	must(t, err)
	must(t, w.Close())
	for name, data := range map[string][]byte{"proxy.keys": keys.Marshal(), "dap.key": dapKey, "store.gz": zipped.Bytes()} {
		must(t, os.WriteFile(filepath.Join(folder, name), data, 0o644))
	}
}

func FuzzParseKeys(f *testing.F) {
	keys, dapKey := shortKeys()
	f.Add(keys.Marshal())
	f.Add(dapKey)
	f.Add(keys.Marshal()[:60])
	f.Fuzz(func(t *testing.T, data []byte) {
		parsed, err := slrq.ParseKeys(data)
		if err != nil {
			wantError(t, err, slrq.ErrWrongKey)
		} else if !bytes.Equal(parsed.Marshal(), data) {
			t.Error("the keys do not read back as they were written")
		}
	})
}

// The imports show the trust boundary.
func TestTheCloudsImportNoSecrets(t *testing.T) {
	const module = "github.com/pgslrq/pgslrq/"
	for pkg, banned := range map[string][]string{
		"dsp":  {"internal/crypto/paillier/secret", "internal/scheme/seal", "slrq", "dap"},
		"dap":  {"internal/scheme/seal", "internal/cloud/store", "slrq", "dsp"},
		"slrq": {"internal/cloud/store", "dsp", "dap", "proxy"},
	} {
		deps, err := exec.Command("go", "list", "-deps", module+pkg).Output()
		must(t, err)
		for _, name := range banned {
			if strings.Contains(string(deps), module+name+"\n") {
				t.Errorf("%s imports %s", pkg, name)
			}
		}
	}
}
