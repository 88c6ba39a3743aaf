package answer

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"math"
	"strconv"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/link"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/schema"
	"github.com/pgslrq/pgslrq/internal/sql/supply"
	"github.com/pgslrq/pgslrq/slrq"
)

// A stream's batches double from firstBatchRows, so that the first rows come
// soon, up to batchBytes.
const (
	firstBatchRows = 256
	batchBytes     = 1 << 20
)

// A streamed query runs once for each batch of its table's rows, so in constant
// memory. The proxy applies its LIMIT and OFFSET.
type streamed struct {
	a *Answerer
	*query
	portal string
	// A cursor's rows are taken by FETCH, since each may ask for other formats.
	fetching bool
	results  []int16

	started    bool
	skip, left int64 // what remains of OFFSET and of LIMIT
	search     *supply.Search
	batch      *schema.Batch
	batches    int
	batchRows  int64
	unfinished bool // the engine has more rows of the last batch
}

func (st *streamed) run(ctx context.Context, limit int, out link.RowFunc) (string, error) {
	if !st.started {
		if err := st.start(ctx); err != nil {
			return "", err
		}
	}
	room := int64(math.MaxInt64)
	if limit > 0 {
		room = int64(limit)
	}
	sent, err := st.advance(ctx, room, out)
	if err != nil || sent == room {
		return "", err
	}
	return "SELECT " + strconv.FormatInt(sent, 10), nil
}

// advance gives out the next rows: fewer than room only at the end.
func (st *streamed) advance(ctx context.Context, room int64, out link.RowFunc) (sent int64, err error) {
	a, text := st.a, st.plan.Stream.Batch
	if err := a.Tx.Resume(st.portal); err != nil {
		return 0, err
	}
	for st.left > 0 && sent < room {
		wanted := min(min(st.left, room-sent, math.MaxInt32)+min(st.skip, math.MaxInt32), math.MaxInt32)
		got := int64(0)
		r := &link.Reply{OnNotice: a.Engine.Client().Write, OnRow: func(row []byte) error {
			if got++; st.skip > 0 {
				st.skip--
				return nil
			}
			sent, st.left = sent+1, st.left-1
			return out(row)
		}}
		if !st.unfinished {
			if err := st.fill(ctx); err != nil {
				return 0, err
			}
			if st.batch.Len() == 0 {
				st.left = 0
				break
			}
			if err := a.Planner.Recheck(st.plan, st.batches == 1 && !st.fetching && a.Ticks <= st.ticks+1); err != nil {
				return 0, err
			}
			a.Engine.Link.Bind(r, st.portal, st.With(text.SQL, st.batch.Value()))
		}
		if err := st.pull(r, wanted); err != nil {
			return 0, st.Locate(text, err)
		}
		st.unfinished = got == wanted
	}
	if st.left == 0 {
		st.stop()
	} else {
		st.search.Pause(supply.SuspendedPatience)
	}
	return sent, nil
}

// pull takes rows from the batch's portal.
func (st *streamed) pull(r *link.Reply, rows int64) error {
	if !st.internal {
		st.a.Engine.SpeakTheirs(r)
	}
	if st.fetching {
		return st.a.Engine.Run(r, link.Call{SQL: fmt.Sprintf("FETCH %d FROM %s", rows, lex.QuoteIdent(st.portal)), Results: st.results})
	}
	st.a.Engine.Link.Ask(r, &pgproto3.Execute{Portal: st.portal, MaxRows: uint32(rows)})
	return st.a.Engine.Await(r)
}

func (st *streamed) start(ctx context.Context) (err error) {
	a, p, x := st.a, st.plan, st.plan.Searches[0]
	st.started, st.left = true, math.MaxInt64
	if limits := p.Stream.Limits; limits.SQL != "" {
		values, err := a.Engine.Evaluate(st.With(limits.SQL))
		if err != nil {
			return st.Locate(limits, err)
		}
		for i, into := range []*int64{&st.left, &st.skip} {
			if data := values[0][i].Data; data != nil {
				*into = int64(binary.BigEndian.Uint64(data))
			}
		}
	}
	switch {
	case st.skip < 0:
		return pgerr.New(pgerr.NegativeOffset, "OFFSET must not be negative")
	case st.left < 0:
		return pgerr.New(pgerr.NegativeLimit, "LIMIT must not be negative")
	case st.left == 0 || len(x.Boxes) == 0:
		st.left = 0
		return nil
	}
	stub := p.Stubs[x.Relation]
	st.batch, st.batchRows = stub.NewBatch(), min(min(st.left, firstBatchRows)+min(st.skip, firstBatchRows), firstBatchRows)
	if err := a.begin(st.query); err != nil {
		return err
	}
	a.Tx.Keep(st.portal, false)
	view, err := st.version.View()
	if err == nil {
		err = stub.Confirm(ctx, view)
	}
	if err != nil {
		return err
	}
	read := supply.ReadOf(p, x, st.Trace)
	if st.left < math.MaxInt32 {
		read.Limit = st.left + min(st.skip, math.MaxInt32)
	}
	st.search, err = a.Supplier.Start(ctx, view, read)
	return err
}

// fill leaves the batch empty when there are no more rows.
func (st *streamed) fill(ctx context.Context) error {
	st.batch.Reset()
	_, err := st.search.Each(ctx, func(row slrq.Row) (bool, error) {
		err := st.batch.Add(row.Data, st.plan.Searches[0].Use.Needs)
		return int64(st.batch.Len()) == st.batchRows || st.batch.Size() >= batchBytes, err
	})
	st.search.Pause(supply.StalledPatience)
	st.batches, st.batchRows = st.batches+1, min(2*st.batchRows, batchBytes)
	return cmp.Or(err, ctx.Err())
}

func (st *streamed) stop() { st.search.Close() }
