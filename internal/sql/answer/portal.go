// Package answer is the last stage. It turns a statement into a portal, which has the
// engine run it over the supplied rows and gives out the result.
package answer

import (
	"context"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgslrq/pgslrq/internal/sql/audit"
	"github.com/pgslrq/pgslrq/internal/sql/ddl"
	"github.com/pgslrq/pgslrq/internal/sql/link"
	"github.com/pgslrq/pgslrq/internal/sql/plan"
	"github.com/pgslrq/pgslrq/internal/sql/prepared"
	"github.com/pgslrq/pgslrq/internal/sql/statement"
	"github.com/pgslrq/pgslrq/internal/sql/stubs"
	"github.com/pgslrq/pgslrq/internal/sql/supply"
	"github.com/pgslrq/pgslrq/internal/sql/txn"
	"github.com/pgslrq/pgslrq/internal/sql/wire"
	"github.com/pgslrq/pgslrq/internal/sql/write"
	"github.com/pgslrq/pgslrq/slrq"
)

// A Command is a request, and how the client sent it.
type Command struct {
	plan.Request
	internal bool // its rows are for the proxy, so in UTF-8
	*Origin
}

// An Origin is the statement as the client sent it, shared with those inside it.
type Origin struct {
	// Relay has the engine run it unchanged.
	Relay func() (tag string, err error)
	// First says that it begins its transaction, and Alone that it is the whole of it.
	First, Alone bool
	Timeout      time.Duration
	Trace        *audit.Trace
}

func (cmd *Command) with(req plan.Request) *Command {
	derived := *cmd
	derived.Request = req
	return &derived
}

func (cmd *Command) forDDL() ddl.Command {
	return ddl.Command{Request: cmd.Request, Relay: cmd.Relay, Trace: cmd.Trace}
}

// A runner makes a statement's result.
type runner interface {
	// run gives out up to limit rows, or all if that is 0. The tag is empty if
	// it stopped at the limit.
	run(ctx context.Context, limit int, out link.RowFunc) (tag string, err error)
	// stop ends any search.
	stop()
}

// A Portal is a statement that the proxy runs.
type Portal struct {
	*Command
	Fields *pgproto3.RowDescription // nil if it returns no rows

	runner runner
	serial int
}

// engineName names the portal in the engine that works for this one.
func (p *Portal) engineName() string { return "pgslrq portal " + strconv.Itoa(p.serial) }

// Parts are what an Answerer works with. All serve one session.
type Parts struct {
	Engine     *link.Engine
	Stubs      *stubs.Session
	Statements *prepared.Statements
	Planner    plan.Planner
	Supplier   *supply.Supplier
	Tx         *txn.Manager
	Writes     *write.Runner
	DDL        *ddl.Runner
	// SetTimeout starts the statement_timeout of the step under way.
	SetTimeout func(time.Duration)
}

// An Answerer has one session's portals.
type Answerer struct {
	Parts
	// Portals are those that the proxy runs, by the client's names. The engine has the rest.
	Portals map[string]*Portal
	// Ticks counts the client's messages and statements that could change a setting.
	Ticks int

	current *Origin
}

// Seen takes a lookup that was made for the current statement.
func (a *Answerer) Seen(env *stubs.Environment) {
	a.current.Timeout = time.Duration(env.Timeout * float64(time.Second))
	a.SetTimeout(a.current.Timeout)
	a.Supplier.ChoseScan.Store(env.Strategy == slrq.ByScan)
	for _, r := range env.Relations {
		if r.Encrypted() {
			a.current.Trace.Touch(r.Table.Label())
		}
	}
}

// Run gives out up to limit rows, or all if that is 0. The tag is empty if it stopped at the limit.
func (a *Answerer) Run(ctx context.Context, p *Portal, limit int, out link.RowFunc) (tag string, err error) {
	a.current = p.Origin
	a.SetTimeout(p.Timeout)
	return p.runner.run(ctx, limit, out)
}

func (a *Answerer) newPortal(cmd *Command, fields *pgproto3.RowDescription) *Portal {
	a.Tx.Serial++
	return &Portal{Command: cmd, serial: a.Tx.Serial, Fields: fields}
}

// Release ends a portal.
func (a *Answerer) Release(p *Portal) {
	p.runner.stop()
	if _, buffered := p.runner.(*once); !buffered {
		a.Engine.Link.Discard(wire.ObjectPortal, p.engineName())
		a.Tx.Drop(p.engineName())
	}
}

// Close ends the portal of that name, if the proxy has one.
func (a *Answerer) Close(name string) {
	if p := a.Portals[name]; p != nil {
		delete(a.Portals, name)
		a.Release(p)
		p.Trace.End(nil)
	}
}

// CloseAfter follows the engine, which closes portals as a transaction or a savepoint ends.
func (a *Answerer) CloseAfter(serial int) {
	for name, p := range a.Portals {
		if p.serial <= serial {
			continue
		}
		delete(a.Portals, name)
		p.runner.stop()
		if o, buffered := p.runner.(*once); !buffered || !o.running {
			p.Trace.End(nil)
		}
	}
}

// An action runs a statement that returns no rows.
type action func(context.Context, *Command) (tag string, err error)

func (a *Answerer) act(cmd *Command, do action) *Portal {
	p := a.newPortal(cmd, nil)
	p.runner = a.once(p, func(ctx context.Context, _ link.RowFunc) (string, error) { return do(ctx, cmd) })
	return p
}

// Open returns a portal for cmd, or nil if the engine can run it as it is. It plans a
// query, but searches nothing. A new kind of statement gets its case here.
func (a *Answerer) Open(ctx context.Context, cmd *Command) (*Portal, error) {
	a.current = cmd.Origin
	var do action
	switch stmt := cmd.Stmt; {
	case stmt.Kind == statement.Declare:
		return a.openDeclare(ctx, cmd)
	case stmt.Kind == statement.Fetch:
		return a.openFetch(cmd)
	case stmt.Kind == statement.Close:
		do = a.closeCursor
	case stmt.Kind == statement.CreateTable, stmt.Kind == statement.TableAs:
		return a.openCreate(ctx, cmd)
	case stmt.IsQuery(), stmt.Kind == statement.Execute:
		return a.openQuery(ctx, cmd)
	case stmt.Kind == statement.Explain:
		return a.openExplain(ctx, cmd)
	case stmt.Kind == statement.CopyFrom:
		do = a.copyFrom
	case stmt.Kind == statement.CopyTo:
		do = a.copyTo
	case stmt.IsControl():
		do = func(ctx context.Context, cmd *Command) (string, error) { return a.Tx.Control(ctx, cmd.Stmt, cmd.Relay) }
	case stmt.Kind == statement.Prepare, stmt.Kind == statement.Deallocate, stmt.Kind == statement.Discard, stmt.Kind == statement.Set:
		do = a.follow
	case stmt.Kind == statement.AlterRole:
		do = a.alterRole
	case stmt.Kind == statement.Unparsed, stmt.Node.GetDoStmt() != nil:
		return a.openUnseen(ctx, cmd)
	case stmt.Kind == statement.Alter, stmt.Kind == statement.AlterType, stmt.Kind == statement.Drop, stmt.Kind == statement.Reindex,
		stmt.Kind != statement.Empty && a.Statements.MayTouch(stmt):
		do = func(ctx context.Context, cmd *Command) (string, error) { return a.DDL.Run(ctx, cmd.forDDL()) }
	default:
		return nil, nil
	}
	return a.act(cmd, do), nil
}
