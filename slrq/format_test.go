package slrq_test

import (
	"bytes"
	"compress/gzip"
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

		c := connect(t, testcloud.Start(t, keys, dsp.Config{Store: path}, read("dap.key")))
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
	}
}

func newFixture(t *testing.T, folder string) {
	keys, dapKey, err := slrq.GenerateKeys(0)
	must(t, err)
	path := filepath.Join(t.TempDir(), "store")
	addr, stop := testcloud.StartDSP(t, "127.0.0.1:0", dsp.Config{Store: path, DAP: []string{"127.0.0.1:0"}})
	c := connect(t, slrq.Config{Keys: keys, DSP: []string{addr}, DAP: []string{"127.0.0.1:0"}})
	create(t, c, slrq.TableSpec{Name: "fixture", RangeColumns: 4, BucketSize: 8, LeafSize: 14, Meta: []byte("schema")}, fixtureRows())
	stop()
	data, err := os.ReadFile(path)
	must(t, err)
	var zipped bytes.Buffer
	w := gzip.NewWriter(&zipped)
	_, err = w.Write(data)
	must(t, err)
	must(t, w.Close())
	must(t, os.MkdirAll(folder, 0o755))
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
		"dsp":  {"internal/crypto/paillier/secret", "internal/scheme/table", "slrq", "dap"},
		"dap":  {"internal/scheme/table", "internal/cloud/store", "slrq", "dsp"},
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
