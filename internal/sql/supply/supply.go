// Package supply is the third stage. It runs a plan's searches, and gets their rows to
// the engine: a few as an array, and many through the table's feed. It also serves the
// guards, which give a read that was not rewritten the whole table.
package supply

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"sync/atomic"

	"github.com/pgslrq/pgslrq/internal/host/bug"
	"github.com/pgslrq/pgslrq/internal/sql/audit"
	"github.com/pgslrq/pgslrq/internal/sql/link"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/plan"
	"github.com/pgslrq/pgslrq/internal/sql/schema"
	"github.com/pgslrq/pgslrq/internal/sql/splice"
	"github.com/pgslrq/pgslrq/internal/sql/sqltype"
	"github.com/pgslrq/pgslrq/internal/sql/stubs"
	"github.com/pgslrq/pgslrq/slrq"
)

const (
	// arrayBytes is the size past which rows are quicker through the feed.
	arrayBytes = 256 << 10
	// awkwardBytes is that past which rows that only an array could narrow are left to the guard.
	awkwardBytes = 32 << 20
)

// A Supplier serves one session.
type Supplier struct {
	Life    context.Context
	Engine  *link.Engine
	Stubs   *stubs.Session
	Log     *audit.Log
	Role    string
	MaxHeld int
	CanFeed bool
	// Current returns the version of the statement that the engine is running.
	Current func() *Version
	// Reading is told of each table that a guard reads.
	Reading func(*schema.Table)
	// ChoseScan says that slrq.strategy was scan when it was last seen.
	ChoseScan atomic.Bool
	// Funnel, if set, answers the next scan of COPY's funnel.
	Funnel atomic.Pointer[func(io.Writer) error]

	failure atomic.Pointer[pgerr.Error] // of the last scan that failed
}

func (s *Supplier) survive() {
	if p := recover(); p != nil {
		s.Log.Panics.Inc()
		s.Log.Error("a read panicked", bug.Attr(p))
	}
}

// Streams reports whether large reads can go through the feed.
func (s *Supplier) Streams() bool { return s.CanFeed && !s.Engine.Foreign() }

// ErrTooManyRows refuses a statement whose rows would have to be held.
func (s *Supplier) ErrTooManyRows() error {
	return pgerr.New(pgerr.LimitExceeded, "the statement needs more than the limit of %d bytes of encrypted rows in memory", s.MaxHeld).
		WithHint("Narrow it by a range column, name fewer columns, or raise the proxy's limit on held rows.")
}

// Supplied is a plan with its rows.
type Supplied struct {
	Query *splice.Query
	// Call has the client's parameters and then the tables'.
	Call link.Call
	// Refs is the parameter with the references to the rows in the target's array.
	Refs sqltype.Value
}

// A reference to a row is its place in the read, from 1, and what the library knows it by.
func appendRef(dst []byte, place uint64, row slrq.Row) []byte {
	return row.AppendRef(binary.BigEndian.AppendUint64(dst, place))
}

// SplitRef takes a reference apart.
func SplitRef(ref []byte) (place uint64, _ slrq.Row, err error) {
	if len(ref) < 8 {
		return 0, slrq.Row{}, errors.New("the engine gave a malformed reference to a row")
	}
	row, err := slrq.RowAt(ref[8:])
	return binary.BigEndian.Uint64(ref), row, err
}

// Ref returns a reference to a row that is in no read.
func Ref(row slrq.Row) []byte { return appendRef(nil, 0, row) }

// ReadOf returns the read that a search asks for.
func ReadOf(p *plan.Plan, x *plan.Search, trace *audit.Trace) Read {
	return Read{
		Table: x.Table, Reason: x.Reason, Trace: trace, Search: slrq.Search{Boxes: x.Boxes, Strategy: p.Env.Strategy},
		Refs: x.Use.Locked || p.Query.Write != nil && p.Query.Write.Old >= 0 && p.Query.Write.Relation == x.Relation,
	}
}

// Blank reports whether a search needs only the number of rows.
func Blank(p *plan.Plan, x *plan.Search) bool {
	return x.All() && !ReadOf(p, x, nil).Refs && !x.Use.Whole && !slices.Contains(x.Use.Needs, true)
}

// Gather runs a plan's searches, as far as it takes to know how each table's rows will
// reach the engine. lock is given those that the statement locks.
func (s *Supplier) Gather(ctx context.Context, p *plan.Plan, v *Version, trace *audit.Trace, lock func(*schema.Table, []slrq.Row) error) (*Supplied, error) {
	s.failure.Store(nil)
	g := gathering{Supplier: s, plan: p, version: v, trace: trace, lock: lock, room: s.MaxHeld}
	sources, arrays := map[*splice.Relation]splice.Source{}, map[*splice.Relation]*schema.Batch{}
	rebind := false
	for _, x := range p.Searches {
		batch := p.Stubs[x.Relation].NewBatch()
		source, err := g.gather(ctx, x, batch)
		if err != nil {
			return nil, err
		}
		if source.Kind != splice.Array {
			batch, rebind = p.Stubs[x.Relation].NewBatch(), true
		}
		if x.Check != "" && source.Kind != splice.Guard {
			source.Check, rebind = x.Check, true
		}
		sources[x.Relation], arrays[x.Relation], g.room = source, batch, g.room-batch.Size()
	}
	out := &Supplied{Query: p.Query, Refs: sqltype.ByteaArray(g.refs)}
	if rebind {
		var err error
		if out.Query, err = p.Bind(sources); err != nil {
			return nil, err
		}
	}
	var params []sqltype.Value
	for _, t := range out.Query.Tables {
		params = append(params, arrays[t.Relation].Value())
	}
	out.Call = p.With(out.Query.Rewritten.SQL, params...)
	return out, ctx.Err()
}

type gathering struct {
	*Supplier
	plan    *plan.Plan
	version *Version
	trace   *audit.Trace
	lock    func(*schema.Table, []slrq.Row) error
	room    int
	refs    [][]byte
}

// gather fills the batch if the source is an array.
func (g *gathering) gather(ctx context.Context, x *plan.Search, batch *schema.Batch) (source splice.Source, err error) {
	if x.Unseen {
		return splice.Source{Kind: splice.Guard}, nil
	}
	if len(x.Boxes) == 0 {
		return source, nil
	}
	stub, read := g.plan.Stubs[x.Relation], ReadOf(g.plan, x, g.trace)
	view, err := g.version.View()
	if err == nil {
		err = stub.Confirm(ctx, view)
	}
	if err != nil {
		return source, err
	}
	if Blank(g.plan, x) {
		source.Kind = splice.Blank
		source.Rows, err = view.Count(ctx, x.Table.StoredName())
		return source, err
	}
	if len(x.Ends) > 0 {
		if ok, err := g.gatherEnds(ctx, view, x, batch); ok || err != nil {
			return source, err
		}
		batch.Reset()
	}
	search, err := g.Start(ctx, view, read)
	if err != nil {
		return source, err
	}
	defer func() {
		if source.Kind != splice.Feed {
			search.Close()
		}
	}()

	var kept []slrq.Row
	var refs [][]byte
	isTarget := g.plan.Query.Write != nil && g.plan.Query.Write.Old >= 0 && g.plan.Query.Write.Relation == x.Relation
	fill := func(size int, keep bool) (bool, error) {
		seen := 0
		return search.Each(ctx, func(row slrq.Row) (bool, error) {
			if isTarget {
				refs = append(refs, appendRef(nil, uint64(len(refs)+1), row))
			}
			err := batch.Add(row.Data, x.Use.Needs)
			if keep {
				row.Data = bytes.Clone(row.Data)
				seen += len(row.Data)
			} else {
				row.Data = nil
			}
			if keep || x.Use.Locked {
				kept = append(kept, row)
			}
			return batch.Size() > size || seen > 4*size, err
		})
	}
	ended, err := false, error(nil)
	if g.Streams() && !x.Use.Locked {
		if ended, err = fill(min(arrayBytes, g.room), true); !ended && err == nil {
			// Anything in the session could read the feed, so it may carry only what the role may see.
			open := !x.Use.Whole && stub.Open
			if !x.Use.Whole && !open && !isTarget { // a row's reference has its keys
				open, err = g.Stubs.May(stub, "SELECT", x.Use.Needs)
			}
			if open {
				search.unread(kept)
				search.Pause(SuspendedPatience)
				g.version.offer(stub.TableID, &offer{read, x.Use.Needs, search})
				return splice.Source{Kind: splice.Feed}, nil
			}
			if err == nil && !isTarget {
				if ended, err = fill(min(awkwardBytes, g.room), false); !ended && err == nil {
					return splice.Source{Kind: splice.Guard}, nil
				}
			}
		}
	}
	if !ended && err == nil {
		if ended, err = fill(g.room, false); !ended && err == nil {
			err = g.ErrTooManyRows()
		}
	}
	if isTarget {
		g.refs = refs
	}
	if err == nil && x.Use.Locked {
		err = g.lock(x.Table, kept)
	}
	return source, err
}
