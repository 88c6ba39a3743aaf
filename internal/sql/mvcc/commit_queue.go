package mvcc

// This file is group commit. Transactions that are ready together share one rewrite of
// each leaf, and one swap of the DSP's root. Only one group writes to a table at a time.

import (
	"context"
	"errors"
	"slices"

	"github.com/pgslrq/pgslrq/slrq"
)

// maxGroupedChanges is the most rows and marks of a transaction that shares its commit.
// A larger one would keep the small ones waiting.
const maxGroupedChanges = 10_000

// A request is one transaction's commit.
type request struct {
	Commit
	tx    *Tx
	ctx   context.Context
	parts []*part
	done  chan error
	// turn, if not nil, is closed in place of starting a group. The request's group is already running.
	turn chan struct{}
}

// Commit writes the transaction's changes at the DSP, all or none. Its rows stay locked
// until [Tx.End] says that the engine has committed too.
func (tx *Tx) Commit(ctx context.Context, c Commit) error {
	tx.padLookups()
	r := &request{Commit: c, tx: tx, ctx: ctx, parts: tx.parts(c.Redefinitions), done: make(chan error, 1)}
	if len(r.parts) == 0 {
		return nil
	}
	m := tx.manager
	m.mu.Lock()
	m.queue = append(m.queue, r)
	m.startGroups()
	m.mu.Unlock()
	select {
	case err := <-r.done:
		return err
	case <-ctx.Done():
	}
	if m.withdraw(r) {
		return ctx.Err()
	}
	return <-r.done
}

// withdraw takes a request out of the queue, unless its group has started.
func (m *Manager) withdraw(r *request) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	at := slices.Index(m.queue, r)
	if at < 0 {
		return false
	}
	m.queue = slices.Delete(m.queue, at, at+1)
	m.startGroups()
	return true
}

// needsOwnGroup reports whether a request is DDL, or is large.
func (r *request) needsOwnGroup() bool {
	changes := int64(0)
	for _, p := range r.parts {
		if p.redefinition != nil || p.opened.truncated {
			return true
		}
		changes += p.opened.inserted.Len() + p.opened.deletes
	}
	return changes > maxGroupedChanges
}

func (r *request) usesAny(tables map[*shared]bool) bool {
	return slices.ContainsFunc(r.parts, func(p *part) bool { return tables[p.shared] })
}

func (r *request) addTablesTo(tables map[*shared]bool) {
	for _, p := range r.parts {
		tables[p.shared] = true
	}
}

// startGroups starts the queued requests whose tables are free. A request never overtakes
// an earlier one that uses one of its tables. The caller holds m.mu.
func (m *Manager) startGroups() {
	var together, waiting []*request
	awaited, grouped := map[*shared]bool{}, map[*shared]bool{}
	for _, r := range m.queue {
		alone := r.needsOwnGroup()
		switch {
		case r.usesAny(m.committing) || r.usesAny(awaited) || alone && r.usesAny(grouped):
			waiting = append(waiting, r)
			r.addTablesTo(awaited)
		case alone:
			m.startGroup([]*request{r})
		default:
			together = append(together, r)
			r.addTablesTo(grouped)
		}
	}
	m.queue = waiting
	if len(together) > 0 {
		m.startGroup(together)
	}
}

func (m *Manager) startGroup(requests []*request) {
	tables := map[*shared]bool{}
	for _, r := range requests {
		r.addTablesTo(tables)
		r.addTablesTo(m.committing)
	}
	if turn := requests[0].turn; turn != nil {
		close(turn)
		return
	}
	go func() {
		m.commitAll(requests)
		m.mu.Lock()
		defer m.mu.Unlock()
		for s := range tables {
			delete(m.committing, s)
		}
		m.startGroups()
	}()
}

// commitAll gives each request its outcome. A request that conflicts with another
// engine, or is cancelled, fails alone: the others are then tried again without it.
func (m *Manager) commitAll(requests []*request) {
	tried, err := m.commitTogether(requests)
	isSomeonesFault := errors.Is(err, slrq.ErrConflict) || errors.Is(err, slrq.ErrDuplicate) || errors.Is(err, slrq.ErrLimit) || errors.Is(err, context.Canceled)
	if len(requests) > 1 && isSomeonesFault && !errors.Is(err, slrq.ErrOutcomeUnknown) {
		half := len(tried) / 2
		m.commitAll(tried[:half])
		m.commitAll(tried[half:])
		return
	}
	for _, r := range tried {
		r.done <- err
	}
}
