package mvcc

import (
	"math"
	"slices"
)

// A SnapshotKind says which rows a snapshot sees.
type SnapshotKind byte

const (
	// MVCC sees what had committed when the snapshot was taken, and the transaction's
	// own earlier commands.
	MVCC SnapshotKind = iota
	// Latest sees all that has committed, and all of the transaction's own commands.
	Latest
	// Any sees every row version.
	Any
)

// A Snapshot is a snapshot of PostgreSQL's. Its fields have PostgreSQL's names.
type Snapshot struct {
	Kind       SnapshotKind
	Xmin, Xmax uint32
	Xip        []uint32
	Curcid     uint32
	// Epoch numbers the client's statement. The statement's first read asks the DSP for
	// its root, and that fixes which commits of other engines the epoch sees.
	Epoch uint32
	// Repeatable says that the snapshot lasts for the whole transaction.
	Repeatable bool
}

// latest returns the snapshot that constraints are checked in.
func latest(epoch uint32) *Snapshot {
	return &Snapshot{Kind: Latest, Curcid: math.MaxUint32, Epoch: epoch}
}

// precedes compares transaction ids, which wrap around.
func precedes(a, b uint32) bool { return int32(a-b) < 0 }

// seesXid reports whether a transaction had ended when an MVCC snapshot was taken.
func (s *Snapshot) seesXid(xid uint32) bool {
	return precedes(xid, s.Xmin) || precedes(xid, s.Xmax) && !slices.Contains(s.Xip, xid)
}

// sees reports whether the snapshot sees a committed transaction. The caller holds the table's mutex.
func (s *Snapshot) sees(m *member) bool {
	if s.Kind == MVCC {
		return s.seesXid(m.xid)
	}
	return m.finished
}

func (s *Snapshot) seesAll(b *batch) bool {
	return b.isAnswered() && !slices.ContainsFunc(b.members, func(m *member) bool { return !s.sees(m) })
}

// seesCommand reports whether the snapshot sees a command of its own transaction.
func (s *Snapshot) seesCommand(cid uint32) bool { return s.Kind != MVCC || cid < s.Curcid }
