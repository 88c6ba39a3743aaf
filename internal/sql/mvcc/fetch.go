package mvcc

import (
	"context"
	"slices"

	"github.com/pgslrq/pgslrq/slrq"
)

// A Fetched is what a TID leads to.
type Fetched struct {
	Row
	Found, Visible bool
	// Next is the TID of the version that has replaced the row for the snapshot, or else its own.
	Next TID
}

// Fetch returns the row with a TID. If the transaction has not read that row, the client
// has the TID from an earlier transaction, and the whole table is searched for it.
func (t *Table) Fetch(ctx context.Context, tid TID, snapshot *Snapshot) (Fetched, error) {
	f, err := t.fetchKnown(tid, snapshot)
	if f.Found || err != nil || snapshot.Kind != MVCC {
		return f, err
	}
	if err := t.pinByTID(ctx, tid, snapshot); err != nil {
		return f, err
	}
	return t.fetchKnown(tid, snapshot)
}

func (t *Table) fetchKnown(tid TID, snapshot *Snapshot) (f Fetched, _ error) {
	t.shared.mu.Lock()
	defer t.shared.mu.Unlock()
	r, own, ok, err := t.rowByTID(tid)
	if !ok {
		return f, err
	}
	f = Fetched{Row: Row{ID: r.id, TID: tid, Cmin: r.Cid, Data: r.data}, Found: true, Next: tid}
	if snapshot.Kind == Any {
		f.Visible = true
		return f, nil
	}
	m, removed, err := t.removal(r.id)
	if err != nil {
		return f, err
	}
	if removed && (m.action == Kill || snapshot.seesCommand(m.Cid)) {
		if m.action == Update {
			f.Next = numberOf(m.next)
		}
		return f, nil
	}
	if own {
		f.Visible = snapshot.seesCommand(r.Cid) && !t.tx.isAborted(r.Xid)
		return f, nil
	}
	return f, t.applyHistory(&f, r, snapshot)
}

// applyHistory decides whether a snapshot sees a pinned row, which may have been read
// with an older or a newer snapshot.
func (t *Table) applyHistory(f *Fetched, r row, snapshot *Snapshot) error {
	for _, b := range t.shared.since(r.order) {
		for _, writer := range b.members {
			if writer.writes == nil || !b.isAnswered() || !snapshot.sees(writer) {
				continue
			}
			m, removed, err := writer.writes.removal(r.id)
			if err == nil && removed && m.action == Update {
				f.Next, err = t.pinNextVersion(heldMark{m, writer.writes})
			}
			if err != nil || removed {
				return err
			}
		}
	}
	unseen, err := t.insertedAfter(snapshot, r.id)
	f.Visible = !unseen
	return err
}

func (t *Table) pinByTID(ctx context.Context, tid TID, snapshot *Snapshot) error {
	v, err := t.version(ctx, snapshot, false)
	if err != nil || v.table == nil {
		return err
	}
	t.noteRead(v, Scan{})
	rows, err := t.tx.epoch(snapshot.Epoch).lookupsIn(v.table).Read(ctx, []slrq.Box{make(slrq.Box, v.table.Keys)})
	if err != nil {
		return err
	}
	defer rows.Close()
	next := t.withOverlay(ctx, fromStore(rows), v)
	var matches []Row
	for {
		r, ok, err := next()
		if err != nil {
			return err
		}
		if !ok {
			break
		}
		if numberOf(r.ID) == tid || spareTID(r.ID, 0) == tid {
			matches = append(matches, Row{ID: r.ID, Data: slices.Clone(r.Data)})
		}
	}
	// If two engines have given out the number, nobody can tell which row the client means.
	if len(matches) != 1 {
		return nil
	}
	t.shared.mu.Lock()
	defer t.shared.mu.Unlock()
	t.shared.observeNumbers(v.table)
	_, err = t.pin(matches[0].ID, matches[0].Data, v.generation())
	return err
}
