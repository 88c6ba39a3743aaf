package table

import (
	"bytes"
	"hash/maphash"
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

func TestChecksumsCompareIDsDataAndSharedKeys(t *testing.T) {
	seed := maphash.MakeSeed()
	// Each row is an ID, a character of data, and its keys.
	sum := func(rows ...string) checksum {
		c := make(checksum, len(rows[0])-1)
		for _, r := range rows {
			c.add(seed, RowID{r[0]}, bytes.Split([]byte(r[2:]), nil), []byte(r[1:2]))
		}
		return c
	}
	wide := sum("1dab", "2exy")
	if !wide.agrees(sum("2ex", "1da")) {
		t.Error("the same rows with fewer keys differ")
	}
	for name, other := range map[string]checksum{"ID": sum("1da", "3ex"), "data": sum("1ea", "2dx"), "first key": sum("1dx", "2ea"), "last key": sum("1day", "2exb")} {
		if wide.agrees(other) {
			t.Errorf("another %s went unnoticed", name)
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
	f.Add(slices.Concat(make([]byte, 20), []byte{2}, make([]byte, 9), []byte{1}, make([]byte, 21), []byte{1, 7}, make([]byte, 18), []byte{9}))
	f.Fuzz(func(t *testing.T, data []byte) {
		head := &Table{}
		trees, err := head.parse(data)
		if err == nil && !head.Oblivious && (len(trees) != max(1, len(head.Indexes)) || len(trees) > MaxIndexes) {
			t.Error("a head does not name a manifest for each index")
		}
		for i, tree := range trees {
			if tree.keys > head.Keys || tree.keys < head.Stored()[i].KeysNeeded() {
				t.Error("a tree has keys that its table lacks, or lacks those of its index")
			}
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
