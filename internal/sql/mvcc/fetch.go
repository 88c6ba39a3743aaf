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
	for _, c := range slices.Backward(t.shared.history) {
		if c.after.table == nil || c.writes == nil || !snapshot.sees(c) {
			continue
		}
		if c.after.generation() <= r.order {
			break
		}
		m, removed, err := c.writes.removal(r.id)
		if err != nil {
			return err
		}
		if !removed {
			continue
		}
		if m.action == Update {
			next, _, err := c.writes.insertedRow(numberOf(m.next))
			if err != nil {
				return err
			}
			f.Next, err = t.pin(next.id, next.data, c.after.generation()-1)
			return err
		}
		return nil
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
	var matches []Row
	for rows.Next() {
		if numberOf(rows.ID()) == tid || spareTID(rows.ID(), 0) == tid {
			matches = append(matches, Row{ID: rows.ID(), Data: slices.Clone(rows.Data())})
		}
	}
	// If two engines have given out the number, nobody can tell which row the client means.
	if rows.Err() != nil || len(matches) != 1 {
		return rows.Err()
	}
	t.shared.mu.Lock()
	defer t.shared.mu.Unlock()
	t.shared.observeNumbers(v.table)
	_, err = t.pin(matches[0].ID, matches[0].Data, v.generation())
	return err
}
