package table

// A table's head is its key's ID, and then, sealed and padded, its schema, label and
// counters, and the ID of each index's manifest; or in their place, the
// objects of an oblivious table. Format 3 goes on with the number of keys that each
// index lacks, and the ID and size of the statistics. There format 2 has its padding,
// whose zeros mean that no key is lacking and that there are no statistics.

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/pgslrq/pgslrq/internal/scheme/codec"
	"github.com/pgslrq/pgslrq/internal/scheme/index"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/protocol"
	"github.com/pgslrq/pgslrq/internal/scheme/rowset"
	"github.com/pgslrq/pgslrq/internal/scheme/seal"
)

const (
	// MaxKeys is the most keys in a row.
	MaxKeys = rowset.MaxKeys
	// TextPadding is what the length of names and schemas is rounded up to.
	TextPadding = 1024
	// MaxIndexes is the most indexes of a table.
	MaxIndexes = 64
	// leafBuckets is the default leaf size, in buckets. For two range columns it
	// makes m = 304, where the paper has 300.
	leafBuckets = 8
)

// An Index says which keys an SLS-index is over. The first index.MaxDims are its axes.
type Index struct {
	Name    string
	Columns []int
	Unique  bool
	// Also are further keys that count for Unique, and are no axes.
	Also []int
}

// A Schema is what a table's rows and indexes are like.
type Schema struct {
	Keys int
	// Indexes is nil for one index over all the keys.
	Indexes   []Index
	Oblivious bool
	// The paper's b and m. Zero stands for each index's default.
	BucketSize, LeafSize int
}

// Stored returns the indexes that hold the rows. A table that has none gets one
// without columns.
func (s Schema) Stored() []Index {
	if len(s.Indexes) > 0 {
		return s.Indexes
	}
	var only Index
	for i := 0; i < s.Keys && s.Indexes == nil; i++ {
		only.Columns = append(only.Columns, i)
	}
	return []Index{only}
}

// Params returns the sizes that shape one of the schema's indexes under a key.
func (s Schema) Params(key *Key, x Index) index.Params {
	p := index.Params{Dims: x.dims(), BucketSize: s.BucketSize}
	if p.BucketSize == 0 {
		if p.BucketSize = protocol.BucketSizeFor(key.Public, p.Dims); s.LeafSize >= 2 {
			p.BucketSize = min(p.BucketSize, s.LeafSize)
		}
	}
	p.LeafSize = cmp.Or(s.LeafSize, leafBuckets*p.BucketSize)
	return p
}

// Equal reports whether two indexes have the same name and definition.
func (x Index) Equal(other Index) bool {
	return x.Name == other.Name && x.Unique == other.Unique && slices.Equal(x.Columns, other.Columns) && slices.Equal(x.Also, other.Also)
}

// Uses reports whether the index depends on one of a row's keys.
func (x Index) Uses(key int) bool {
	return slices.Contains(x.Columns, key) || slices.Contains(x.Also, key)
}

// KeysNeeded returns the fewest keys that a row of the index can have.
func (x Index) KeysNeeded() (keys int) {
	for column := range x.compared {
		keys = max(keys, column+1)
	}
	return keys
}

func (x Index) dims() int { return max(1, min(len(x.Columns), index.MaxDims)) }

// A Label is what a table carries for its user.
type Label struct {
	Meta []byte
	// Generation counts the commits that changed the table. A rebuild does not.
	Generation int64
}

// A Table is a table at one commit, without its leaves. It does not change.
type Table struct {
	ID, Version layout.ID
	Key         *Key
	Schema
	Label
	// Reshapes counts the changes of its Schema.
	Reshapes int64
	Counters map[string]int64
	// Trees has a version of each of the Schema's Stored indexes. Each has all the rows,
	// but one that was built before the table gained keys lacks those keys.
	Trees []*Version
	// Blocks takes their place if the Schema is Oblivious.
	Blocks *layout.Oblivious
	// Statistics may be nil. They are sealed under Key.
	Statistics *Statistics

	size int // of the stored head, which format 1 lacks
}

// An Entry is a table in the catalog.
type Entry struct {
	Name        string
	ID, Version layout.ID
	// Format1 says that Version names the manifest of its one index, and not a head.
	Format1 bool
}

// Entry returns t's entry in a catalog.
func (t *Table) Entry(name string) Entry {
	return Entry{Name: name, ID: t.ID, Version: t.Version, Format1: t.size == 0}
}

// Rows returns the number of rows.
func (t *Table) Rows() int64 {
	if t.Blocks != nil {
		return t.Blocks.Rows
	}
	return t.Trees[0].Rows
}

// Widest returns the first of the trees whose rows have the most keys. That includes
// every key that any index uses.
func (t *Table) Widest() *Version {
	return slices.MaxFunc(t.Trees, func(a, b *Version) int { return a.Keys - b.Keys })
}

// StoredKeys returns how many of the table's keys can be read back from the store.
func (t *Table) StoredKeys() int {
	if t.Oblivious {
		return t.Keys
	}
	return t.Widest().Keys
}

// TreeOf returns the tree of an index, or nil if the table has no such index.
func (t *Table) TreeOf(x Index) *Version {
	for _, v := range t.Trees {
		if v.Index.Equal(x) {
			return v
		}
	}
	return nil
}

// IndexSize returns the bytes of one of t's indexes at the DSP.
func (t *Table) IndexSize(i int) int64 {
	if t.Blocks != nil {
		return t.Blocks.Build.Indexes[i].Bytes()
	}
	return t.Trees[i].Size()
}

// Size returns t's bytes at the DSP, and how many of those are not the cells of one
// copy of its rows.
func (t *Table) Size() (total, overhead int64) {
	total = int64(t.size)
	if t.Statistics != nil {
		total += t.Statistics.storedSize()
	}
	if t.Blocks != nil {
		total += t.Blocks.Bytes()
		return total, total - t.Blocks.Build.Indexes[0].Rows.Bytes() - t.Blocks.LogBytes()
	}
	for _, v := range t.Trees {
		total += v.Size()
	}
	return total, total - int64(t.Trees[0].Root.Points)*int64(t.Trees[0].CellSize)
}

// Drifted reports whether some index should be built anew, or the log is full.
func (t *Table) Drifted() bool {
	return t.Blocks != nil && t.Blocks.LogBytes() >= t.Blocks.Capacity() || slices.ContainsFunc(t.Trees, (*Version).Drifted)
}

// SameBuild reports whether t and other come from one build.
func (t *Table) SameBuild(other *Table) bool {
	if t.Blocks != nil || other.Blocks != nil {
		return t.Blocks != nil && other.Blocks != nil && t.Blocks.Build.Same(other.Blocks.Build)
	}
	return t.Trees[0].ranks.id == other.Trees[0].ranks.id
}

// WorthRebuilding reports whether a write of n rows should build t afresh.
func (t *Table) WorthRebuilding(n int64) bool {
	return slices.ContainsFunc(t.Trees, func(v *Version) bool { return v.worthRebuilding(n) })
}

func (t *Table) marshal() []byte {
	var w codec.Writer
	w.Bytes(t.Meta)
	w.Int64(t.Generation)
	w.Int64(t.Reshapes)
	w.Byte(t.Keys)
	w.Bool(t.Oblivious)
	w.Int(t.BucketSize)
	w.Int(t.LeafSize)
	w.Bool(t.Indexes != nil)
	w.Byte(len(t.Indexes))
	for _, x := range t.Indexes {
		w.Bytes([]byte(x.Name))
		w.Bool(x.Unique)
		for _, columns := range [][]int{x.Columns, x.Also} {
			w.Byte(len(columns))
			for _, column := range columns {
				w.Byte(column)
			}
		}
	}
	w.Int(len(t.Counters))
	for _, name := range slices.Sorted(maps.Keys(t.Counters)) {
		w.Bytes([]byte(name))
		w.Int64(t.Counters[name])
	}
	for _, v := range t.Trees {
		w.Raw(v.ID[:])
	}
	if t.Blocks != nil {
		t.Blocks.Write(&w)
	}
	for _, v := range t.Trees {
		w.Byte(t.Keys - v.Keys)
	}
	t.Statistics.writeEntry(&w)
	w.PadTo(TextPadding)
	id := t.Key.Public.ID()
	return layout.Wrap(id[:], t.Key.Sealer(seal.ForHead, t.ID, t.Version).Seal(nil, 0, w, nil))
}

// A treeEntry is what a head says of one tree.
type treeEntry struct {
	manifest layout.ID
	keys     int
}

// parse reads a head's plaintext, and returns the entries of its trees.
func (t *Table) parse(plaintext []byte) (trees []treeEntry, _ error) {
	r := codec.NewReader(plaintext)
	t.Meta, t.Generation, t.Reshapes = r.Bytes(), r.Int64(), r.Int64()
	t.Keys, t.Oblivious, t.BucketSize, t.LeafSize = r.Byte(), r.Bool(), r.Int(), r.Int()
	if r.Bool() {
		t.Indexes = []Index{}
	}
	columns := func() (list []int) {
		for _, column := range r.Raw(r.Byte()) {
			r.Require(int(column) < t.Keys)
			list = append(list, int(column))
		}
		return list
	}
	for n := r.Byte(); n > 0 && r.OK(); n-- {
		t.Indexes = append(t.Indexes, Index{Name: string(r.Bytes()), Unique: r.Bool(), Columns: columns(), Also: columns()})
	}
	t.Counters = map[string]int64{}
	for n := r.Int(); n > 0 && r.OK(); n-- {
		name := string(r.Bytes())
		t.Counters[name] = r.Int64()
	}
	if t.Oblivious {
		t.Blocks = layout.ReadOblivious(r, len(t.Stored()))
	}
	for i := 0; i < len(t.Stored()) && !t.Oblivious; i++ {
		trees = append(trees, treeEntry{manifest: r.ID()})
	}
	// The padding of format 2 may be shorter than the fields that format 3 added.
	added := codec.NewReader(slices.Concat(r.Rest(), make([]byte, TextPadding)))
	for i := range trees {
		trees[i].keys = t.Keys - added.Byte()
		added.Require(trees[i].keys >= t.Stored()[i].KeysNeeded())
	}
	t.Statistics = readStatisticsEntry(added, t.Key)
	if !r.OK() || !added.OK() || t.Keys > MaxKeys || len(t.Indexes) > MaxIndexes {
		return nil, corrupt("malformed head of a table")
	}
	return trees, nil
}

// Open reads the table that a catalog entry names. Of known, which is nil or another
// version of it, it takes over all that the two share.
func Open(ctx context.Context, store Source, ring seal.Keyring, e Entry, known *Table) (*Table, error) {
	t := &Table{ID: e.ID, Version: e.Version}
	if e.Format1 {
		v, label, err := openVersion(ctx, store, ring, e.ID, e.Version, nil)
		if err != nil {
			return nil, err
		}
		t.Key, t.Label, t.Trees = v.owner, label, []*Version{v}
		t.Schema = Schema{Keys: v.Dims, BucketSize: v.BucketSize, LeafSize: v.LeafSize}
		v.Keys, v.Index = t.Keys, t.Stored()[0]
		return t, nil
	}
	trees, err := t.load(ctx, store, ring)
	if err != nil {
		return nil, err
	}
	if known != nil && known.Statistics != nil && t.Statistics != nil && known.Statistics.id == t.Statistics.id {
		t.Statistics = known.Statistics
	}
	if t.Oblivious {
		if known != nil && t.SameBuild(known) {
			t.Blocks.Build = known.Blocks.Build
		}
		return t, nil
	}
	t.Trees = make([]*Version, len(trees))
	var group errgroup.Group
	for i, x := range t.Stored() {
		var before *Version
		if known != nil {
			before = known.TreeOf(x)
		}
		if before != nil && before.ID == trees[i].manifest {
			t.Trees[i] = before
			continue
		}
		group.Go(func() error {
			v, _, err := openVersion(ctx, store, ring, e.ID, trees[i].manifest, before)
			if err != nil {
				return err
			}
			v.Keys, v.Index, t.Trees[i] = trees[i].keys, x, v
			if v.Dims != x.dims() {
				return corrupt("an index does not have its columns")
			}
			return nil
		})
	}
	return t, group.Wait()
}

func (t *Table) load(ctx context.Context, store Source, ring seal.Keyring) ([]treeEntry, error) {
	payloads, err := store.Get(ctx, []layout.Ref{{ID: t.Version}})
	if err != nil {
		return nil, err
	}
	t.size = 1 + len(payloads[0])
	r := codec.NewReader(payloads[0])
	id, sealed := r.ID(), r.Rest()
	if !r.OK() {
		return nil, corrupt("a table's head is cut short")
	}
	if t.Key, err = ring.Find(id); err != nil {
		return nil, err
	}
	plaintext, err := t.Key.Sealer(seal.ForHead, t.ID, t.Version).Open(0, sealed, nil)
	if err != nil {
		return nil, err
	}
	return t.parse(plaintext)
}
