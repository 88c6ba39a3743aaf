package mvcc

import (
	"slices"
	"sort"
	"sync"
)

// maxHistory is how many commits to one table are kept for old snapshots.
const maxHistory = 20_000

// shared is what all transactions know of one stored table.
type shared struct {
	id string

	// mu guards the fields below, and the rows and marks of every Table that is in use.
	mu    sync.Mutex
	users []*Table // the open transactions that have used the table
	// history has this engine's recent commits, oldest first. Only the last can be unanswered.
	history []*batch

	// lastSeq numbers the root of this engine's last commit to the table.
	lastSeq uint64
	// forgottenGeneration is that of the newest commit that has left the history.
	forgottenGeneration int64
	// evicted is the last batch that left the history although some snapshot may not see
	// it. It holds no rows, and is nil once all snapshots see it.
	evicted *batch
	// finished counts the first batches of the history that are known to be finished.
	finished int
	// nextNumber is the first row number that no transaction has reserved.
	nextNumber uint64

	// Only the group that is committing to the table uses these.
	knownGeneration   int64  // after the last commit of this engine
	foreignGeneration int64  // the newest that another engine may have made
	ownMeta           string // the last definition that this engine committed
}

func newShared(id string) *shared { return &shared{id: id, knownGeneration: -1} }

// A batch is one commit to one table at the DSP. It may carry several transactions, which
// the engine then commits one by one.
type batch struct {
	members []*member
	// newestXid is the highest transaction id in this batch and those before it.
	newestXid uint32
	// overtaken are the transactions of earlier batches that the engine had not yet ended.
	// A snapshot can see this batch and not those.
	overtaken []uint32
	// replaces says that the commit made or rewrote the table, and frozen that the
	// rewrite did not change what the table holds.
	replaces, frozen bool

	before   version       // its table is nil if the commit made the table
	after    version       // set before answered is closed
	answered chan struct{} // by the DSP
}

// A member is one transaction of a batch.
type member struct {
	xid uint32
	tx  *Tx
	// writes has the transaction's rows and marks, unless it made, rewrote or dropped the table.
	writes *Table
	// finished says that the engine has ended the transaction too.
	finished bool
}

// A membership is how a transaction finds its member of a batch.
type membership struct {
	shared *shared
	member *member
}

func (m membership) finish() {
	m.shared.mu.Lock()
	defer m.shared.mu.Unlock()
	m.member.finished = true
	if m.member.writes != nil {
		m.member.writes.finished = true
	}
}

func (b *batch) isAnswered() bool { return b.after.table != nil }

func (b *batch) isFinished() bool {
	return !slices.ContainsFunc(b.members, func(m *member) bool { return !m.finished })
}

func (b *batch) release() {
	b.before.release()
	b.after.release()
	for _, m := range b.members {
		if m.writes != nil {
			m.tx.arena.Release()
		}
	}
}

// since returns the batches that are not in a generation.
func (s *shared) since(generation int64) []*batch {
	first := len(s.history)
	for first > 0 && (!s.history[first-1].isAnswered() || s.history[first-1].after.generation() > generation) {
		first--
	}
	return s.history[first:]
}

func (s *shared) add(b *batch) {
	b.newestXid = b.members[0].xid
	if n := len(s.history); n > 0 {
		b.newestXid = s.history[n-1].newestXid
	}
	for _, m := range b.members {
		if precedes(b.newestXid, m.xid) {
			b.newestXid = m.xid
		}
	}
	for _, earlier := range s.history[s.finished:] {
		for _, m := range earlier.members {
			if !m.finished {
				b.overtaken = append(b.overtaken, m.xid)
			}
		}
	}
	s.history = append(s.history, b)
}

// surelySeen returns how many batches, from the first on, a snapshot is sure to see. It
// spares a read the walk through a long history.
func (s *shared) surelySeen(snapshot *Snapshot) int {
	for s.finished < len(s.history) && s.history[s.finished].isFinished() {
		s.finished++
	}
	if snapshot.Kind != MVCC {
		return s.finished
	}
	return sort.Search(s.finished, func(i int) bool { return !precedes(s.history[i].newestXid, snapshot.Xmin) })
}

// isTooOld reports whether a snapshot needs a commit that has left the history.
func (s *shared) isTooOld(snapshot *Snapshot) bool {
	if s.evicted == nil || snapshot.Kind != MVCC {
		return false
	}
	return slices.ContainsFunc(s.evicted.members, func(m *member) bool { return !snapshot.seesXid(m.xid) })
}

// unseenMembers returns the transactions of the history that a snapshot does not see.
func (s *shared) unseenMembers(snapshot *Snapshot) (unseen []*member) {
	for _, b := range s.history[s.surelySeen(snapshot):] {
		for _, m := range b.members {
			if !snapshot.sees(m) {
				unseen = append(unseen, m)
			}
		}
	}
	return unseen
}

func (s *shared) forget(horizon uint32) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.evicted != nil && precedes(s.evicted.newestXid, horizon) {
		s.evicted = nil
	}
	for len(s.history) > 0 {
		b := s.history[0]
		if !b.isFinished() || slices.ContainsFunc(b.members, func(m *member) bool { return !precedes(m.xid, horizon) }) {
			return
		}
		// A transaction that holds an older row needs the commit to find out what became of that row.
		if slices.ContainsFunc(s.users, func(t *Table) bool { return t.oldestPinned < b.after.generation() }) {
			return
		}
		s.forgetOldest(false)
	}
}

// forgetOldest drops a finished batch. With early, some snapshot may not see that batch.
func (s *shared) forgetOldest(early bool) {
	b := s.history[0]
	s.history[0] = nil
	s.history = s.history[1:]
	s.forgottenGeneration = b.after.generation()
	s.finished = max(s.finished-1, 0)
	if early {
		s.evicted = &batch{newestXid: b.newestXid, members: []*member{{xid: b.newestXid}}}
		for _, xid := range b.overtaken {
			s.evicted.members = append(s.evicted.members, &member{xid: xid})
		}
		for _, m := range b.members {
			s.evicted.members = append(s.evicted.members, &member{xid: m.xid})
		}
	}
	b.release()
}
