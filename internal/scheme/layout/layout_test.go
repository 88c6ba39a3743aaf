package layout

import (
	"bytes"
	"strings"
	"testing"
)

func FuzzManifest(f *testing.F) {
	leaves := func(buckets ...int) *Node {
		n := &Node{}
		for _, b := range buckets {
			n.Leaves = append(n.Leaves, Leaf{ID: NewID(), Buckets: b})
		}
		return n
	}
	root := &Node{Children: []*Node{leaves(2, 6), {Children: []*Node{leaves(4), leaves(2, 2, 2, 8)}}}}
	f.Add((&Manifest{Sizes: Sizes{2, 38, 64}, PublicKey: []byte("key"), Dummy: []byte("dummy"), Root: root}).Marshal())
	f.Fuzz(func(t *testing.T, data []byte) {
		m, sealed, err := ParseManifest(data)
		if err != nil {
			return
		}
		if !bytes.Equal(append(m.Marshal(), sealed...), data) {
			t.Fatal("the manifest does not read back as it was written")
		}
		first := 0
		for _, want := range m.Root.AllLeaves() {
			for _, at := range []int{0, want.Buckets - 1} {
				if leaf, i := m.Root.Locate(first + at); leaf != want || i != at {
					t.Fatalf("bucket %d is not where leaf order puts it", first+at)
				}
			}
			first += want.Buckets
		}
	})
}

func TestALaterFormatIsRefusedByName(t *testing.T) {
	if _, err := Unwrap([]byte{Version + 1, 0}); err == nil || !strings.Contains(err.Error(), "upgrade") {
		t.Error(err)
	}
}
