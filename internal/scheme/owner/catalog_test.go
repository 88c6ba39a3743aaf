package owner

import "testing"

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
