package slrq

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"time"

	"github.com/pgslrq/pgslrq/internal/cloud/pb"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

// A snapshot is all tables at one commit. While it has users, the client keeps the
// DSP from reclaiming it.
type snapshot struct {
	*table.Catalog
	taken time.Time
}

// snapshot reads the newest catalog. The caller must release it.
func (c *Client) snapshot(ctx context.Context) (*snapshot, error) {
	c.mu.Lock()
	known := c.newest
	c.mu.Unlock()
	s := &snapshot{taken: time.Now()}
	root, err := c.dsp.root(ctx)
	if err != nil {
		return nil, err
	}
	if root.GetSeq() < known.Seq || root.GetSeq() == known.Seq && !bytes.Equal(root.GetData(), known.Root) {
		return nil, fmt.Errorf("%w: the DSP's store no longer has commit %d; if it was restored from a backup, restart the proxy", ErrCorrupt, known.Seq)
	}
	if s.Catalog = known; root.GetSeq() > known.Seq {
		if s.Catalog, err = table.OpenCatalog(c.ring, root.GetSeq(), root.GetData()); err != nil {
			return nil, err
		}
		c.saw(s.Catalog)
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	if c.retention == 0 {
		c.retention = max(time.Duration(root.GetRetentionNs()), 10*time.Millisecond)
		c.background(c.holdSnapshots)
	}
	c.snapshots[s] = 1
	return s, nil
}

// saw notes a catalog that is on the DSP's disk, and forgets dropped tables.
func (c *Client) saw(catalog *table.Catalog) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if catalog.Seq > c.newest.Seq {
		c.newest = catalog
		maps.DeleteFunc(c.versions, func(id layout.ID, _ *table.Version) bool { return catalog.Find(id) < 0 })
	}
}

// use adds to a snapshot's users, or with -1 releases it.
func (c *Client) use(s *snapshot, users int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.snapshots[s] += users; c.snapshots[s] == 0 {
		delete(c.snapshots, s)
	}
}

// holdSnapshots renews a hold on the oldest snapshot in use. Most are released
// well within the DSP's retention, and need none.
func (c *Client) holdSnapshots() {
	holder, period := layout.NewID(), c.retention/5
	ticker := time.NewTicker(period)
	defer ticker.Stop()
	for {
		select {
		case <-c.life.Done():
			return
		case <-ticker.C:
		}
		oldest, needed := uint64(math.MaxUint64), false
		c.mu.Lock()
		for s := range c.snapshots {
			oldest, needed = min(oldest, s.Seq), needed || time.Since(s.taken) > period
		}
		c.mu.Unlock()
		if !needed {
			continue
		}
		err := c.dsp.call(c.life, func(ctx context.Context, dsp pb.DSPClient) error {
			_, err := dsp.Hold(ctx, &pb.HoldRequest{Holder: holder[:], Seq: oldest})
			return err
		})
		if err != nil && c.life.Err() == nil {
			c.log.Warn("an open transaction's version could not be held", "error", err)
		}
	}
}

// version returns the version that a catalog entry names.
func (c *Client) version(ctx context.Context, e table.Entry) (*table.Version, error) {
	c.mu.Lock()
	known := c.versions[e.ID]
	c.mu.Unlock()
	if known != nil && known.ID == e.Version {
		return known, nil
	}
	v, err := table.Open(ctx, c.dsp, c.ring, e, known)
	if err != nil {
		return nil, c.whyGone(ctx, e, err)
	}
	c.remember(v)
	return v, nil
}

func (c *Client) remember(v *table.Version) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if i := c.newest.Find(v.Table); i >= 0 && c.newest.Tables[i].Version == v.ID {
		c.versions[v.Table] = v
	}
}

// whyGone tells the two causes of a missing part apart: if the version is still
// the table's newest, it was not reclaimed but lost.
func (c *Client) whyGone(ctx context.Context, e table.Entry, err error) error {
	if !errors.Is(err, ErrStale) {
		return err
	}
	s, rootErr := c.snapshot(ctx)
	if rootErr != nil {
		return err
	}
	defer c.use(s, -1)
	if i := s.Find(e.ID); i >= 0 && s.Tables[i].Version == e.Version {
		return fmt.Errorf("%w: a part of the table is missing from the DSP's store", ErrCorrupt)
	}
	return err
}

func entryOf(v *table.Version) table.Entry { return table.Entry{ID: v.Table, Version: v.ID} }
