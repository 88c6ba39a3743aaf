package owner

import (
	"testing"

	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/seal"
	"github.com/pgslrq/pgslrq/internal/testkit/tabletest"
)

// FuzzCatalog feeds the decoder what a seal would otherwise have refused.
func FuzzCatalog(f *testing.F) {
	f.Add(append([]byte{0, 0, 0, 1, 0, 0, 0, 1, 't'}, make([]byte, 1200)...), true)
	f.Add(append(append(make([]byte, 1031), 68), make([]byte, 32)...), false)
	f.Fuzz(func(t *testing.T, data []byte, format1 bool) {
		if c := (&Catalog{Seq: 70}); c.parse(data, format1) == nil && len(c.Tables)*36 > len(data) {
			t.Error("more tables than bytes")
		}
	})
}

// A release of format 2 would misread the tables of format 3, so the DSP must not be able
// to pass a root off as one of that format.
func TestARootsFormatIsSealed(t *testing.T) {
	key, _ := tabletest.Keys()
	c, _ := (&Catalog{}).Next(key, nil)
	for format := range byte(layout.Version + 2) {
		root := append([]byte{format}, c.Root[1:]...)
		if _, err := openCatalog(seal.Keyring{key}, c.Seq, root); (err == nil) != (format == layout.Version) {
			t.Errorf("as format %d: %v", format, err)
		}
	}
}
