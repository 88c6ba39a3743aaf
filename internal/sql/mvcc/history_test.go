package mvcc

import "testing"

// The DSP commits 100 and then 101, and the engine ends them in the other order.
func TestASnapshotThatMissesAnOvertakenCommitIsTooOld(t *testing.T) {
	s := newShared("t")
	s.add(&batch{members: []*member{{xid: 100}}})
	s.add(&batch{members: []*member{{xid: 101}}})
	s.forgetOldest(true)
	s.forgetOldest(true)
	if !s.isTooOld(&Snapshot{Xmin: 100, Xmax: 102, Xip: []uint32{100}}) {
		t.Error("a snapshot that does not see transaction 100 may read its rows")
	}
	if s.isTooOld(&Snapshot{Xmin: 102, Xmax: 102}) {
		t.Error("a snapshot that sees both transactions is refused")
	}
}
