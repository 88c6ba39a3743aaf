package retrieve

import (
	"context"
	"fmt"
	"math"
	"slices"

	"github.com/pgslrq/pgslrq/internal/scheme/index"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/oblivious"
	"github.com/pgslrq/pgslrq/internal/scheme/pir"
	"github.com/pgslrq/pgslrq/internal/scheme/protocol"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

// A Strategy is a way to read.
type Strategy string

// The strategies. The last two are outcomes, and cannot be asked for.
const (
	Auto    Strategy = "auto"
	ByIndex Strategy = "index"
	ByFetch Strategy = "fetch"
	ByScan  Strategy = "scan"
	ByPIR   Strategy = "pir"
	None    Strategy = "none"
)

// Auto uses SLRQ while the β ranges have no more buckets and points than these,
// which is about one batch.
const (
	batchBuckets = 256
	batchPoints  = 16384
)

// An Index is one of a table's indexes, of either kind.
type Index struct {
	Name    string
	Columns []int           // the key on each axis
	Maps    []index.RankMap // by axis
	Root    *layout.Node
	Keys    int // in each of its rows

	SLS    *table.Version
	Blocks *oblivious.Index
}

// Indexes returns a table's indexes.
func Indexes(ctx context.Context, h *oblivious.Host, t *table.Table) (indexes []Index, _ error) {
	add := func(spec table.Index, x Index) {
		x.Name, x.Columns = spec.Name, spec.Columns[:min(len(spec.Columns), len(x.Maps))]
		indexes = append(indexes, x)
	}
	for _, v := range t.Trees {
		add(v.Index, Index{Maps: v.RankMaps(), Root: v.Root, Keys: v.Keys, SLS: v})
	}
	if !t.Oblivious {
		return indexes, nil
	}
	blocks, err := h.Indexes(ctx, t)
	for _, x := range blocks {
		add(x.Index, Index{Maps: x.Maps, Root: x.Root, Keys: t.Keys, Blocks: x})
	}
	return indexes, err
}

// A Plan is how a read will run. Making one asks no cloud.
type Plan struct {
	Strategy Strategy
	Reason   string
	Index    Index
	Estimate int64 // rows
	Leaves   int   // that the boxes meet

	Runs  []protocol.Range // for all but ByIndex
	Class pir.Class        // for ByPIR
	Codes []index.Box      // for ByIndex
	// Small says that the β ranges fit about one batch.
	Small bool

	buckets int
	narrows bool // a box constrains one of the index's axes
}

// Choose plans a read of a table with so many rows by the index in which the
// boxes cost least.
func Choose(indexes []Index, rows int64, boxes Boxes, asked Strategy) Plan {
	p, found := cheapest(indexes, rows, boxes)
	if !found {
		p = cover(indexes[0], rows, boxes)
	}
	switch {
	case asked == ByScan:
		// Which index the boxes favour would say something of them.
		estimate := p.Estimate
		if p.Index.Blocks == nil {
			boxes = Everything
		}
		p = cover(indexes[0], rows, boxes)
		p.Strategy, p.Reason, p.Estimate = ByScan, "it was asked for", estimate
	case len(p.Index.Columns) == 0:
		p.Strategy, p.Reason = ByScan, "the table has no index"
	case p.Index.Blocks != nil && p.narrows:
		if p.Class = p.Index.Blocks.Class(p.Runs); p.Class == pir.Scan {
			estimate := p.Estimate
			p = cover(indexes[0], rows, boxes)
			p.Estimate = estimate
			p.Strategy, p.Reason = ByScan, "the table is oblivious, and the leaves in range fit no size class that is smaller than it"
		} else {
			p.Strategy, p.Reason = ByPIR, fmt.Sprintf("the table is oblivious, and the leaves in range fit size class %d", p.Class)
		}
	case asked == ByIndex && p.Index.SLS != nil:
		p.trapdoor()
		p.Strategy, p.Reason = ByIndex, "it was asked for"
	case !p.narrows:
		p.Strategy, p.Reason = ByScan, "no range constrains an index"
	case asked == ByFetch:
		p.Strategy, p.Reason = ByFetch, "it was asked for"
	case p.buckets > p.budget():
		p.Strategy, p.Reason = ByFetch, fmt.Sprintf("the leaves in range have %d buckets, and one batch %d", p.buckets, p.budget())
	default:
		if reach := p.trapdoor(); p.Small {
			p.Strategy, p.Reason = ByIndex, fmt.Sprintf("the β ranges have at most %d buckets, which fit one batch", reach)
		} else {
			p.Strategy, p.Reason = ByFetch, fmt.Sprintf("the β ranges would have up to %d buckets, and one batch %d", reach, p.budget())
		}
	}
	return p
}

// cheapest covers the boxes in the index where that costs least. It reports false if they
// narrow no index.
func cheapest(indexes []Index, rows int64, boxes Boxes) (best Plan, found bool) {
	for _, x := range indexes {
		codes, narrows := x.codes(boxes)
		if !narrows {
			continue
		}
		p := coverCodes(x, rows, codes, true)
		if !found || p.cost() < best.cost() {
			best, found = p, true
		}
	}
	return best, found
}

// cost orders the plans of a table's indexes. The clouds see which is chosen, so for an
// oblivious table it is no finer than the size class.
func (p *Plan) cost() int {
	if p.Index.Blocks == nil {
		return p.buckets
	}
	if class := p.Index.Blocks.Class(p.Runs); class != pir.Scan {
		return int(class)
	}
	return math.MaxInt
}

func (p *Plan) budget() int { return min(batchBuckets, batchPoints/p.Index.SLS.BucketSize) }

// trapdoor makes Codes those of a trapdoor, and returns how far their β ranges may reach.
func (p *Plan) trapdoor() (reach int) {
	p.Codes = p.Index.SLS.Plan(p.Codes)
	for _, b := range p.Codes {
		reach += p.Index.SLS.Reach(b)
	}
	p.Small = reach <= p.budget()
	return reach
}

// cover finds the leaves of an index that the boxes meet.
func cover(x Index, rows int64, boxes Boxes) Plan {
	codes, narrows := x.codes(boxes)
	return coverCodes(x, rows, codes, narrows)
}

func coverCodes(x Index, rows int64, codes []index.Box, narrows bool) Plan {
	p := Plan{Index: x, Codes: codes, narrows: narrows}
	points := 0.0
	x.Root.Cover(p.Codes, len(x.Maps), func(leaf layout.Leaf, first int, share float64) {
		p.add(first, leaf.Buckets)
		points += share * float64(leaf.Points)
	})
	p.Estimate = min(rows, int64(math.Ceil(points/float64(max(x.Root.Points, 1))*float64(rows))))
	return p
}

// add adds a leaf that comes after all those of the plan.
func (p *Plan) add(first, buckets int) {
	if n := len(p.Runs); n > 0 && p.Runs[n-1].To == first {
		p.Runs[n-1].To += buckets
	} else {
		p.Runs = append(p.Runs, protocol.Range{From: first, To: first + buckets})
	}
	p.Leaves++
	p.buckets += buckets
}

// codes takes boxes to the index's rank space. The maps are monotone, so no row is lost.
// It reports whether every box constrains some axis; if not, one box stands for all.
func (x Index) codes(b Boxes) (_ []index.Box, narrows bool) {
	code := func(axis int, key string) index.Code {
		if key == "" {
			return index.Null
		}
		return x.Maps[axis].Code(key)
	}
	places := make([]int, len(x.Columns))
	for a, column := range x.Columns {
		places[a] = slices.Index(b.Columns, column)
	}
	all := index.Everything(len(x.Maps))
	out := make([]index.Box, len(b.List))
	for i, box := range b.List {
		out[i] = all
		for a, place := range places {
			if place < 0 {
				continue
			}
			r := box[place]
			if out[i].Lo[a] = code(a, r.Min); r.Capped && r.Max == r.Min {
				out[i].Hi[a] = out[i].Lo[a]
			} else if r.Capped {
				out[i].Hi[a] = code(a, r.Max)
			}
		}
		if out[i] == all {
			return []index.Box{all}, false
		}
	}
	return out, true
}
