package mvcc

import (
	"context"
	"slices"

	"github.com/pgslrq/pgslrq/internal/sql/layout"
	"github.com/pgslrq/pgslrq/internal/sql/search"
	"github.com/pgslrq/pgslrq/internal/sql/stored"
	"github.com/pgslrq/pgslrq/slrq"
)

const (
	// readsBeforeCaching is how many reads of a table a statement makes before its
	// further reads share a cache.
	readsBeforeCaching = 3
	// maxTestedBoxes is the most boxes that the proxy tests a row against one by one.
	maxTestedBoxes = 16
	// maxScannedInserts is the most inserted rows that a lookup goes through without an index.
	maxScannedInserts = 64
)

// A Scan is a read of the rows that a snapshot sees.
type Scan struct {
	Snapshot *Snapshot
	Search   *search.Search
	// Identity asks for each row's TID.
	Identity bool
	// CountOnly says that the caller needs no column.
	CountOnly bool
	// ForWrite says that the statement changes or locks the rows that it finds.
	ForWrite bool
	// ForRewrite says that the rows are stored anew, in a new file.
	ForRewrite bool
	// ForeignKey says that the read checks or follows a foreign key.
	ForeignKey bool
	// Serializable says that the transaction is.
	Serializable bool
	// HideOrder says that the role may not learn the ranks of the indexed columns.
	HideOrder bool
}

// Read starts a scan. ctx governs the whole life of the cursor.
func (t *Table) Read(ctx context.Context, scan Scan) (*Cursor, error) {
	v, err := t.version(ctx, scan.Snapshot, scan.ForeignKey)
	if err != nil {
		return nil, err
	}
	t.noteRead(v, scan)
	c := &Cursor{next: noRows, Plan: noCloud, Detached: true}
	if t.countSuffices(v, scan) {
		c.Plan.Reason = "only the number of rows is needed"
		if v.table != nil {
			c.Count = v.table.Rows
		}
		return c, nil
	}
	if len(scan.Search.Boxes) == 0 {
		c.Plan.Reason = "no row can match"
		return c, nil
	}
	inserted, err := t.readInserted(ctx, scan)
	if err != nil {
		return nil, err
	}
	if v.table == nil {
		c.next, c.Plan.Reason = inserted, "all rows are the transaction's own"
		return c, nil
	}
	if err := t.startStored(ctx, c, v, scan); err != nil {
		return nil, err
	}
	c.next = t.readStored(ctx, c, v, scan).then(inserted)
	return c, nil
}

func (t *Table) countSuffices(v version, scan Scan) bool {
	s := scan.Search
	unfiltered := len(s.Boxes) == 1 && len(s.Columns) == 0 && s.Keep == nil
	return scan.CountOnly && !scan.Identity && unfiltered && t.inserted.Len() == 0 && t.deletes == 0 && len(v.overlay) == 0
}

// Plan says how a scan would ask the clouds.
func (t *Table) Plan(ctx context.Context, scan Scan) (slrq.Stats, error) {
	plan := noCloud
	v, err := t.version(ctx, scan.Snapshot, true)
	switch {
	case err != nil:
		return plan, err
	case t.countSuffices(v, scan):
		plan.Reason = "only the number of rows is needed"
		return plan, nil
	case len(scan.Search.Boxes) == 0:
		plan.Reason = "no row can match"
		return plan, nil
	case v.table == nil:
		plan.Reason = "all rows are the transaction's own"
		return plan, nil
	}
	request, err := t.storedSearch(v, scan)
	if err != nil {
		return plan, err
	}
	plan, err = v.table.Plan(ctx, request)
	return t.withReason(plan, scan), err
}

// storedSearch takes a search's boxes from columns to the keys of a version.
func (t *Table) storedSearch(v version, scan Scan) (slrq.Search, error) {
	d, err := t.definitionOf(v.table)
	if err != nil {
		return slrq.Search{}, err
	}
	request := slrq.Search{Strategy: scan.Search.Strategy, Limit: scan.Search.Limit, Boxes: make([]slrq.Box, len(scan.Search.Boxes))}
	if t.prefersFetch(scan) {
		request.Strategy = slrq.ByFetch
	}
	for i := range request.Boxes {
		request.Boxes[i] = make(slrq.Box, v.table.Keys)
	}
	for c, searched := range scan.Search.Columns {
		if key := t.keyOf(d, searched.Attnum); key >= 0 {
			for i, box := range scan.Search.Boxes {
				request.Boxes[i][key] = box[c]
			}
		}
	}
	return request, nil
}

// prefersFetch reports whether a scan leaves SLRQ out of its choice. A fetch is faster,
// and the commit shows the DSP much the same leaves.
func (t *Table) prefersFetch(scan Scan) bool {
	return scan.Search.Strategy == slrq.Auto && (scan.ForWrite || t.deletes > 0)
}

func (t *Table) withReason(plan slrq.Stats, scan Scan) slrq.Stats {
	if t.prefersFetch(scan) && plan.Strategy == slrq.ByFetch {
		plan.Reason = "the transaction changes or locks rows of this table"
	}
	return plan
}

// keyOf returns the place of a column's key in a definition, or -1.
func (t *Table) keyOf(d *layout.Definition, attnum int) int {
	column, ok := t.shape.Column(attnum)
	if !ok {
		return -1
	}
	return d.KeyOf(column)
}

// startStored asks the clouds. A statement that reads a table again and again gets its
// rows through a cache, unless the user has chosen a strategy that rules that out.
func (t *Table) startStored(ctx context.Context, c *Cursor, v version, scan Scan) error {
	request, err := t.storedSearch(v, scan)
	if err != nil {
		return err
	}
	statement := t.tx.epoch(t.tx.Epoch)
	statement.reads[t]++
	mayFetch := request.Strategy == slrq.Auto || request.Strategy == slrq.ByFetch
	// The cache also pads the number of an oblivious table's retrievals, so it must see them all.
	cached := mayFetch && (scan.ForeignKey || statement.reads[t] > readsBeforeCaching)
	if !cached && t.shape.Oblivious {
		plan, err := v.table.Plan(ctx, request)
		if err != nil {
			return err
		}
		cached = plan.Strategy == slrq.ByPIR
	}
	if cached {
		c.Detached = false
		c.rows, err = statement.lookupsIn(v.table).Read(ctx, request.Boxes)
	} else {
		c.rows, err = v.table.Read(ctx, request)
	}
	if err != nil {
		return err
	}
	c.Plan = t.withReason(c.rows.Stats(), scan)
	return nil
}

func (t *Table) readStored(ctx context.Context, c *Cursor, v version, scan Scan) source {
	rows := t.withOverlay(ctx, fromStore(c.rows), v)
	// A TID costs more than a test, so rows that the engine would reject do not get one.
	if scan.Identity || scan.Search.Keep != nil {
		rows = rows.where(ctx, t.matcher(scan.Search, scan.Identity))
	}
	// A LIMIT would have to wait for the rows of a small result, and for no gain if there are more.
	stopsEarly := scan.Search.Limit > 0 && v.table.Rows > smallResultRows
	if scan.HideOrder || !stopsEarly && !scan.Search.Ordered {
		rows = c.reorder(rows, t.tx.manager.store.Pool(), v.table.Rows, scan)
	}
	if !scan.Identity && t.deletes == 0 {
		return rows
	}
	return rows.where(ctx, func(r *Row) (bool, error) {
		t.shared.mu.Lock()
		defer t.shared.mu.Unlock()
		removed, err := t.isRemovedFor(scan.Snapshot, r.ID)
		if removed || err != nil || !scan.Identity {
			return !removed, err
		}
		t.shared.observeNumbers(v.table)
		r.TID, err = t.pin(r.ID, r.Data, v.generation())
		return true, err
	})
}

// withOverlay returns the rows of a version's table with the version's overlay applied.
func (t *Table) withOverlay(ctx context.Context, rows source, v version) source {
	if len(v.overlay) == 0 {
		return rows
	}
	t.shared.mu.Lock()
	for _, writes := range v.overlay {
		rows = rows.then(writes.liveInserts()())
	}
	t.shared.mu.Unlock()
	return rows.where(ctx, func(r *Row) (bool, error) {
		for _, writes := range v.overlay {
			if removed, err := writes.isRemoved(r.ID); removed || err != nil {
				return false, err
			}
		}
		return true, nil
	})
}

// isRemovedFor reports whether a snapshot sees this transaction's removal of a row.
func (t *Table) isRemovedFor(snapshot *Snapshot, id stored.RowID) (bool, error) {
	m, removed, err := t.removal(id)
	return removed && (m.action == Kill || snapshot.seesCommand(m.Cid)), err
}

// matcher returns a test that accepts every row of a search. With boxes, it also rejects
// most rows that lie outside them.
func (t *Table) matcher(s *search.Search, boxes bool) func(*Row) (bool, error) {
	shape := t.shape
	boxes = boxes && len(s.Columns) > 0 && len(s.Boxes) <= maxTestedBoxes
	if !boxes && s.Keep == nil {
		return func(*Row) (bool, error) { return true, nil }
	}
	specs := make([]layout.Key, len(s.Columns))
	for i, searched := range s.Columns {
		column, ok := shape.Column(searched.Attnum)
		boxes = boxes && ok
		specs[i] = layout.ColumnKey(column)
	}
	values := make([][]byte, shape.Slots)
	keys := make([]slrq.Key, len(specs))
	valueOf := func(attnum int) []byte {
		if slot := shape.SlotOf(attnum); slot >= 0 {
			return values[slot]
		}
		return nil
	}
	return func(r *Row) (_ bool, err error) {
		if err := shape.Split(values, r.Data); err != nil {
			return false, err
		}
		if s.Keep != nil && !s.Keep(valueOf) {
			return false, nil
		}
		for i := 0; boxes && i < len(keys); i++ {
			if keys[i], err = specs[i].Of(values); err != nil {
				return false, err
			}
		}
		return !boxes || slices.ContainsFunc(s.Boxes, func(box slrq.Box) bool { return box.Contains(keys) }), nil
	}
}

// readInserted returns the rows that the transaction has inserted and that a scan sees.
func (t *Table) readInserted(ctx context.Context, scan Scan) (source, error) {
	if t.inserted.Len() == 0 {
		return noRows, nil
	}
	next, err := t.insertedCandidates(scan.Search)
	if err != nil {
		return nil, err
	}
	var current row
	var rows source = func() (Row, bool, error) {
		record, err := next()
		if record == nil {
			return Row{}, false, err
		}
		current = parseRow(record)
		return Row{ID: current.id, TID: numberOf(current.id), Cmin: current.Cid, Data: current.data}, true, nil
	}
	matches := t.matcher(scan.Search, true)
	hasDeletes := t.deletes > 0
	return rows.where(ctx, func(r *Row) (bool, error) {
		if !scan.Snapshot.seesCommand(current.Cid) || t.tx.isAborted(current.Xid) {
			return false, nil
		}
		if ok, err := matches(r); !ok || !hasDeletes {
			return ok, err
		}
		t.shared.mu.Lock()
		defer t.shared.mu.Unlock()
		removed, err := t.isRemovedFor(scan.Snapshot, r.ID)
		return !removed, err
	}), nil
}

// insertedCandidates returns the records of the inserted rows that a search may need.
// If the search is for single values of some column, they are found by an index.
func (t *Table) insertedCandidates(s *search.Search) (func() ([]byte, error), error) {
	place := pointColumn(s)
	column, ok := layout.Column{}, false
	if place >= 0 {
		column, ok = t.shape.Column(s.Columns[place].Attnum)
	}
	if !ok || t.inserted.Len() <= maxScannedInserts {
		return recordsOf(t.inserted.Log()), nil
	}
	spec := layout.ColumnKey(column)
	k := newKeyer(t.shape, []layout.Key{spec}, []layout.KeyID{spec.ID()})
	t.shared.mu.Lock()
	defer t.shared.mu.Unlock()
	var records []int64
	for _, box := range s.Boxes {
		value, _ := box[place].Bounds()
		found, err := t.insertedWith(k, []slrq.Key{value})
		if err != nil {
			return nil, err
		}
		records = append(records, found...)
	}
	slices.Sort(records)
	records = slices.Compact(records)
	return func() ([]byte, error) {
		if len(records) == 0 {
			return nil, nil
		}
		t.shared.mu.Lock()
		defer t.shared.mu.Unlock()
		first := records[0]
		records = records[1:]
		return t.inserted.At(first)
	}, nil
}

// pointColumn returns the place of a column in which every box holds just one value, or -1.
func pointColumn(s *search.Search) int {
	for place := range s.Columns {
		isWider := func(box slrq.Box) bool {
			lo, hi := box[place].Bounds()
			return lo.IsNull() || lo != hi
		}
		if !slices.ContainsFunc(s.Boxes, isWider) {
			return place
		}
	}
	return -1
}

// Edges returns what an ordered scan finds its windows by.
func (t *Table) Edges(snapshot *Snapshot) search.Table { return edges{t, snapshot} }

type edges struct {
	table    *Table
	snapshot *Snapshot
}

func (e edges) Edge(ctx context.Context, attnum int, top bool, rows int64) (slrq.Range, bool, error) {
	v, err := e.table.version(ctx, e.snapshot, false)
	if err != nil || v.table == nil {
		return slrq.Range{}, false, err
	}
	d, err := e.table.definitionOf(v.table)
	if err != nil {
		return slrq.Range{}, false, err
	}
	key := e.table.keyOf(d, attnum)
	if key < 0 {
		return slrq.Range{}, false, nil
	}
	return v.table.Edge(ctx, key, top, rows)
}

// Edge is [search.Table.Edge] in the newest committed version.
func (t *Table) Edge(ctx context.Context, attnum int, top bool, rows int64) (slrq.Range, bool, error) {
	return t.Edges(latest(t.tx.Epoch)).Edge(ctx, attnum, top, rows)
}
