package proxy

import (
	"context"
	"encoding/binary"
	"fmt"
	"math"
	"strconv"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgslrq/pgslrq/internal/sql/sqlrewrite"
	"github.com/pgslrq/pgslrq/internal/sql/sqltype"
	"github.com/pgslrq/pgslrq/slrq"
)

// A stream's batches double from firstBatchRows, so that the first rows come
// soon, up to batchBytes.
const (
	firstBatchRows = 256
	batchBytes     = 1 << 20
)

func errTooManyRows(limit int) error {
	return newError(codeLimitExceeded, "the statement needs more than the limit of %d bytes of encrypted rows in memory", limit).
		hint("Narrow it by a range column, name fewer columns, or raise the proxy's limit on held rows. A plain SELECT of one table streams, and has no limit.")
}

// fetch runs all of a plan's searches. Of the table that an UPDATE or a DELETE
// changes, it also returns the rows in their order, without their data.
func (s *session) fetch(ctx context.Context, tx *transaction, p *plan) (arrays []*sqltype.RowArray, old []slrq.Row, err error) {
	limit := s.server.cfg.MaxHeldBytes
	room := limit
	for i := range p.searches {
		x := &p.searches[i]
		b := newBatch(x)
		if arrays = append(arrays, b.RowArray); !x.needed() {
			continue
		}
		f, err := s.startSearch(ctx, tx, x, p.cmd.trace)
		if err != nil {
			return nil, nil, err
		}
		err = f.each(ctx, func(row slrq.Row) (bool, error) {
			if err := b.add(row); err != nil {
				return false, err
			}
			if b.size() > room {
				return false, errTooManyRows(limit)
			}
			if p.target != nil && p.query.Write.Old == i {
				row.Data = nil
				old = append(old, row)
			}
			return false, nil
		})
		if f.close(); err != nil {
			return nil, nil, err
		}
		room -= b.size()
	}
	return arrays, old, ctx.Err()
}

// A held query runs once, over all its rows, in a portal of the engine's.
type held struct {
	s      *session
	plan   *plan
	portal string
	bound  bool
}

func (h *held) run(ctx context.Context, limit int, out rowFunc) (string, error) {
	s, p := h.s, h.plan
	r := &reply{onRow: out, onNotice: s.client.write}
	if !h.bound {
		arrays, _, err := s.fetch(ctx, s.snapshot(p.env), p)
		if err != nil {
			return "", err
		}
		if err := s.recheck(p); err != nil {
			return "", err
		}
		s.link.bind(r, h.portal, p.call(p.query.Rewritten, arrays...))
		h.bound = true
	}
	if !p.cmd.internal {
		s.speakTheirs(r)
	}
	s.link.ask(r, &pgproto3.Execute{Portal: h.portal, MaxRows: uint32(limit)})
	if err := s.await(r); err != nil {
		return "", p.locate(p.query.Rewritten, err)
	}
	return r.tag, nil
}

func (h *held) stop() {}

// A streamed query runs once for each batch of its table's rows, so in constant
// memory. The proxy applies its LIMIT and OFFSET.
type streamed struct {
	s      *session
	plan   *plan
	portal string
	// A cursor's rows are taken by FETCH, since each may ask for other formats.
	fetching bool
	results  []int16

	started    bool
	skip, left int64 // what remains of OFFSET and of LIMIT
	feed       *feed
	batch      *batch
	batchRows  int64
	unfinished bool // the engine has more rows of the last batch
}

func (st *streamed) run(ctx context.Context, limit int, out rowFunc) (string, error) {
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
func (st *streamed) advance(ctx context.Context, room int64, out rowFunc) (sent int64, err error) {
	s, text := st.s, st.plan.stream.Batch
	for st.left > 0 && sent < room {
		wanted := min(min(st.left, room-sent, math.MaxInt32)+min(st.skip, math.MaxInt32), math.MaxInt32)
		got := int64(0)
		r := &reply{onNotice: s.client.write, onRow: func(row []byte) error {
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
			if err := s.recheck(st.plan); err != nil {
				return 0, err
			}
			s.link.bind(r, st.portal, st.plan.call(text, st.batch.RowArray))
		}
		if err := st.pull(r, wanted); err != nil {
			return 0, st.plan.locate(text, err)
		}
		st.unfinished = got == wanted
	}
	if st.left == 0 {
		st.stop()
	} else {
		st.feed.pause(suspendedPatience)
	}
	return sent, nil
}

// pull takes rows from the batch's portal.
func (st *streamed) pull(r *reply, rows int64) error {
	if !st.plan.cmd.internal {
		st.s.speakTheirs(r)
	}
	if st.fetching {
		return st.s.run(r, call{sql: fmt.Sprintf("FETCH %d FROM %s", rows, sqlrewrite.QuoteIdent(st.portal)), results: st.results})
	}
	st.s.link.ask(r, &pgproto3.Execute{Portal: st.portal, MaxRows: uint32(rows)})
	return st.s.await(r)
}

func (st *streamed) start(ctx context.Context) (err error) {
	p, x := st.plan, &st.plan.searches[0]
	st.started, st.left = true, math.MaxInt64
	if limits := p.stream.Limits; limits.SQL != "" {
		values, err := st.s.evaluate(p.call(limits))
		if err != nil {
			return p.locate(limits, err)
		}
		for i, into := range []*int64{&st.left, &st.skip} {
			if values[i].Data != nil {
				*into = int64(binary.BigEndian.Uint64(values[i].Data))
			}
		}
	}
	switch {
	case st.skip < 0:
		return newError(codeNegativeOffset, "OFFSET must not be negative")
	case st.left < 0:
		return newError(codeNegativeLimit, "LIMIT must not be negative")
	case st.left == 0 || !x.needed():
		st.left = 0
		return nil
	}
	st.batch, st.batchRows = newBatch(x), min(min(st.left, firstBatchRows)+min(st.skip, firstBatchRows), firstBatchRows)
	st.feed, err = st.s.startSearch(ctx, st.s.snapshot(p.env), x, p.cmd.trace)
	return err
}

// fill leaves the batch empty when there are no more rows.
func (st *streamed) fill(ctx context.Context) error {
	st.batch.Reset()
	err := st.feed.each(ctx, func(row slrq.Row) (bool, error) {
		err := st.batch.add(row)
		return int64(st.batch.Len()) == st.batchRows || st.batch.size() >= batchBytes, err
	})
	st.feed.pause(stalledPatience)
	st.batchRows = min(2*st.batchRows, batchBytes)
	if err != nil {
		return err
	}
	return ctx.Err()
}

func (st *streamed) stop() { st.feed.close() }
