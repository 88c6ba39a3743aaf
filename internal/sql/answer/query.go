package answer

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/link"
	"github.com/pgslrq/pgslrq/internal/sql/plan"
	"github.com/pgslrq/pgslrq/internal/sql/schema"
	"github.com/pgslrq/pgslrq/internal/sql/statement"
	"github.com/pgslrq/pgslrq/internal/sql/supply"
	"github.com/pgslrq/pgslrq/internal/sql/txn"
	"github.com/pgslrq/pgslrq/slrq"
)

// A query is a command with its plan.
type query struct {
	*Command
	plan  *plan.Plan
	ticks int // when it was planned
}

// plan returns nil if no encrypted table is involved.
func (a *Answerer) plan(ctx context.Context, cmd *Command) (*query, error) {
	req, ok, err := a.Statements.Expand(cmd.Request, a.Stubs, false)
	if !ok || !req.Stmt.IsQuery() || !a.Statements.MayTouch(req.Stmt) || req.Stmt.NoData() {
		return nil, err
	}
	if slices.Contains(req.Stmt.Names, statement.Name{Schema: "slrq", Relation: "tables"}) {
		if err := a.Stubs.Catalog.Sync(ctx, true); err != nil {
			return nil, err
		}
	}
	p, err := a.Planner.Plan(req)
	if p == nil || err != nil {
		return nil, err
	}
	return &query{cmd.with(req), p, a.Ticks}, nil
}

func (a *Answerer) openQuery(ctx context.Context, cmd *Command) (*Portal, error) {
	q, err := a.plan(ctx, cmd)
	if q == nil {
		return nil, err
	}
	return a.openPlan(q), nil
}

func (a *Answerer) openPlan(q *query) *Portal {
	a.Tx.Begin()
	p := a.newPortal(q.Command, q.plan.Fields)
	switch {
	case q.plan.Target() != nil:
		p.runner = a.once(p, func(ctx context.Context, out link.RowFunc) (string, error) { return a.writeRetrying(ctx, q, out) })
	case a.inBatches(q.plan):
		p.runner = &streamed{a: a, query: q, portal: p.engineName()}
	default:
		p.runner = &whole{a: a, query: q, portal: p.engineName()}
	}
	return p
}

// inBatches reports whether a plan runs once for each batch of rows. That takes constant
// memory where there is no feed, and stops sooner than a feed, which the engine reads ahead.
func (a *Answerer) inBatches(p *plan.Plan) bool {
	return p.Stream != nil && !p.Searches[0].Unseen && !supply.Blank(p, p.Searches[0]) && (p.Stream.Limits.SQL != "" || !a.Supplier.Streams())
}

// recheck is for a plan's first rows.
func (a *Answerer) recheck(q *query) error { return a.Planner.Recheck(q.plan, a.Ticks <= q.ticks+1) }

// gather starts a query's statement, and finds its rows.
func (a *Answerer) gather(ctx context.Context, q *query) (*txn.Transaction, *supply.Version, *supply.Supplied, error) {
	p := q.plan
	locks := slices.ContainsFunc(p.Searches, func(x *plan.Search) bool { return x.Use.Locked })
	if locks {
		if err := p.Env.Writable("SELECT FOR UPDATE"); err != nil {
			return nil, nil, nil, err
		}
	}
	tx, version, err := a.Tx.Statement(p.Env, p.Target() != nil)
	if err != nil {
		return nil, nil, nil, err
	}
	for _, x := range p.Searches {
		a.Tx.Reading(x.Table)
	}
	rows, err := a.Supplier.Gather(ctx, p, version, q.Trace, func(t *schema.Table, rows []slrq.Row) error {
		tx.Locks(t)
		return tx.Lock(ctx, t.StoredName(), rows...)
	})
	if err == nil {
		err = a.recheck(q)
	}
	if err != nil {
		version.Withdraw()
	}
	return tx, version, rows, err
}

// A whole query runs once, over all its rows, in a portal of the engine's.
type whole struct {
	a *Answerer
	*query
	portal  string
	version *supply.Version
	text    lex.Text
}

func (w *whole) run(ctx context.Context, limit int, out link.RowFunc) (string, error) {
	a, engine := w.a, w.a.Engine
	r := &link.Reply{OnRow: out, OnNotice: engine.Client().Write}
	if w.version == nil {
		_, version, rows, err := a.gather(ctx, w.query)
		if err != nil {
			return "", err
		}
		w.version, w.text = version, rows.Query.Rewritten
		a.Tx.Keep(w.portal, false)
		engine.Link.Bind(r, w.portal, rows.Call)
	} else if err := a.Tx.Resume(w.portal); err != nil {
		return "", err
	}
	if !w.internal {
		engine.SpeakTheirs(r)
	}
	engine.Link.Ask(r, &pgproto3.Execute{Portal: w.portal, MaxRows: uint32(limit)})
	if err := engine.Await(r); err != nil {
		w.stop()
		return "", w.Locate(w.text, err)
	}
	if w.Stmt.Kind == statement.Declare { // the cursor goes on reading
		a.Tx.Keep(w.Stmt.Label, w.Stmt.Hold)
	} else if r.Tag != "" {
		w.stop()
	}
	return r.Tag, nil
}

func (w *whole) stop() {
	if w.version != nil && w.Stmt.Kind != statement.Declare {
		w.version.Withdraw()
	}
}

// maxAttempts bounds the runs of a statement that keeps meeting conflicts.
const maxAttempts = 100

// writeRetrying runs a write. One that is a whole READ COMMITTED transaction is
// committed here, and run again after a conflict: PostgreSQL would have waited
// for the other writer, so its clients expect no error.
func (a *Answerer) writeRetrying(ctx context.Context, q *query, out link.RowFunc) (string, error) {
	for attempt := 1; ; attempt++ {
		began := time.Now()
		tag, err := a.write(ctx, q, out)
		if err != nil || !q.Alone || q.plan.Env.Isolation != "read committed" {
			return tag, err
		}
		if err = a.Tx.Commit(ctx, a.Engine.Sync); !errors.Is(err, slrq.ErrConflict) || attempt == maxAttempts {
			return tag, err
		}
		_ = out(nil) // drops RETURNING's rows
		select {
		case <-time.After(rand.N(time.Since(began) * time.Duration(min(attempt, 4)))):
		case <-ctx.Done():
			return "", ctx.Err()
		}
		if q, err = a.plan(ctx, q.Command); err != nil {
			return "", err
		}
		if q == nil || q.plan.Target() == nil {
			return "", slrq.ErrConflict // the table is no longer what it was
		}
	}
}

func (a *Answerer) write(ctx context.Context, q *query, out link.RowFunc) (string, error) {
	if err := q.plan.Env.Writable(q.Stmt.Verb()); err != nil {
		return "", err
	}
	tx, version, rows, err := a.gather(ctx, q)
	if err != nil {
		return "", err
	}
	defer version.Withdraw()
	view, err := version.View()
	if err == nil {
		err = q.plan.Target().Confirm(ctx, view)
	}
	if err != nil {
		return "", err
	}
	return a.Writes.Run(ctx, tx, view, q.plan, rows, q.Trace, out)
}
