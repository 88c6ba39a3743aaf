package answer

import (
	"cmp"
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
	"github.com/pgslrq/pgslrq/slrq"
)

// A query is a command with its plan.
type query struct {
	*Command
	plan  *plan.Plan
	ticks int // when it was planned
	// version is set once it runs, or beforehand if it is a part of another query.
	version *supply.Version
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
	return &query{Command: cmd.with(req), plan: p, ticks: a.Ticks}, nil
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

// begin gives a query its version.
func (a *Answerer) begin(q *query) (err error) {
	if q.version == nil {
		_, q.version, err = a.Tx.Statement(q.plan.Env, q.plan.Target() != nil)
	}
	for _, x := range q.plan.Searches {
		a.Tx.Reading(x.Table)
	}
	return err
}

// gather finds a query's rows. It returns the query that they are for.
func (a *Answerer) gather(ctx context.Context, q *query) (_ *query, rows *supply.Supplied, err error) {
	if slices.ContainsFunc(q.plan.Searches, func(x *plan.Search) bool { return x.Use.Locked }) {
		err = q.plan.Env.Writable("SELECT FOR UPDATE")
	}
	if err = cmp.Or(err, a.begin(q)); err == nil {
		q, err = a.needFewer(ctx, q)
	}
	if err != nil {
		return nil, nil, err
	}
	rows, err = a.Supplier.Gather(ctx, q.plan, q.version, q.Trace, func(t *schema.Table, rows []slrq.Row) error {
		tx := a.Tx.Begin()
		tx.Locks(t)
		return tx.Lock(ctx, t.StoredName(), rows...)
	})
	if err == nil {
		err = a.recheck(q)
	}
	if err != nil {
		q.version.Withdraw()
	}
	return q, rows, err
}

// A whole query runs once, over all its rows, in a portal of the engine's.
type whole struct {
	a *Answerer
	*query
	portal string
	text   lex.Text // set once it has been bound
}

func (w *whole) run(ctx context.Context, limit int, out link.RowFunc) (string, error) {
	a, engine := w.a, w.a.Engine
	r := &link.Reply{OnRow: out, OnNotice: engine.Client().Write}
	if w.text.SQL == "" {
		q, rows, err := a.gather(ctx, w.query)
		if err != nil {
			return "", err
		}
		w.query, w.text = q, rows.Query.Rewritten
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
	q, rows, err := a.gather(ctx, q)
	if err != nil {
		return "", err
	}
	defer q.version.Withdraw()
	view, err := q.version.View()
	if err == nil {
		err = q.plan.Target().Confirm(ctx, view)
	}
	if err != nil {
		return "", err
	}
	return a.Writes.Run(ctx, a.Tx.Begin(), view, q.plan, rows, q.Trace, out)
}
