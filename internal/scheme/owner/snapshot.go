package owner

import (
	"context"
	"errors"
	"fmt"
	"math"
	"sync"
	"time"

	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

// A Snapshot is all tables at one commit. While it has users, the DSP is kept from
// reclaiming it. It is safe for concurrent use.
type Snapshot struct {
	*Catalog
	owner  *Owner
	taken  time.Time
	opened sync.Map // *table.Table by its ID
}

// Snapshot reads the newest catalog. The caller must release it.
func (o *Owner) Snapshot(ctx context.Context) (*Snapshot, error) {
	taken := time.Now()
	c, root, err := o.Current(ctx, o.DSP.Root)
	if err != nil {
		return nil, err
	}
	o.mu.Lock()
	if o.retention == 0 {
		o.retention = max(root.Retention, 10*time.Millisecond)
		o.background(o.holdSnapshots)
	}
	o.askedAt = taken
	o.mu.Unlock()
	return o.snapshotOf(c, taken), nil
}

// RecentSnapshot is like Snapshot, but returns the newest catalog that is known if the DSP
// was asked a moment ago. That moment is a small part of the DSP's retention.
func (o *Owner) RecentSnapshot(ctx context.Context) (*Snapshot, error) {
	o.mu.Lock()
	newest, askedAt, retention := o.newest, o.askedAt, o.retention
	o.mu.Unlock()
	if time.Since(askedAt) > min(retention/20, time.Second) {
		return o.Snapshot(ctx)
	}
	return o.snapshotOf(newest, askedAt), nil
}

// snapshotOf returns a snapshot, with one user, of a catalog that nothing had replaced
// at the given time.
func (o *Owner) snapshotOf(c *Catalog, taken time.Time) *Snapshot {
	s := &Snapshot{Catalog: c, owner: o, taken: taken}
	s.Retain()
	return s
}

// Retain adds a user, who must call Release.
func (s *Snapshot) Retain() { s.use(1) }

// Release removes a user.
func (s *Snapshot) Release() { s.use(-1) }

func (s *Snapshot) use(users int) {
	o := s.owner
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.snapshots[s] += users; o.snapshots[s] == 0 {
		delete(o.snapshots, s)
	}
}

// holdSnapshots renews a hold on the oldest snapshot in use. Most are released
// well within the DSP's retention, and need none.
func (o *Owner) holdSnapshots() {
	holder, period := layout.NewID(), o.retention/5
	ticker := time.NewTicker(period)
	defer ticker.Stop()
	for {
		select {
		case <-o.life.Done():
			return
		case <-ticker.C:
		}
		oldest, needed := uint64(math.MaxUint64), false
		o.mu.Lock()
		for s := range o.snapshots {
			oldest, needed = min(oldest, s.Seq), needed || time.Since(s.taken) > period
		}
		o.mu.Unlock()
		if !needed {
			continue
		}
		if err := o.DSP.Hold(o.life, holder, oldest); err != nil && o.life.Err() == nil {
			o.Log.Warn("an open transaction's version could not be held", "error", err)
		}
	}
}

// Table returns a table's version. It gives ErrConflict if the table has been dropped.
func (s *Snapshot) Table(ctx context.Context, id layout.ID) (*table.Table, error) {
	if t, ok := s.opened.Load(id); ok {
		return t.(*table.Table), nil
	}
	i := s.Find(id)
	if i < 0 {
		return nil, fmt.Errorf("%w: a table was dropped", ErrConflict)
	}
	o, e := s.owner, s.Tables[i]
	o.mu.Lock()
	t := o.tables[id]
	o.mu.Unlock()
	if t == nil || t.Version != e.Version {
		var err error
		if t, err = table.Open(ctx, o.DSP, o.Ring, e, t); err != nil {
			return nil, o.whyGone(ctx, e, err)
		}
		o.remember(t)
	}
	s.opened.Store(id, t)
	return t, nil
}

func (o *Owner) remember(t *table.Table) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if versionIn(o.newest, t.ID) == t.Version {
		o.tables[t.ID] = t
	}
}

// versionIn returns a table's version in a catalog, or the zero ID.
func versionIn(c *Catalog, id layout.ID) layout.ID {
	if i := c.Find(id); i >= 0 {
		return c.Tables[i].Version
	}
	return layout.ID{}
}

// WhyGone tells the two causes of a missing part apart: if t is still the table's
// newest version, it was not reclaimed but lost. Other errors pass through.
func (o *Owner) WhyGone(ctx context.Context, t *table.Table, err error) error {
	if t == nil {
		return err
	}
	return o.whyGone(ctx, t.Entry(""), err)
}

func (o *Owner) whyGone(ctx context.Context, e table.Entry, err error) error {
	if !errors.Is(err, ErrStale) {
		return err
	}
	switch c, _, rootErr := o.Current(ctx, o.DSP.Root); {
	case errors.Is(rootErr, ErrHistory):
		return rootErr
	case rootErr == nil && versionIn(c, e.ID) == e.Version:
		return fmt.Errorf("%w: a part of the table is missing from the DSP's store", layout.ErrCorrupt)
	}
	return err
}
