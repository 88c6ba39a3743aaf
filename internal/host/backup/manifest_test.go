package backup

import (
	"bytes"
	"os"
	"strings"
	"testing"
)

func fixture(t testing.TB) []byte {
	text, err := os.ReadFile("testdata/backup-v1.json")
	if err != nil {
		t.Fatal(err)
	}
	return text
}

func TestManifestFormat(t *testing.T) {
	text := fixture(t)
	if m, err := parseManifest(text); err != nil || m.Seq == 0 || !m.Local || len(m.Files[storeName]) != 64 {
		t.Errorf("version 1 reads as %+v (%v)", m, err)
	}
	for _, c := range []struct{ old, new, want string }{
		{`"pgslrq_backup": 1`, `"pgslrq_backup": 2`, "format version 2"},
		{`"engine": true`, `"engine": false`, "damaged"},
		{`"sum"`, ``, "damaged"},
	} {
		if _, err := parseManifest(bytes.Replace(text, []byte(c.old), []byte(c.new), 1)); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("with %s: %v, want %q", c.new, err, c.want)
		}
	}
}

func FuzzManifest(f *testing.F) {
	f.Add(fixture(f))
	whole, _ := parseManifest(fixture(f))
	f.Fuzz(func(t *testing.T, text []byte) {
		if m, err := parseManifest(text); err == nil && m.sum() != whole.Sum {
			t.Errorf("a changed manifest passes: %+v", m)
		}
	})
}
