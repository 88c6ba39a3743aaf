package answer

import (
	"context"
	"slices"
	"strconv"

	"github.com/jackc/pgx/v5/pgproto3"
	pg "github.com/pganalyze/pg_query_go/v5"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/link"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/supply"
	"github.com/pgslrq/pgslrq/internal/sql/wire"
)

// A cursor streams a query in batches, where there is no feed, for a DECLARE with neither
// HOLD nor SCROLL. Any other cursor is the engine's.
//
// The engine has a decoy of the same name and columns. That answers Describe and
// pg_cursors, and fails a function that tries to fetch from it.
type cursor struct {
	streamed
	position int64 // the rows gone by
}

func (a *Answerer) cursor(name string) (*Portal, *cursor) {
	if p := a.Portals[name]; p != nil {
		if c, ok := p.runner.(*cursor); ok {
			return p, c
		}
	}
	return nil, nil
}

func (a *Answerer) openDeclare(ctx context.Context, cmd *Command) (*Portal, error) {
	stmt := cmd.Stmt
	if !a.Supplier.Streams() && !stmt.Hold && !stmt.Scroll && !stmt.Binary && a.Statements.MayTouch(stmt) {
		if _, err := a.Planner.Describe(cmd.Request); err != nil {
			return nil, err
		}
		q, err := a.plan(ctx, cmd.with(cmd.Inner(nil)))
		if err != nil {
			return nil, err
		}
		if q != nil && a.inBatches(q.plan) {
			a.Tx.Begin()
			return a.act(cmd, func(ctx context.Context, _ *Command) (string, error) {
				return "DECLARE CURSOR", a.declare(ctx, stmt.Label, q)
			}), nil
		}
	}
	q, err := a.plan(ctx, cmd)
	if err != nil {
		return nil, err
	}
	return a.act(cmd, func(ctx context.Context, cmd *Command) (tag string, err error) {
		if err := a.requireBlock(cmd); err != nil {
			return "", err
		}
		if q == nil { // a function in it may read a table later
			if tag, err = cmd.Relay(); err == nil {
				a.Tx.Keep(stmt.Label, stmt.Hold)
			}
			return tag, err
		}
		p := a.openPlan(q)
		defer a.Release(p)
		return p.runner.run(ctx, 0, nil)
	}), nil
}

// requireBlock answers for an engine that takes the proxy's own calls for the start of one.
func (a *Answerer) requireBlock(cmd *Command) error {
	if cmd.First && !cmd.Stmt.Hold {
		return pgerr.New(pgerr.NoTransaction, "DECLARE CURSOR can only be used in transaction blocks")
	}
	return nil
}

func (a *Answerer) declare(ctx context.Context, name string, q *query) error {
	if a.Portals[name] != nil {
		return pgerr.New(pgerr.DuplicatePortal, "cursor %q already exists", name)
	}
	if err := a.requireBlock(q.Command); err != nil {
		return err
	}
	decoy := q.With("DECLARE "+lex.QuoteIdent(name)+" NO SCROLL CURSOR FOR SELECT * FROM ("+q.plan.Stream.Batch.SQL+"\n) AS decoy LIMIT slrq.unreadable()",
		q.plan.Stubs[q.plan.Searches[0].Relation].NewBatch().Value())
	if err := a.Engine.Run(&link.Reply{Err: a.Engine.SpeakUTF8()}, decoy); err != nil {
		return pgerr.Unplaced(err)
	}

	// The cursor's rows get an audit line of their own, when it closes.
	fetches := *q.Origin
	fetches.Trace = q.Trace.Fork("FETCH")
	q.Origin, q.Place = &fetches, pgerr.Nowhere

	p := a.newPortal(q.Command, q.plan.Fields)
	c := &cursor{streamed: streamed{a: a, query: q, portal: p.engineName(), fetching: true}}
	p.runner, a.Portals[name] = c, p
	// The search starts now, since a cursor sees the table as it was when declared.
	if err := c.start(ctx); err != nil {
		a.Close(name)
		return err
	}
	c.search.Pause(supply.SuspendedPatience)
	return nil
}

// openFetch returns nil for a cursor of the engine's.
func (a *Answerer) openFetch(cmd *Command) (*Portal, error) {
	of, c := a.cursor(cmd.Stmt.Label)
	if c == nil {
		return nil, a.Tx.Resume(cmd.Stmt.Label)
	}
	if a.Engine.Link.State().Status == link.FailedBlock {
		return nil, pgerr.ErrAborted
	}
	var fields *pgproto3.RowDescription
	if !cmd.Stmt.Fetch.Ismove {
		fields = &pgproto3.RowDescription{Fields: slices.Clone(of.Fields.Fields)}
		for i := range fields.Fields {
			fields.Fields[i].Format = wire.FormatOf(cmd.Results, i)
		}
	}
	p := a.newPortal(cmd, fields)
	fetch := a.once(p, func(ctx context.Context, out link.RowFunc) (string, error) {
		if a.Portals[cmd.Stmt.Label] != of {
			return "", pgerr.New(pgerr.NoCursor, "cursor %q does not exist", cmd.Stmt.Label)
		}
		if _, err := a.Stubs.Lookup(); err != nil { // for the statement's timeout
			return "", err
		}
		c.results = cmd.Results
		tag, err := c.fetch(ctx, cmd.Stmt.Fetch, out)
		of.Trace.Count(tag)
		if err != nil { // rows may have been lost, so the decoy answers from now on
			of.Trace.End(err)
			a.Close(cmd.Stmt.Label)
		}
		return tag, err
	})
	fetch.direct = true
	p.runner = fetch
	return p, nil
}

func (c *cursor) fetch(ctx context.Context, how *pg.FetchStmt, out link.RowFunc) (string, error) {
	skip, count := int64(0), how.HowMany
	switch {
	case how.Direction == pg.FetchDirection_FETCH_BACKWARD:
		count = -count
	case how.Direction == pg.FetchDirection_FETCH_RELATIVE && count != 0:
		skip, count = count-1, 1
	case how.Direction == pg.FetchDirection_FETCH_ABSOLUTE && (count != 0 || c.position > 0):
		skip, count = count-1-c.position, 1
	}
	if skip < 0 || count < 0 || count == 0 && c.position > 0 {
		return "", pgerr.New(pgerr.WrongState, "cursor can only scan forward").WithHint("Declare it with SCROLL option to enable backward scan.")
	}
	verb, drop := "FETCH ", func([]byte) error { return nil }
	if how.Ismove {
		verb, out = "MOVE ", drop
	}
	skipped, err := c.advance(ctx, skip, drop)
	if err != nil {
		return "", err
	}
	sent, err := c.advance(ctx, count, out)
	if c.position += skipped + sent; err != nil {
		return "", err
	}
	return verb + strconv.FormatInt(sent, 10), nil
}

// closeCursor runs CLOSE.
func (a *Answerer) closeCursor(_ context.Context, cmd *Command) (string, error) {
	tag, err := cmd.Relay()
	if err == nil && cmd.Stmt.Label == "" {
		a.CloseAfter(0)
	} else if err == nil {
		a.Tx.Drop(cmd.Stmt.Label)
		a.Close(cmd.Stmt.Label)
	}
	return tag, err
}
