package mvcc

import (
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync"
	"testing"

	"github.com/pgslrq/pgslrq/slrq"
)

func TestACommandSeesOnlyEarlierCommandsThatWereNotRolledBack(t *testing.T) {
	b := newEngine(t, map[int]int{1: 10}).begin()
	defer b.end()
	before := b.snapshot()
	b.update(b.tidOf(1), 1, 11)
	b.xid = b.newXid()
	b.insert(2, 20)
	b.mark(MarkRequest{TID: b.tidOf(1), Action: Delete})
	b.expect(before, map[int]int{1: 10})
	b.expect(b.snapshot(), map[int]int{2: 20})

	b.tx.RollbackTo(b.xid)
	b.expect(b.snapshot(), map[int]int{1: 11})
}

func TestTheSecondWriterOfARowWaitsAndThenFindsTheNewVersion(t *testing.T) {
	e := newEngine(t, map[int]int{1: 10})
	first, second := e.begin(), e.begin()
	tid := second.tidOf(1)
	first.update(first.tidOf(1), 1, 11)
	must(t, first.commitAtDSP())
	if result := second.update(tid, 1, 12); result.Outcome != Busy || result.Xid != first.xid {
		t.Fatalf("before the engine's commit, got %+v", result)
	}
	first.end()
	result := second.update(tid, 1, 12)
	if result.Outcome != Updated || second.update(result.Next, 1, 12).Outcome != Done {
		t.Fatalf("after the engine's commit, got %+v", result)
	}
	second.commit()
	reader := e.begin()
	defer reader.end()
	reader.expect(reader.snapshot(), map[int]int{1: 12})
}

func TestRowLocksConflictAsInPostgreSQL(t *testing.T) {
	conflicts := map[LockMode][]LockMode{
		KeyShare:       {Exclusive},
		Share:          {NoKeyExclusive, Exclusive},
		NoKeyExclusive: {Share, NoKeyExclusive, Exclusive},
		Exclusive:      {KeyShare, Share, NoKeyExclusive, Exclusive},
	}
	e := newEngine(t, map[int]int{1: 10})
	for held := range conflicts {
		for wanted := range conflicts {
			holder, asker := e.begin(), e.begin()
			holder.mark(MarkRequest{TID: holder.tidOf(1), Mode: held})
			waits := asker.mark(MarkRequest{TID: asker.tidOf(1), Mode: wanted}).Outcome == Busy
			if waits != slices.Contains(conflicts[held], wanted) {
				t.Errorf("lock %d against lock %d: waits is %v", wanted, held, waits)
			}
			holder.end()
			asker.end()
		}
	}
}

func TestAForeignKeysLockFollowsAnUpdateThatKeepsTheKey(t *testing.T) {
	e := newEngine(t, map[int]int{1: 10})
	child, parent := e.begin(), e.begin()
	defer parent.end()
	child.mark(MarkRequest{TID: child.tidOf(1), Mode: KeyShare})
	if result := parent.update(parent.tidOf(1), 1, 11); result.Outcome != Done {
		t.Fatalf("the update got %+v", result)
	}
	if result := parent.mark(MarkRequest{TID: parent.tidOf(1), Action: Delete}); result.Outcome != Busy {
		t.Fatalf("the delete got %+v", result)
	}
	must(t, parent.commitAtDSP())
	child.commit()
}

func TestTheLaterOfTwoEqualKeysWaitsForTheEarlier(t *testing.T) {
	e := newEngine(t, nil)
	first, second := e.begin(), e.begin()
	defer second.end()
	first.insert(1, 10)
	second.insert(1, 20)
	check := func(b *backend) *Violation {
		violation, err := b.table.CheckKeys(ctx, 0)
		must(t, err)
		return violation
	}
	if v := check(second); v == nil || v.WaitFor != first.xid {
		t.Fatalf("the second got %+v", v)
	}
	if v := check(first); v != nil {
		t.Fatalf("the first got %+v", v)
	}
	first.commit()
	if v := check(second); v == nil || v.WaitFor != 0 {
		t.Fatalf("after the commit, the second got %+v", v)
	}
}

// The engine ends transactions in another order than the DSP has committed them.
func TestASnapshotSeesExactlyTheTransactionsThatTheEngineHasEnded(t *testing.T) {
	const rows = 12
	committed := map[int]int{}
	for id := range rows {
		committed[id] = 0
	}
	e := newEngine(t, committed)
	random := rand.New(rand.NewPCG(3, 4))
	type unfinished struct {
		*backend
		id, value int
	}
	var open []unfinished
	reader := e.begin()
	defer reader.end()
	seen := map[*Snapshot]map[int]int{}
	for step := 1; step <= 120; step++ {
		id := random.IntN(rows)
		if at := slices.IndexFunc(open, func(u unfinished) bool { return u.id == id }); at >= 0 {
			open[at].end()
			committed[id] = open[at].value
			open = slices.Delete(open, at, at+1)
		} else {
			b := e.begin()
			b.update(b.tidOf(id), id, step)
			must(t, b.commitAtDSP())
			open = append(open, unfinished{b, id, step})
		}
		snapshot := reader.snapshot()
		seen[snapshot] = maps.Clone(committed)
		if step%2 == 0 {
			reader.expect(snapshot, committed)
		}
	}
	for snapshot, want := range seen {
		reader.expect(snapshot, want)
	}
	for _, u := range open {
		u.end()
	}
}

// commitTogether commits transactions as one group, and returns their errors.
func commitTogether(e *engine, backends []*backend, contexts map[*backend]context.Context) []error {
	m, table := e.manager, backends[0].table.shared
	m.mu.Lock()
	m.committing[table] = true
	m.mu.Unlock()
	errs := make([]error, len(backends))
	var commits sync.WaitGroup
	for i, b := range backends {
		commits.Go(func() { errs[i] = b.tx.Commit(ctx, Commit{Xid: b.top}) })
	}
	for queued := 0; queued < len(backends); runtime.Gosched() {
		m.mu.Lock()
		queued = len(m.queue)
		m.mu.Unlock()
	}
	m.mu.Lock()
	for _, r := range m.queue {
		for b, replacement := range contexts {
			if r.tx == b.tx {
				r.ctx = replacement
			}
		}
	}
	delete(m.committing, table)
	m.startGroups()
	m.mu.Unlock()
	commits.Wait()
	return errs
}

func TestConcurrentCommitsShareOneSwap(t *testing.T) {
	e := newEngine(t, nil)
	var backends []*backend
	want := map[int]int{}
	for id := range 8 {
		backends = append(backends, e.begin())
		backends[id].insert(id, id)
		want[id] = id
	}
	must(t, errors.Join(commitTogether(e, backends, nil)...))
	for _, b := range backends {
		b.end()
	}
	reader := e.begin()
	defer reader.end()
	reader.expect(reader.snapshot(), want)
	if table, err := reader.table.Stored(ctx); err != nil || table.Generation != 1 {
		t.Errorf("the table is at generation %d, with error %v", table.Generation, err)
	}
}

func TestAConcurrentCommitThatConflictsOrIsCancelledFailsAlone(t *testing.T) {
	e := newEngine(t, map[int]int{1: 10})
	loser, duplicate, cancelled, innocent := e.begin(), e.begin(), e.begin(), e.begin()
	loser.update(loser.tidOf(1), 1, 11)
	duplicate.insert(2, 20)
	cancelled.insert(3, 30)
	innocent.insert(4, 40)

	foreign := e.another().begin()
	foreign.update(foreign.tidOf(1), 1, 12)
	foreign.insert(2, 22)
	foreign.commit()

	over, cancel := context.WithCancel(ctx)
	cancel()
	backends := []*backend{loser, duplicate, cancelled, innocent}
	errs := commitTogether(e, backends, map[*backend]context.Context{cancelled: over})
	for i, want := range []error{slrq.ErrConflict, slrq.ErrDuplicate, context.Canceled, nil} {
		if !errors.Is(errs[i], want) {
			t.Errorf("transaction %d got %v, want %v", i, errs[i], want)
		}
		backends[i].end()
	}
	reader := e.begin()
	defer reader.end()
	reader.expect(reader.snapshot(), map[int]int{1: 12, 2: 22, 4: 40})
}

func TestAClaimIsBrokenOnlyByAnotherEngine(t *testing.T) {
	e := newEngine(t, nil)
	for id, writer := range []*engine{e, e.another()} {
		claimant := e.begin()
		v, err := claimant.table.version(ctx, claimant.snapshot(), false)
		must(t, err)
		claimant.table.noteRead(v, Scan{ForeignKey: true})
		claimant.insert(10+id, 0)

		b := writer.begin()
		b.insert(id, 0)
		b.commit()
		if err := claimant.commitAtDSP(); errors.Is(err, slrq.ErrConflict) != (writer != e) {
			t.Errorf("after a commit of engine %d, got %v", id, err)
		}
		claimant.end()
	}
}

func TestRowsThatTwoEnginesNumberedAlikeGetDifferentTIDs(t *testing.T) {
	e := newEngine(t, nil)
	here, there := e.begin(), e.another().begin()
	here.insert(1, 10)
	there.insert(2, 20)
	here.commit()
	there.commit()

	b := e.begin()
	defer b.end()
	b.insert(3, 30)
	_, tids := b.read(b.snapshot())
	_, again := b.read(b.snapshot())
	if distinct := slices.Compact(slices.Sorted(maps.Values(tids))); len(distinct) != 3 || !maps.Equal(tids, again) {
		t.Errorf("got the TIDs %v, and then %v", tids, again)
	}
}

func TestTheHistoryIsForgottenOnceEverySnapshotSeesIt(t *testing.T) {
	e := newEngine(t, map[int]int{1: 10})
	holder, writer := e.begin(), e.begin()
	holder.tidOf(1)
	writer.update(writer.tidOf(1), 1, 11)
	writer.commit()
	e.manager.Forget(e.nextXid)
	if !e.manager.HasHistory() {
		t.Fatal("the commit is forgotten while a transaction holds the row that it replaced")
	}
	holder.end()
	e.manager.Forget(e.nextXid)
	if e.manager.HasHistory() {
		t.Fatal("the commit is kept for nobody")
	}
}
