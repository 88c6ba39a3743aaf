package retrieve

// Lookups on an oblivious table. The clouds see an index and a size class for each
// retrieval, and a count of retrievals that is a power of two.

import (
	"context"
	"fmt"
	"math/rand/v2"

	"github.com/pgslrq/pgslrq/internal/scheme/oblivious"
	"github.com/pgslrq/pgslrq/internal/scheme/pir"
	"github.com/pgslrq/pgslrq/internal/scheme/protocol"
)

// A retrieval is all that the clouds see of one.
type retrieval struct {
	index *oblivious.Index
	class pir.Class
}

// worthScanning reports whether an oblivious index should be downloaded. It waits for a
// count of retrievals that needs no padding, and that is more than an ordinary join makes.
func (l *Lookups) worthScanning(place int) bool {
	const fewRetrievals = 4
	whole := l.clouds.Link.Time(l.indexes[place].Blocks.Shape().Bytes())
	return l.noRoom || len(l.retrievals) >= fewRetrievals && l.padded() && l.spent[place]*patience >= whole
}

// padded reports whether the count of retrievals is zero or a power of two.
func (l *Lookups) padded() bool { return len(l.retrievals)&(len(l.retrievals)-1) == 0 }

// retrieve gives a cursor the blocks of its plan, privately.
func (l *Lookups) retrieve(ctx context.Context, place int, c *Cursor) error {
	c.Plan.Strategy = ByPIR
	c.Plan.Reason = fmt.Sprintf("the table is oblivious, and the leaves in range fit size class %d", c.Plan.Class)
	l.retrievals = append(l.retrievals, retrieval{c.Plan.Index.Blocks, c.Plan.Class})
	result, err := c.Plan.Privately(ctx, l.host, l.table, &c.Cost)
	if err != nil {
		return err
	}
	c.source, c.release = result.Next, result.Close
	l.spent[place] += c.Cost.Return
	l.noRoom = result.NoRoom
	return nil
}

// scanBlocks downloads all of an oblivious index and the log, and sorts the rows into leaves.
func (l *Lookups) scanBlocks(ctx context.Context, place int, c *Cursor) error {
	if err := l.pad(ctx); err != nil {
		return err
	}
	x := l.indexes[place]
	c.Plan = Plan{
		Strategy: ByScan, Reason: "the table is oblivious, and the lookups cost more than the whole index",
		Index: x, Runs: []protocol.Range{{From: 0, To: x.Root.Buckets}}, Leaves: x.Root.LeafCount,
	}
	result, err := c.Plan.Privately(ctx, l.host, l.table, &c.Cost)
	if err != nil {
		return err
	}
	defer result.Close()
	g := &gatherer{arena: l.arena, leaves: map[int][]*piece{}}
	err = result.EachByLeaf(x.Blocks, g.add)
	if err == nil {
		err = g.flush()
	}
	if err == nil {
		l.cached[place] = cachedIndex{leaves: g.leaves, whole: true}
	}
	return err
}

// pad repeats earlier retrievals' indexes and size classes, seeking nothing, until their
// count is a power of two.
func (l *Lookups) pad(ctx context.Context) error {
	for made := len(l.retrievals); !l.padded() && !l.noRoom; {
		r := l.retrievals[rand.N(made)]
		l.retrievals = append(l.retrievals, r)
		result, err := l.host.Read(ctx, l.table, r.index, nil, r.class)
		if err != nil {
			return err
		}
		l.noRoom = result.NoRoom
		result.Close()
	}
	return nil
}
