package owner

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

// Rebuild builds a table afresh under the current key. It does so without the table's
// lock, and takes that only to catch up and swap. The caller holds t's snapshot.
func (o *Owner) Rebuild(ctx context.Context, name string, t *table.Table) (err error) {
	c := o.newCommit(Work{})
	d := c.add(Unchanged(name, t), forRebuild)
	d.base = t
	if t.Oblivious {
		err = d.oblivious().Rebuild(ctx, t)
	} else {
		err = d.buildMissing(ctx, t, true)
	}
	if err != nil {
		return o.explain(ctx, &d.Change, t, err)
	}
	return c.run(ctx)
}

// Verify checks a table whole. The caller holds t's snapshot.
func (o *Owner) Verify(ctx context.Context, name string, t *table.Table) error {
	task := o.begin(name, "verifying", t.Rows()*int64(len(t.Stored())))
	defer task.end()
	// The manifests and the rank maps are in memory; the DSP's are what count.
	stored, err := table.Open(ctx, o.DSP, o.Ring, t.Entry(name), nil)
	switch {
	case err != nil:
	case stored.Oblivious:
		err = o.Oblivious.Verify(ctx, stored, task.add)
	default:
		err = stored.Verify(ctx, o.DSP, task.add)
	}
	if err == nil {
		_, err = stored.ReadStatistics(ctx, o.DSP)
	}
	return o.WhyGone(ctx, t, err)
}

// PutStatistics replaces a table's statistics by data, padded to size. It conflicts only
// with a drop, and leaves the table's Generation as it is.
func (o *Owner) PutStatistics(ctx context.Context, id layout.ID, data []byte, size int) error {
	c := o.newCommit(Work{})
	d := c.add(Change{ID: id}, forStatistics)
	d.statistics, d.statisticsSize = data, size
	return c.run(ctx)
}

// Rotate moves the catalog, and then every table, to the current key.
func (o *Owner) Rotate(ctx context.Context) error {
	c := o.newCommit(Work{})
	c.reseal = true
	if err := c.run(ctx); err != nil {
		return err
	}
	catalog, _, err := o.Current(ctx, o.DSP.Root)
	if err != nil {
		return err
	}
	for _, e := range catalog.Tables {
		if err := o.rebuildIf(ctx, e.ID, func(t *table.Table) bool { return t.Key != o.Ring[0] }); err != nil {
			return fmt.Errorf("table %q: %w", e.Name, err)
		}
	}
	return nil
}

// rebuildIf rebuilds a table's newest version if that needs it, and is not dropped meanwhile.
func (o *Owner) rebuildIf(ctx context.Context, id layout.ID, needs func(*table.Table) bool) error {
	snap, err := o.Snapshot(ctx)
	if err != nil {
		return err
	}
	defer snap.Release()
	t, err := snap.Table(ctx, id)
	if err == nil && needs(t) {
		err = o.Rebuild(ctx, snap.Tables[snap.Find(id)].Name, t)
	}
	if errors.Is(err, ErrConflict) { // with a rebuild, only a drop conflicts
		return nil
	}
	return err
}

func (o *Owner) rebuildIfDrifted(t *table.Table) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if !t.Drifted() || o.rebuilding[t.ID] {
		return
	}
	o.rebuilding[t.ID] = true
	o.background(func() {
		err := o.rebuildIf(o.life, t.ID, (*table.Table).Drifted) // another client may have been quicker
		if err != nil && o.life.Err() == nil {
			o.Log.Warn("a table that has drifted could not be rebuilt", "table_id", fmt.Sprintf("%x", t.ID), "error", err)
		}
		o.mu.Lock()
		delete(o.rebuilding, t.ID)
		newest := o.tables[t.ID]
		o.mu.Unlock()
		if err == nil && newest != nil && newest != t { // it may have drifted again
			o.rebuildIfDrifted(newest)
		}
	})
}

// A Progress is how far some work on a table has come, in rows.
type Progress struct {
	Table, Phase string
	Done, Total  int64
}

// A task is work under way.
type task struct {
	owner *Owner
	what  Progress
	done  atomic.Int64
}

func (o *Owner) begin(name, phase string, total int64) *task {
	t := &task{owner: o, what: Progress{Table: name, Phase: phase, Total: total}}
	o.mu.Lock()
	defer o.mu.Unlock()
	o.tasks = append(o.tasks, t)
	return t
}

func (t *task) add(rows int64) { t.done.Add(rows) }

func (t *task) end() {
	t.owner.mu.Lock()
	defer t.owner.mu.Unlock()
	t.owner.tasks = slices.DeleteFunc(t.owner.tasks, func(other *task) bool { return other == t })
}

// Progress lists the work under way, the oldest first.
func (o *Owner) Progress() []Progress {
	o.mu.Lock()
	defer o.mu.Unlock()
	list := make([]Progress, len(o.tasks))
	for i, t := range o.tasks {
		list[i] = t.what
		list[i].Done = t.done.Load()
	}
	return list
}
