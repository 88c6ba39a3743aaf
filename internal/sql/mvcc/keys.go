package mvcc

// This file finds rows by the keys of an index, among the stored rows and among the rows
// that open transactions have inserted.

import (
	"context"
	"slices"

	"github.com/pgslrq/pgslrq/internal/sql/channel"
	"github.com/pgslrq/pgslrq/internal/sql/layout"
	"github.com/pgslrq/pgslrq/internal/sql/stored"
	"github.com/pgslrq/pgslrq/slrq"
)

// SupplyKeys records the keys that the engine has computed for an existing row.
func (t *Table) SupplyKeys(tid TID, digests [][]byte) error {
	t.shared.mu.Lock()
	defer t.shared.mu.Unlock()
	r, _, ok, err := t.rowByTID(tid)
	if err != nil {
		return err
	}
	if !ok {
		return channel.ErrMalformed
	}
	return t.supply(r.id, digests)
}

// supply takes a digest for each of the shape's indexes that has an engine key. A nil
// digest is not supplied, and an empty one is NULL.
func (t *Table) supply(id stored.RowID, digests [][]byte) error {
	for i, digest := range digests {
		if digest == nil {
			continue
		}
		index := t.shape.Indexes[i]
		record, err := t.supplied.Append(t.tx.arena, digest)
		if err != nil {
			return err
		}
		if err := t.index.Add(t.tx.arena, suppliedHash(index.KeyIDs[index.EngineKey()], id), record); err != nil {
			return err
		}
	}
	return nil
}

func suppliedHash(key layout.KeyID, id stored.RowID) hash { return with(with(suppliedByRow, key), id) }

// suppliedKey returns the newest value that the engine has supplied for a row's key.
func (t *Table) suppliedKey(key layout.KeyID, id stored.RowID) (_ slrq.Key, known bool, _ error) {
	records, err := t.find(suppliedHash(key, id))
	if err != nil || len(records) == 0 {
		return slrq.Key{}, false, err
	}
	digest, err := t.supplied.At(slices.Max(records))
	return layout.DigestKey(digest), err == nil, err
}

// hasEngineKeys reports whether all keys of a stored row are known. The commit needs
// them to find the row in each tree.
func (t *Table) hasEngineKeys(id stored.RowID) (bool, error) {
	for _, index := range t.shape.Indexes {
		if place := index.EngineKey(); place >= 0 {
			_, known, err := t.suppliedKey(index.KeyIDs[place], id)
			if err != nil || !known {
				return false, err
			}
		}
	}
	return true, nil
}

// A keyer computes a list of keys for one row after another.
type keyer struct {
	shape *layout.Shape
	specs []layout.Key
	ids   []layout.KeyID
	// name stands for the list of keys in hashes.
	name   hash
	values [][]byte
	keys   []slrq.Key
}

func newKeyer(shape *layout.Shape, specs []layout.Key, ids []layout.KeyID) *keyer {
	k := &keyer{shape: shape, specs: specs, ids: ids, keys: make([]slrq.Key, len(specs))}
	slots := 0
	for i, spec := range specs {
		k.name = with(k.name, ids[i])
		for _, part := range spec.Parts {
			slots = max(slots, part.Slot+1)
		}
	}
	k.values = make([][]byte, slots)
	return k
}

func (t *Table) keyerOf(index *layout.Index) *keyer {
	return newKeyer(t.shape, index.Keys, index.KeyIDs)
}

// compute sets k.keys, from the given place on, for a row that owner has inserted or
// pinned. It reports false if the engine has not supplied a key. If any key is the
// engine's, the caller holds the table's mutex.
func (k *keyer) compute(owner *Table, id stored.RowID, data []byte, from int) (complete bool, _ error) {
	if err := k.shape.Split(k.values, data); err != nil {
		return false, err
	}
	complete = true
	for i := from; i < len(k.specs); i++ {
		var err error
		known := true
		if k.specs[i].Kind == layout.FromEngine {
			k.keys[i], known, err = owner.suppliedKey(k.ids[i], id)
		} else {
			k.keys[i], err = k.specs[i].Of(k.values)
		}
		if err != nil {
			return false, err
		}
		complete = complete && known
	}
	return complete, nil
}

// hashOf returns the hash under which rows with these keys are indexed.
func (k *keyer) hashOf(kind hash, keys []slrq.Key) (_ hash, ok bool) {
	return withKeys(with(kind, k.name), keys)
}

// insertedWith returns the records of the inserted rows that have some keys. Rows are
// indexed only when somebody looks for them, so a load pays for no index that it does not use.
func (t *Table) insertedWith(k *keyer, keys []slrq.Key) ([]int64, error) {
	wanted, ok := k.hashOf(insertedByKey, keys)
	if !ok || t.inserted.Len() == 0 {
		return nil, nil
	}
	if err := t.indexInserted(k, t.inserted.Len()); err != nil {
		return nil, err
	}
	records, err := t.find(wanted)
	return slices.Clone(records), err
}

// indexInserted indexes the inserted rows before a record.
func (t *Table) indexInserted(k *keyer, end int64) error {
	if t.indexed == nil {
		t.indexed = map[hash]int64{}
	}
	for next := t.indexed[k.name]; next < end; next++ {
		r, err := rowAt(&t.inserted, next)
		if err != nil {
			return err
		}
		if _, err := k.compute(t, r.id, r.data, 0); err != nil {
			return err
		}
		if h, ok := k.hashOf(insertedByKey, k.keys); ok {
			if err := t.index.Add(t.tx.arena, h, next); err != nil {
				return err
			}
		}
		t.indexed[k.name] = next + 1
	}
	return nil
}

// indexLoads indexes most rows of the open transactions that have inserted many. It
// works in slices, so that other sessions and a cancel need not wait for the whole.
func (t *Table) indexLoads(ctx context.Context, k *keyer) error {
	for ctx.Err() == nil {
		if more, err := t.indexSliceOfLoad(k); !more || err != nil {
			return err
		}
	}
	return ctx.Err()
}

func (t *Table) indexSliceOfLoad(k *keyer) (more bool, _ error) {
	const sliceRows = 4096
	t.shared.mu.Lock()
	defer t.shared.mu.Unlock()
	for _, user := range t.shared.users {
		if end := user.indexed[k.name] + sliceRows; end < user.inserted.Len() {
			return true, user.indexInserted(k, end)
		}
	}
	return false, nil
}

// A candidate is a row that has the keys that are sought.
type candidate struct {
	row
	// inserter is nil for a stored row, whose order is then its generation.
	inserter *Table
	record   int64 // in the inserter's journal
	// waitFor is the open transaction that is inserting or removing the row, or 0.
	waitFor uint32
}

// generation returns a generation that lacks all changes to the row.
func (c *candidate) generation() int64 {
	if c.inserter != nil {
		return c.inserter.storedIn - 1
	}
	return c.order
}

// isLive reports whether a row exists, or may exist once an open transaction ends. In
// the second case it sets c.waitFor.
func (t *Table) isLive(c *candidate) (bool, error) {
	if c.inserter != nil && c.inserter.tx.isAborted(c.Xid) {
		return false, nil
	}
	_, removed, err := t.removal(c.id)
	if err != nil || removed || c.inserter == t {
		return !removed, err
	}
	if c.inserter != nil && !c.inserter.isFinished() {
		m, removed, err := c.inserter.removal(c.id)
		c.waitFor = c.Xid
		return !removed || m.action != Kill, err
	}
	for _, writer := range t.writersSince(c.generation()) {
		m, removed, err := writer.removal(c.id)
		if err != nil || removed {
			c.waitFor = m.Xid
			return !writer.isFinished(), err
		}
	}
	return true, nil
}

// liveWithKeys returns the live rows that have some keys. fromStore has the rows with
// those keys in a generation. The caller holds the table's mutex.
func (t *Table) liveWithKeys(k *keyer, keys []slrq.Key, fromStore []candidate, generation int64) ([]candidate, error) {
	all := fromStore
	if h, ok := k.hashOf(pinnedByKey, keys); ok && t.pinned.Len() > 0 {
		tids, err := t.find(h)
		if err != nil {
			return nil, err
		}
		for _, tid := range slices.Clone(tids) {
			r, _, err := t.pinnedRow(TID(tid))
			if err != nil {
				return nil, err
			}
			all = append(all, candidate{row: r})
		}
	}
	// The keyer is about to be used for other rows, and keys may be its own.
	keys = slices.Clone(keys)
	for _, writer := range append(t.writersSince(generation), t) {
		records, err := writer.insertedWith(k, keys)
		if err != nil {
			return nil, err
		}
		for _, record := range records {
			r, err := rowAt(&writer.inserted, record)
			if err != nil {
				return nil, err
			}
			all = append(all, candidate{row: r, inserter: writer, record: record})
		}
	}
	var live []candidate
	listed := map[stored.RowID]bool{}
	for _, c := range all {
		isLive, err := t.isLive(&c)
		if err != nil {
			return nil, err
		}
		if isLive && !listed[c.id] {
			listed[c.id] = true
			live = append(live, c)
		}
	}
	return live, nil
}

// storedWithKeys returns, for each list of keys, the rows of a version that have them.
// It finds none by an index that has no tree yet, since its build has pinned all rows.
func (t *Table) storedWithKeys(ctx context.Context, v version, index *layout.Index, keys [][]slrq.Key) ([][]candidate, error) {
	found := make([][]candidate, len(keys))
	if v.table == nil || index.Tree < 0 || len(keys) == 0 {
		return found, nil
	}
	name := t.shape.Registered.Trees[index.Tree].Name
	tree := slices.IndexFunc(v.table.Indexes, func(x slrq.Index) bool { return x.Name == name })
	if tree < 0 {
		return nil, ErrEngineBehind
	}
	lookups := t.tx.epoch(t.tx.Epoch).lookupsIn(v.table)
	err := lookups.FindKeys(ctx, tree, keys, func(which int, id stored.RowID, data []byte) error {
		found[which] = append(found[which], candidate{row: row{id: id, order: v.generation(), data: slices.Clone(data)}})
		return nil
	})
	return found, err
}

// keepsCheckedKeys reports whether an update leaves a row's unique keys as they were
// when they were checked. Nobody else can have taken those keys meanwhile.
func (t *Table) keepsCheckedKeys(old row, own bool, next NewRow) (bool, error) {
	if _, waiting := t.unchecked[old.Cid]; own && waiting {
		return false, nil
	}
	for i, index := range t.shape.Indexes {
		if !t.shape.ChecksKeys(index) {
			continue
		}
		k := t.keyerOf(index)
		if _, err := k.compute(t, old.id, old.data, 0); err != nil {
			return false, err
		}
		before := slices.Clone(k.keys)
		if _, err := k.compute(t, old.id, next.Data, 0); err != nil {
			return false, err
		}
		if place := index.EngineKey(); place >= 0 {
			k.keys[place] = layout.DigestKey(next.EngineKeys[i])
		}
		if !slices.Equal(before, k.keys) {
			return false, nil
		}
	}
	return true, nil
}
