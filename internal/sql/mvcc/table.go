package mvcc

import (
	"context"
	"fmt"
	"math"
	"slices"
	"sort"
	"sync/atomic"

	"github.com/pgslrq/pgslrq/internal/host/spill"
	"github.com/pgslrq/pgslrq/internal/sql/channel"
	"github.com/pgslrq/pgslrq/internal/sql/layout"
	"github.com/pgslrq/pgslrq/internal/sql/stored"
	"github.com/pgslrq/pgslrq/slrq"
)

// numberCounter names the stored table's counter of row numbers.
const numberCounter = "rows"

// insertOrder numbers all inserts. Of two rows with one key, the later waits for the earlier.
var insertOrder atomic.Int64

// A Table is one transaction's view of one file of a table. TRUNCATE and a rewrite give
// the table a new file, and so a new Table, which starts with no committed rows. If the
// engine rolls that back, it goes back to the earlier Table.
type Table struct {
	tx     *Tx
	shared *shared
	shape  *layout.Shape
	// truncated says that the committed rows are gone although the file is the same.
	truncated bool

	changes
	reserved     []numberRange
	oldestPinned int64 // the lowest generation of a pinned row

	// writing says that other transactions must look at changes. xid is then that of the top transaction.
	writing bool
	xid     uint32
	// storedIn is the generation that holds the changes, once the DSP has committed them.
	// finished says that the engine has then ended the transaction too.
	storedIn int64
	finished bool

	claims
}

// changes is what a transaction has collected for one table. The table's mutex guards it.
type changes struct {
	inserted spill.Journal // of rows
	spans    []span        // where in inserted each row number is
	pinned   spill.Journal // of the stored rows that have been given a TID
	spares   bool          // some pinned row has a spare TID
	marks    spill.Journal
	deletes  int64         // how many of the marks remove a row
	supplied spill.Journal // of the keys that the engine has computed

	index   spill.Index
	indexed map[hash]int64 // how many inserted rows the index has, for each list of keys
	found   []int64        // room for the results of index.Find
	// unchecked has, for each command, the first inserted row whose keys await their check.
	unchecked map[uint32]int64
	withdrawn withdrawal
}

// A span says that consecutive row numbers are in consecutive records.
type span struct {
	number TID
	record int64
}

type numberRange struct{ from, to TID }

// Open returns a table. id is that of the stored table, or empty if the file is new.
func (tx *Tx) Open(id string, shape *layout.Shape) *Table {
	t := &Table{tx: tx, shape: shape, shared: newShared(""), oldestPinned: math.MaxInt64, claims: noClaims}
	if id != "" {
		t.shared = tx.manager.shared(id)
	}
	t.shared.mu.Lock()
	t.shared.users = append(t.shared.users, t)
	t.shared.mu.Unlock()
	tx.tables = append(tx.tables, t)
	return t
}

// Shape returns the table's present shape.
func (t *Table) Shape() *layout.Shape { return t.shape }

// Reshape follows DDL that has kept the table's file.
func (t *Table) Reshape(shape *layout.Shape) { t.shape = shape }

// ID returns the id of the stored table, or "" if the file is new.
func (t *Table) ID() string { return t.shared.id }

func (t *Table) isNew() bool { return t.shared.id == "" }

// Truncate removes all rows. It cannot be rolled back without rolling back the transaction.
func (t *Table) Truncate() {
	t.shared.mu.Lock()
	defer t.shared.mu.Unlock()
	t.changes, t.truncated = changes{}, true
}

// leave ends the transaction's use of the table, and gives back unused row numbers.
func (t *Table) leave() {
	s := t.shared
	s.mu.Lock()
	defer s.mu.Unlock()
	s.users = slices.DeleteFunc(s.users, func(user *Table) bool { return user == t })
	if n := len(t.reserved); n > 0 && TID(s.nextNumber) == t.reserved[n-1].to {
		s.nextNumber = uint64(max(t.reserved[n-1].from, t.endOfNumbers()))
	}
}

// endOfNumbers returns the number after that of the last inserted row.
func (t *Table) endOfNumbers() TID {
	if len(t.spans) == 0 {
		return 0
	}
	last := t.spans[len(t.spans)-1]
	return last.number + TID(t.inserted.Len()-last.record)
}

// Reserve returns the first of count row numbers, so that the backend can give new rows
// their TIDs without asking. From then on, other transactions count this one as a writer.
func (t *Table) Reserve(ctx context.Context, count uint32, xid uint32) (TID, error) {
	table, err := t.Stored(ctx)
	if err != nil {
		return 0, err
	}
	s := t.shared
	s.mu.Lock()
	defer s.mu.Unlock()
	s.observeNumbers(table)
	reserved := numberRange{TID(s.nextNumber), TID(s.nextNumber) + TID(count)}
	if reserved.to > firstSpare {
		return 0, fmt.Errorf("%w: the table has had 2^%d row versions; copy it to a new table", slrq.ErrLimit, numberBits)
	}
	s.nextNumber = uint64(reserved.to)
	t.reserved = append(t.reserved, reserved)
	t.writing, t.xid = true, xid
	return reserved.from, nil
}

// observeNumbers moves past the row numbers that a version may hold.
func (s *shared) observeNumbers(table *stored.Table) {
	if table != nil {
		s.nextNumber = max(s.nextNumber, uint64(table.Counters[numberCounter]))
	}
}

func (t *Table) isReserved(number TID) bool {
	i := sort.Search(len(t.reserved), func(i int) bool { return t.reserved[i].to > number })
	return i < len(t.reserved) && t.reserved[i].from <= number
}

// A NewRow is a row version that the backend adds.
type NewRow struct {
	TID TID
	// Data is in stored form.
	Data []byte
	// EngineKeys has the digest for each of the shape's indexes whose key the engine computes.
	EngineKeys [][]byte
}

// Insert adds a row. Its unique keys are checked by [Table.CheckKeys].
func (t *Table) Insert(stamp Stamp, r NewRow) error {
	t.tx.noteWriter(stamp.Xid)
	t.shared.mu.Lock()
	defer t.shared.mu.Unlock()
	_, err := t.insert(stamp, r, false)
	return err
}

func (t *Table) insert(stamp Stamp, r NewRow, checked bool) (stored.RowID, error) {
	if !t.isReserved(r.TID) || r.TID < t.endOfNumbers() {
		return stored.RowID{}, channel.ErrMalformed
	}
	checked = checked || !slices.ContainsFunc(t.shape.Indexes, t.shape.ChecksKeys)
	// The lowest random bit is set, so that no id is zero.
	id := newRowID(r.TID, stamp.Xid, t.tx.random.Uint64()|1)
	if err := t.supply(id, r.EngineKeys); err != nil {
		return id, err
	}
	inserted := row{id: id, Stamp: stamp, order: insertOrder.Add(1), checked: checked}
	header := inserted.header()
	startsSpan := len(t.spans) == 0 || r.TID != t.endOfNumbers()
	record, err := t.inserted.Append(t.tx.arena, header[:], r.Data)
	if err != nil {
		return id, err
	}
	if startsSpan {
		t.spans = append(t.spans, span{r.TID, record})
	}
	if _, waiting := t.unchecked[stamp.Cid]; !checked && !waiting {
		if t.unchecked == nil {
			t.unchecked = map[uint32]int64{}
		}
		t.unchecked[stamp.Cid] = record
	}
	return id, nil
}

// recordOf returns the record of the inserted row with a number.
func (t *Table) recordOf(number TID) (record int64, ok bool) {
	next := sort.Search(len(t.spans), func(i int) bool { return t.spans[i].number > number })
	if next == 0 {
		return 0, false
	}
	record = t.spans[next-1].record + int64(number-t.spans[next-1].number)
	end := t.inserted.Len()
	if next < len(t.spans) {
		end = t.spans[next].record
	}
	return record, record < end
}

// insertedRow returns the inserted row with a number.
func (t *Table) insertedRow(number TID) (_ row, ok bool, _ error) {
	record, ok := t.recordOf(number)
	if !ok {
		return row{}, false, nil
	}
	r, err := rowAt(&t.inserted, record)
	return r, err == nil, err
}

func rowAt(journal *spill.Journal, record int64) (row, error) {
	data, err := journal.At(record)
	if err != nil {
		return row{}, err
	}
	return parseRow(data), nil
}

// find returns the record numbers that the index has for a hash. They are valid until
// the next call.
func (t *Table) find(h hash) (_ []int64, err error) {
	t.found, err = t.index.Find(t.found[:0], h)
	return t.found, err
}

// pinnedRow returns the stored row that has been given a TID.
func (t *Table) pinnedRow(tid TID) (_ row, ok bool, _ error) {
	records, err := t.find(with(pinnedByTID, tid))
	if err != nil || len(records) == 0 {
		return row{}, false, err
	}
	r, err := rowAt(&t.pinned, records[0])
	return r, err == nil, err
}

// pin returns the TID of a stored row, and keeps the row so that it can be fetched by that TID.
func (t *Table) pin(id stored.RowID, data []byte, generation int64) (TID, error) {
	number := numberOf(id)
	holder, taken, err := t.pinnedRow(number)
	if err != nil || taken && holder.id == id {
		return number, err
	}
	tid := number
	// A number that nobody has reserved yet could still become that of an inserted row.
	needsSpare := taken || uint64(number) >= t.shared.nextNumber || t.isReserved(number)
	for n := uint64(0); needsSpare || t.spares; n++ {
		spare := spareTID(id, n)
		holder, taken, err = t.pinnedRow(spare)
		if err != nil || taken && holder.id == id {
			return spare, err
		}
		if taken {
			continue
		}
		if needsSpare {
			tid, t.spares = spare, true
		}
		break
	}
	pinned := row{id: id, order: generation}
	header := pinned.header()
	record, err := t.pinned.Append(t.tx.arena, header[:], data)
	if err != nil {
		return 0, err
	}
	t.oldestPinned = min(t.oldestPinned, generation)
	return tid, t.index.Add(t.tx.arena, with(pinnedByTID, tid), record)
}

// rowByTID returns the row with a TID, and whether this transaction inserted it.
func (t *Table) rowByTID(tid TID) (r row, own, ok bool, err error) {
	if t.isReserved(tid) {
		r, ok, err = t.insertedRow(tid)
		return r, true, ok, err
	}
	r, ok, err = t.pinnedRow(tid)
	return r, false, ok, err
}

// writersSince returns the other transactions whose changes are not in a generation:
// those that have committed later, and those that are still open.
func (t *Table) writersSince(generation int64) []*Table {
	var writers []*Table
	for _, b := range t.shared.since(generation) {
		for _, m := range b.members {
			if m.finished && m.writes != nil {
				writers = append(writers, m.writes)
			}
		}
	}
	for _, user := range t.shared.users {
		if user.tx != t.tx && user.writing && !user.isFinished() {
			writers = append(writers, user)
		}
	}
	return writers
}

func (t *Table) isFinished() bool { return t.finished }

// UnseenWriters returns the transactions that have changed the table and that a snapshot
// does not see. A serializable transaction reports them to the engine as conflicts.
func (t *Table) UnseenWriters(snapshot *Snapshot) (xids []uint32) {
	s := t.shared
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, m := range s.unseenMembers(snapshot) {
		xids = append(xids, m.xid)
	}
	for _, user := range s.users {
		if user.tx != t.tx && (len(user.reserved) > 0 || user.deletes > 0) {
			xids = append(xids, user.xid)
		}
	}
	return xids
}
