package mvcc

import (
	"context"
	"fmt"
	"slices"

	"github.com/pgslrq/pgslrq/internal/host/bug"
	"github.com/pgslrq/pgslrq/internal/sql/stored"
	"github.com/pgslrq/pgslrq/slrq"
)

// A group is one attempt to commit some requests with one swap of the root.
type group struct {
	manager *Manager
	// roots holds the versions that the group starts from.
	roots  epoch
	writes []*tableWrite
}

// A tableWrite is all that a group does to one stored table.
type tableWrite struct {
	shared *shared
	base   version
	parts  []*part
	batch  *batch // in the history, once announced
}

// commitTogether answers the requests that are cancelled or invalid, and commits the
// rest. It returns the rest with their common outcome, which it leaves to the caller to give.
func (m *Manager) commitTogether(requests []*request) (tried []*request, err error) {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	for _, r := range requests {
		if r.ctx.Err() != nil {
			r.done <- r.ctx.Err()
			continue
		}
		tried = append(tried, r)
		defer context.AfterFunc(r.ctx, cancel)()
	}
	if len(tried) == 0 {
		return nil, nil
	}
	g := &group{manager: m}
	defer g.roots.release()
	var after *stored.Snapshot
	defer func() {
		// No session's goroutine is there to contain a bug.
		if p := recover(); p != nil {
			m.log.Error("a commit panicked", bug.Attr(p))
			err = fmt.Errorf("%w: internal error in the proxy", slrq.ErrOutcomeUnknown)
		}
		g.settle(after)
	}()
	if err := g.findBases(ctx, tried); err != nil {
		return tried, err
	}
	for i := 0; i < len(tried); {
		if err := g.add(tried[i]); err != nil {
			tried[i].done <- err
			tried = slices.Delete(tried, i, i+1)
		} else {
			i++
		}
	}
	var changes []stored.Change
	for _, w := range g.writes {
		if change, needed := w.change(); needed {
			changes = append(changes, change)
		}
	}
	if g.onlyRedefines(changes) {
		after, err = g.commitBuild(ctx, changes[0])
		return tried, err
	}
	for _, w := range g.writes {
		w.announce()
	}
	if len(changes) > 0 {
		after, err = m.store.Commit(ctx, changes)
	}
	return tried, err
}

// findBases finds the version that the commit follows, for each table of the requests.
func (g *group) findBases(ctx context.Context, requests []*request) error {
	needsNewest := false
	for _, r := range requests {
		needsNewest = needsNewest || slices.ContainsFunc(r.parts, func(p *part) bool { return p.redefinition != nil || p.claim() != unclaimed })
	}
	// Plain writes can start from an older root, since the library moves on to the newest.
	take := g.manager.store.RecentSnapshot
	if needsNewest {
		take = g.manager.store.Snapshot
	}
	if err := g.roots.takeRoot(ctx, take); err != nil {
		return err
	}
	for _, r := range requests {
		for _, p := range r.parts {
			if g.writeTo(p.shared) != nil {
				continue
			}
			base, err := g.findBase(ctx, p.shared)
			if err != nil {
				return err
			}
			g.writes = append(g.writes, &tableWrite{shared: p.shared, base: base})
		}
	}
	return nil
}

func (g *group) writeTo(s *shared) *tableWrite {
	at := slices.IndexFunc(g.writes, func(w *tableWrite) bool { return w.shared == s })
	if at < 0 {
		return nil
	}
	return g.writes[at]
}

// findBase returns a table's newest known version, and notes other engines' commits to it.
func (g *group) findBase(ctx context.Context, s *shared) (version, error) {
	at, err := versionAt(ctx, g.roots.root, s.id)
	if err != nil {
		return at, err
	}
	s.mu.Lock()
	if n := len(s.history); n > 0 && s.history[n-1].after.generation() > at.generation() {
		at = s.history[n-1].after
		g.roots.hold(at.root)
	}
	s.mu.Unlock()
	if at.generation() < s.knownGeneration {
		if err := g.roots.fetchRoot(ctx, g.manager.store); err != nil {
			return at, err
		}
		if at, err = versionAt(ctx, g.roots.root, s.id); err != nil {
			return at, err
		}
	}
	if at.generation() > s.knownGeneration {
		s.knownGeneration, s.foreignGeneration = at.generation(), at.generation()
	}
	return at, nil
}

// add validates a request, and adds its changes to the group's.
func (g *group) add(r *request) error {
	for _, p := range r.parts {
		if err := p.prepare(g.writeTo(p.shared).base.table, r.Commit); err != nil {
			return err
		}
	}
	for _, p := range r.parts {
		p.member = &member{xid: r.Xid, tx: r.tx}
		w := g.writeTo(p.shared)
		w.parts = append(w.parts, p)
	}
	return nil
}

// change merges the parts' changes. Row locks have kept those apart, and a part with DDL is the only one.
func (w *tableWrite) change() (merged stored.Change, needed bool) {
	var inserts, deletes, locks []stored.RowSource
	raises := map[string]int64{}
	unchanged := false
	for _, p := range w.parts {
		merged = p.change
		inserts, deletes, locks = append(inserts, p.change.Inserts), append(deletes, p.change.Deletes), append(locks, p.change.Locks)
		for name, value := range p.change.Raises {
			if old, known := raises[name]; !known || value > old {
				raises[name] = value
			}
		}
		unchanged = unchanged || p.change.Unchanged
		needed = needed || p.written || p.change.Unchanged || p.change.Locks.Open != nil
	}
	merged.Inserts, merged.Deletes, merged.Locks = concatenate(inserts), concatenate(deletes), concatenate(locks)
	merged.Raises, merged.Unchanged = raises, unchanged
	return merged, needed
}

func concatenate(sources []stored.RowSource) stored.RowSource {
	sources = slices.DeleteFunc(sources, func(s stored.RowSource) bool { return s.Open == nil })
	if len(sources) == 0 {
		return stored.RowSource{}
	}
	return stored.RowSource{Open: func() func() (stored.Row, bool, error) {
		next, rest := sources[0].Open(), sources[1:]
		return func() (stored.Row, bool, error) {
			for {
				r, ok, err := next()
				if ok || err != nil || len(rest) == 0 {
					return r, ok, err
				}
				next, rest = rest[0].Open(), rest[1:]
			}
		}
	}}
}

// announce adds the commit to the table's history before the DSP can show it to anyone.
func (w *tableWrite) announce() {
	b := &batch{before: w.base, answered: make(chan struct{})}
	for _, p := range w.parts {
		if !p.written {
			continue
		}
		b.replaces = w.base.table == nil || p.change.Replace
		b.frozen = p.redefinition != nil && p.redefinition.Frozen
		if !b.replaces && p.rows != nil {
			p.member.writes = p.rows
			p.rows.tx.arena.Retain()
		}
		b.members = append(b.members, p.member)
	}
	if len(b.members) == 0 {
		return
	}
	w.batch = b
	w.base.root.Retain()
	w.shared.mu.Lock()
	defer w.shared.mu.Unlock()
	w.shared.add(b)
}

// settle records the DSP's answer, and releases it. after is nil if nothing was committed.
func (g *group) settle(after *stored.Snapshot) {
	for _, w := range g.writes {
		if w.batch != nil {
			w.settle(after)
		}
	}
	if after != nil {
		after.Release()
	}
}

func (w *tableWrite) settle(after *stored.Snapshot) {
	s, b := w.shared, w.batch
	defer close(b.answered)
	var table *stored.Table
	if after != nil {
		// The commit's own snapshot has its tables in memory, so this cannot fail.
		table, _ = after.Table(context.Background(), s.id)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if table == nil {
		// If the outcome is unknown, the commit will count as another engine's.
		s.history = slices.DeleteFunc(s.history, func(other *batch) bool { return other == b })
		b.release()
		return
	}
	after.Retain()
	s.lastSeq = after.Seq()
	b.after = version{root: after, table: table}
	for _, m := range b.members {
		m.tx.memberships = append(m.tx.memberships, membership{s, m})
		if m.writes != nil {
			m.writes.storedIn = table.Generation
		}
	}
	if table.Generation > s.knownGeneration+1 {
		s.foreignGeneration = table.Generation
	}
	s.knownGeneration = table.Generation
	if w.parts[0].redefinition != nil {
		s.ownMeta = string(table.Meta)
	}
	if len(s.history) > maxHistory && s.history[0].isFinished() {
		s.forgetOldest(true)
	}
}
