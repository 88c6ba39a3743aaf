package mvcc

// A transaction deletes or locks a row by putting a mark on it. The marks of all
// transactions together are the table's lock table.

import (
	"bytes"
	"encoding/binary"
	"math"

	"github.com/pgslrq/pgslrq/internal/sql/stored"
)

// An Action is what a mark does to its row.
type Action byte

const (
	Lock Action = iota
	Delete
	Update
	// Move deletes a row that goes on in another partition.
	Move
	// Kill withdraws a row that INSERT ... ON CONFLICT has inserted speculatively.
	Kill
)

// A LockMode is one of PostgreSQL's row locks, with the numbers of its LockTupleMode.
type LockMode byte

const (
	KeyShare LockMode = iota
	Share
	NoKeyExclusive
	Exclusive
)

// conflicts is the table of conflicting row locks in PostgreSQL's manual.
func (m LockMode) conflicts(other LockMode) bool { return m+other >= Exclusive }

type mark struct {
	id stored.RowID
	Stamp
	action Action
	mode   LockMode
	// ofStored says that the row is a stored one whose values are in data. It is false for
	// an inserted row, and for a lock that an update has carried over to the row's next version.
	ofStored bool
	next     stored.RowID // the version that an update has made
	data     []byte
}

const markHeaderSize = 12 + 4 + 4 + 3 + 12

func (t *Table) addMark(m mark) error {
	var h [markHeaderSize]byte
	copy(h[:], m.id[:])
	binary.LittleEndian.PutUint32(h[12:], m.Xid)
	binary.LittleEndian.PutUint32(h[16:], m.Cid)
	h[20], h[21] = byte(m.action), byte(m.mode)
	if m.ofStored {
		h[22] = 1
	} else {
		m.data = nil
	}
	copy(h[23:], m.next[:])
	record, err := t.marks.Append(t.tx.arena, h[:], m.data)
	if err != nil {
		return err
	}
	if m.action != Lock {
		t.deletes++
	}
	return t.index.Add(t.tx.arena, with(marksByRow, m.id), record)
}

func parseMark(record []byte) mark {
	return mark{
		id:     stored.RowID(record),
		Stamp:  Stamp{Xid: binary.LittleEndian.Uint32(record[12:]), Cid: binary.LittleEndian.Uint32(record[16:])},
		action: Action(record[20]), mode: LockMode(record[21]), ofStored: record[22] == 1,
		next: stored.RowID(record[23:]), data: record[markHeaderSize:],
	}
}

// marksOn returns the transaction's marks on a row, apart from those that were rolled back.
func (t *Table) marksOn(id stored.RowID) ([]mark, error) {
	if t.marks.Len() == 0 {
		return nil, nil
	}
	records, err := t.find(with(marksByRow, id))
	if err != nil {
		return nil, err
	}
	var marks []mark
	for _, number := range records {
		record, err := t.marks.At(number)
		if err != nil {
			return nil, err
		}
		if m := parseMark(record); !t.tx.isAborted(m.Xid) {
			marks = append(marks, m)
		}
	}
	return marks, nil
}

// removal returns the mark by which the transaction has removed a row, if it has.
func (t *Table) removal(id stored.RowID) (_ mark, removed bool, _ error) {
	if t.deletes == 0 {
		return mark{}, false, nil
	}
	marks, err := t.marksOn(id)
	for _, m := range marks {
		if m.action != Lock {
			return m, true, nil
		}
	}
	return mark{}, false, err
}

// An Outcome is the result of marking a row. The first five are PostgreSQL's TM_Result.
type Outcome byte

const (
	Done Outcome = iota
	// Invisible says that the command cannot have seen the row.
	Invisible
	// SelfModified says that this or a later command of the transaction has changed the row.
	SelfModified
	// Updated and Deleted say what a committed transaction has done to the row.
	Updated
	Deleted
	// Busy says that the backend must wait for a transaction to end, and then try again.
	Busy
	// Moved says that a committed transaction has moved the row to another partition.
	Moved
	// NeedsKeys says that the backend must first supply the row's keys.
	NeedsKeys
)

// A MarkRequest asks to lock, delete or update a row.
type MarkRequest struct {
	TID TID
	Stamp
	TopXid uint32
	Action Action
	Mode   LockMode // of a lock
	// Crosscheck, if not nil, is a snapshot that must see the row.
	Crosscheck *Snapshot
	Next       NewRow // of an update
}

// A MarkResult says what became of a request.
type MarkResult struct {
	Outcome Outcome
	// Stamp is that of the conflicting change.
	Stamp
	// Next is the TID of the row's next version, or else its own.
	Next TID
	// Mode is the lock that the request takes.
	Mode LockMode
	// WasLocked says that the transaction had locked the row before.
	WasLocked bool
}

// Mark locks, deletes or updates a row, unless that conflicts with another transaction.
func (t *Table) Mark(req MarkRequest) (MarkResult, error) {
	t.tx.noteWriter(req.Xid)
	t.shared.mu.Lock()
	defer t.shared.mu.Unlock()
	result := MarkResult{Outcome: Invisible, Next: req.TID}
	r, own, ok, err := t.rowByTID(req.TID)
	if err != nil || !ok {
		return result, err
	}
	if req.Action == Kill {
		return MarkResult{}, t.addMark(mark{id: r.id, Stamp: req.Stamp, action: Kill})
	}
	if result.Mode, err = t.modeOf(req, r); err != nil {
		return result, err
	}
	ownMarks, err := t.marksOn(r.id)
	if err != nil {
		return result, err
	}
	tooNew := own && (r.Cid >= req.Cid || t.tx.isAborted(r.Xid))
	for _, m := range ownMarks {
		if m.action != Lock {
			return removedByItself(result, m, !tooNew && m.Cid >= req.Cid), nil
		}
		result.WasLocked = true
	}
	if tooNew {
		result.Stamp = r.Stamp
		return result, nil
	}
	if own {
		// Nobody else has changed the row, but an update may have carried locks over to it.
		r.order = math.MaxInt64
	}
	var others otherMarks
	if conflict, err := t.checkOthers(&others, r, result.Mode, &result); conflict || err != nil {
		return result, err
	}
	if result.Outcome, err = t.checkStored(r, own, req.Crosscheck); result.Outcome != Done || err != nil {
		return result, err
	}
	m := mark{id: r.id, Stamp: req.Stamp, action: req.Action, mode: result.Mode, ofStored: !own, data: r.data}
	return result, t.applyMark(req, m, r, ownMarks, others)
}

// removedByItself completes the result for a row that the transaction has removed before.
func removedByItself(result MarkResult, m mark, commandSeesRow bool) MarkResult {
	if commandSeesRow {
		result.Outcome, result.Stamp = SelfModified, m.Stamp
	}
	if m.action == Update {
		result.Next = numberOf(m.next)
	}
	return result
}

// modeOf returns the lock that a request takes. An update that keeps all columns that a
// foreign key could refer to does not conflict with that foreign key's lock.
func (t *Table) modeOf(req MarkRequest, old row) (LockMode, error) {
	if req.Action == Lock {
		return req.Mode, nil
	}
	if req.Action != Update {
		return Exclusive, nil
	}
	before, after := make([][]byte, t.shape.Slots), make([][]byte, t.shape.Slots)
	if err := t.shape.Split(before, old.data); err != nil {
		return 0, err
	}
	if err := t.shape.Split(after, req.Next.Data); err != nil {
		return 0, err
	}
	for _, c := range t.shape.Columns {
		if c.Referenced && ((before[c.Slot] == nil) != (after[c.Slot] == nil) || !bytes.Equal(before[c.Slot], after[c.Slot])) {
			return Exclusive, nil
		}
	}
	return NoKeyExclusive, nil
}

// otherMarks are the marks of other transactions that a request does not conflict with.
type otherMarks struct {
	// keyShares are the locks that an update must carry over to the row's next version.
	keyShares []heldMark
	// laterVersions are the versions that a KEY SHARE lock must also lock.
	laterVersions []stored.RowID
}

type heldMark struct {
	mark
	holder *Table
}

// checkOthers fills in result and reports true if the request cannot go ahead.
func (t *Table) checkOthers(others *otherMarks, r row, mode LockMode, result *MarkResult) (conflict bool, _ error) {
	writers := t.writersSince(r.order)
	var firstUpdate *heldMark
	for id, more := r.id, true; more; {
		more = false
		marks, err := marksOfAll(writers, id)
		if err != nil {
			return false, err
		}
		for _, m := range marks {
			switch {
			case m.action == Lock && m.holder.isFinished():
			case m.mode.conflicts(mode) && !m.holder.isFinished():
				result.Outcome, result.Stamp = Busy, m.Stamp
				return true, nil
			case m.mode.conflicts(mode):
				if firstUpdate != nil {
					m = *firstUpdate
				}
				return true, t.describeRemoval(m, result)
			case m.action == Lock:
				others.keyShares = append(others.keyShares, m)
			default:
				// This is a KEY SHARE lock on a row whose update has kept the key.
				if firstUpdate == nil {
					firstUpdate = &m
				}
				id, more = m.next, true
				others.laterVersions = append(others.laterVersions, m.next)
			}
		}
	}
	return false, nil
}

// checkStored makes the checks that only a stored row needs.
func (t *Table) checkStored(r row, own bool, crosscheck *Snapshot) (Outcome, error) {
	if own {
		return Done, nil
	}
	if crosscheck != nil {
		unseen, err := t.insertedAfter(crosscheck, r.id)
		if unseen || err != nil {
			return Updated, err
		}
	}
	known, err := t.hasEngineKeys(r.id)
	if !known {
		return NeedsKeys, err
	}
	return Done, nil
}

func marksOfAll(writers []*Table, id stored.RowID) (all []heldMark, _ error) {
	for _, writer := range writers {
		marks, err := writer.marksOn(id)
		if err != nil {
			return nil, err
		}
		for _, m := range marks {
			all = append(all, heldMark{m, writer})
		}
	}
	return all, nil
}

// describeRemoval says what a committed transaction has done to a row.
func (t *Table) describeRemoval(m heldMark, result *MarkResult) (err error) {
	result.Stamp = m.Stamp
	switch m.action {
	case Move:
		result.Outcome = Moved
	case Update:
		result.Outcome = Updated
		result.Next, err = t.pinNextVersion(m)
	default:
		result.Outcome = Deleted
	}
	return err
}

// pinNextVersion returns the TID of the row version that a committed update has made.
func (t *Table) pinNextVersion(update heldMark) (TID, error) {
	next, _, err := update.holder.insertedRow(numberOf(update.next))
	if err != nil {
		return 0, err
	}
	// The same transaction may have changed that version too, so its marks still count.
	return t.pin(next.id, next.data, update.holder.storedIn-1)
}

// insertedAfter reports whether a row comes from a commit that a snapshot does not see.
func (t *Table) insertedAfter(snapshot *Snapshot, id stored.RowID) (bool, error) {
	for _, m := range t.shared.unseenMembers(snapshot) {
		if m.writes == nil {
			continue
		}
		r, ok, err := m.writes.insertedRow(numberOf(id))
		if err != nil || ok && r.id == id {
			return true, err
		}
	}
	return false, nil
}

// applyMark records a request that conflicts with nothing.
func (t *Table) applyMark(req MarkRequest, m mark, old row, ownMarks []mark, others otherMarks) error {
	t.writing, t.xid = true, req.TopXid
	if req.Action == Lock {
		t.lockedRow(req.Mode)
		for _, held := range ownMarks {
			if held.mode >= m.mode && held.ofStored == m.ofStored {
				return nil
			}
		}
	}
	if req.Action == Update {
		checked, err := t.keepsCheckedKeys(old, !m.ofStored, req.Next)
		if err != nil {
			return err
		}
		if m.next, err = t.insert(req.Stamp, req.Next, checked); err != nil {
			return err
		}
		for _, lock := range others.keyShares {
			if err := lock.holder.addMark(mark{id: m.next, Stamp: lock.Stamp, mode: lock.mode}); err != nil {
				return err
			}
		}
	}
	for _, id := range others.laterVersions {
		if err := t.addMark(mark{id: id, Stamp: req.Stamp, mode: m.mode}); err != nil {
			return err
		}
	}
	return t.addMark(m)
}
