package table

import (
	"slices"
	"strings"
	"testing"

	"github.com/pgslrq/pgslrq/internal/scheme/index"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/protocol"
	"github.com/pgslrq/pgslrq/internal/scheme/rowset"
)

// twoLeaves is a version with no keys: enough for the code behind the seals.
func twoLeaves() *Version {
	root := &layout.Node{
		Router: index.Router{Cuts: [...]index.Code{100, index.NoCut, index.NoCut}},
		Leaves: []layout.Leaf{{ID: layout.ID{1}, Buckets: 2}, {ID: layout.ID{2}, Buckets: 2}},
	}
	return &Version{Shape: protocol.Shape{Sizes: layout.Sizes{Dims: 1, BucketSize: 2, CellSize: 64}}, Root: root.Tally()}
}

// These faults would be the owner's own, and so would be sealed like anything else.
func TestVerifyCatchesABrokenIndex(t *testing.T) {
	for says, spoil := range map[string]func(*openLeaf){
		"":            func(*openLeaf) {},
		"error bound": func(l *openLeaf) { l.Model.Err-- },
		"monotone":    func(l *openLeaf) { l.Model.W[0][0] = -1 },
		"elsewhere":   func(l *openLeaf) { l.Buckets[1][0].Point[0] = 100 },
		"twice":       func(l *openLeaf) { l.fragments[1].ID = l.fragments[0].ID },
	} {
		v := twoLeaves()
		l := &openLeaf{at: v.Root.Leaves[0], Leaf: index.Leaf{Model: index.Model{Err: 1}, Buckets: [][]index.Entry{{{Point: index.Point{5}}}, {{Point: index.Point{99}, Ref: 1}}}}}
		l.fragments = []fragment{{Row: Row{ID: RowID{1}}}, {Row: Row{ID: RowID{2}}}}
		spoil(l)
		if err := v.verifyLeaf(l); (err == nil) != (says == "") || err != nil && !strings.Contains(err.Error(), says) {
			t.Errorf("%q: got %v", says, err)
		}
	}
}

// FuzzRecords feeds each decoder what a seal would otherwise have refused.
func FuzzRecords(f *testing.F) {
	cell := make([]byte, 48)
	putCell(cell, fragment{Row: Row{ID: RowID{1}, Body: rowset.AppendKey(nil, "key")}})
	f.Add(cell)
	f.Add(make([]byte, 64))
	f.Add([]byte("\x00\x00\x00\x02\x01a\x01b"))
	f.Add(slices.Concat(make([]byte, TextPadding+16), []byte{0, 0, 0, 8}, make([]byte, 36), []byte{0, 0, 0, 9, 1, 0, 0, 0, 1, 0, 0, 0}, make([]byte, 8)))
	f.Fuzz(func(t *testing.T, data []byte) {
		head := &Table{}
		if manifests, err := head.parse(data); err == nil && (len(manifests) != max(1, len(head.Indexes)) || len(manifests) > MaxIndexes) {
			t.Error("a head does not name a manifest for each index")
		}
		if maps, err := parseRanks(data, 1); err == nil && maps[0].Code(string(data)) <= index.Null {
			t.Error("a value has a reserved code")
		}
		v := twoLeaves()
		if _, _, err := v.parseSealed(data); err == nil {
			if leaf, _ := v.Root.Route(index.Point{index.MaxCode}); leaf != v.Root.Leaves[1] {
				t.Error("the greatest point is not in the last leaf")
			}
		}
		reader := twoLeaves().NewReader()
		for ; len(data) >= len(cell); data = data[len(cell):] {
			_, rows, _ := reader.join(nil, data[:len(cell)])
			for _, r := range rows {
				if _, ok := r.Data(1); !ok {
					t.Error("a malformed row was returned")
				}
			}
		}
	})
}
