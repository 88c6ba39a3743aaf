package oblivious

import (
	"bytes"
	"reflect"
	"slices"
	"testing"

	"github.com/pgslrq/pgslrq/internal/scheme/codec"
	"github.com/pgslrq/pgslrq/internal/scheme/index"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/rowset"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

func someRows() (rows []table.Row) {
	for i, size := range []int{1, 127, 128, 5, 20000} {
		rows = append(rows, table.Row{ID: table.RowID{byte(i + 1)}, Body: bytes.Repeat([]byte{byte(size)}, size)})
	}
	return rows
}

// Rows are the same in whatever pieces their bytes come.
func FuzzParser(f *testing.F) {
	var data []byte
	for _, r := range someRows() {
		data = appendRow(data, r)
	}
	for _, piece := range []uint8{0, 6, 12, 13, 239} {
		f.Add(data, piece)
	}
	f.Fuzz(func(t *testing.T, data []byte, piece uint8) {
		var whole, pieces parser
		want, wantErr := whole.parse(nil, data)
		var got []table.Row
		var err error
		for chunk := range slices.Chunk(data, 1+int(piece)) {
			if got, err = pieces.parse(got, chunk); err != nil {
				break
			}
		}
		if !reflect.DeepEqual(got, want) || (err == nil) != (wantErr == nil) || err == nil && !bytes.Equal(whole.partial, pieces.partial) {
			t.Errorf("%d rows and %v in pieces, %d and %v whole", len(got), err, len(want), wantErr)
		}
	})
}

func FuzzRecord(f *testing.F) {
	changes := table.Changes{Inserts: rowset.Of(someRows()...), Deletes: rowset.Of(someRows()[:2]...)}
	record, err := marshalRecord(f.Context(), changes)
	o := &overlay{deleted: map[table.RowID]bool{}}
	if err != nil || o.add(record) != nil || !reflect.DeepEqual(o.without(o.inserted), someRows()[2:]) {
		f.Fatal("a record does not read back as it was written")
	}
	f.Add(record)
	f.Fuzz(func(t *testing.T, record []byte) {
		o := &overlay{deleted: map[table.RowID]bool{}}
		if o.add(record) == nil && (len(o.deleted)+len(o.inserted))*idSize > len(record) {
			t.Error("a record gave more rows than it has bytes for")
		}
	})
}

func FuzzDirectory(f *testing.F) {
	blank := func() *Index {
		return &Index{Maps: make([]index.RankMap, 1), stored: layout.BlockIndex{Rows: layout.Blocks{Count: 4, Size: 256}}}
	}
	x := blank()
	x.Maps[0] = index.RankMap{"a", "b"}
	x.Root = &layout.Node{Router: index.Router{Cuts: [...]index.Code{9, index.NoCut, index.NoCut}}, Leaves: []layout.Leaf{{Buckets: 90, Points: 3}, {}}}
	f.Add(x.marshal())
	f.Fuzz(func(t *testing.T, directory []byte) {
		if x := blank(); x.parse(directory) == nil {
			if leaf, first := x.Root.Route(index.Point{index.MaxCode, index.MaxCode}); first+leaf.Buckets > 4*256 || !bytes.HasPrefix(directory, x.marshal()) {
				t.Error("a directory does not read back as it was written")
			}
		}
	})
}

func FuzzHead(f *testing.F) {
	var w codec.Writer
	b := layout.Blocks{ID: layout.NewID(), Count: 3, Size: 1024}
	(&layout.Oblivious{Rows: 5, Build: &layout.Build{Indexes: []layout.BlockIndex{{Rows: b, Directory: b}}}, Log: []layout.Blocks{b}}).Write(&w)
	f.Add([]byte(w))
	f.Fuzz(func(t *testing.T, head []byte) {
		r := codec.NewReader(head)
		var again codec.Writer
		if layout.ReadOblivious(r, 1).Write(&again); r.OK() && !bytes.HasPrefix(head, again) {
			t.Error("a head does not read back as it was written")
		}
	})
}
