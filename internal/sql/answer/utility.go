package answer

import (
	"context"
	"strings"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/link"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/plan"
	"github.com/pgslrq/pgslrq/internal/sql/prepared"
	"github.com/pgslrq/pgslrq/internal/sql/statement"
	"github.com/pgslrq/pgslrq/internal/sql/stubs"
	"github.com/pgslrq/pgslrq/internal/sql/wire"
	"github.com/pgslrq/pgslrq/slrq"
)

// follow runs a statement after which the proxy has something to note.
func (a *Answerer) follow(_ context.Context, cmd *Command) (string, error) {
	stmt := cmd.Stmt
	if stmt.Kind == statement.Set && strings.EqualFold(stmt.Label, stubs.StrategySetting) {
		for _, arg := range stmt.Node.GetVariableSetStmt().GetArgs() {
			value := arg.GetAConst().GetSval().GetSval()
			if err := stubs.CheckStrategy(value); err != nil {
				return "", err
			}
			a.Supplier.ChoseScan.Store(strings.EqualFold(value, string(slrq.ByScan)))
		}
	}
	tag, err := cmd.Relay()
	switch {
	case err != nil:
	case stmt.Kind != statement.Set:
		a.Statements.Track(stmt)
	case stmt.Label == "TRANSACTION SNAPSHOT":
		a.Tx.Import()
	}
	return tag, err
}

// alterRole keeps the restore of another engine's roles from locking the proxy out.
func (a *Answerer) alterRole(_ context.Context, cmd *Command) (string, error) {
	if cmd.Stmt.Label != a.Stubs.Catalog.Role() {
		return cmd.Relay()
	}
	a.Engine.Client().Write(wire.Report(pgerr.New("01000", "role %q is the proxy's own, and is left as it is", cmd.Stmt.Label).
		WithHint("To change it, connect to the engine directly."), "WARNING"))
	return "ALTER ROLE", nil
}

// openUnseen leaves code that the proxy cannot read to the engine, unless a guard would not serve it.
func (a *Answerer) openUnseen(ctx context.Context, cmd *Command) (*Portal, error) {
	watched := a.Stubs.Catalog.Watched()
	if feature := prepared.Unguarded(watched, cmd.Stmt.Tokens); feature != "" {
		if err := a.Stubs.Catalog.CheckSyntax(ctx, cmd.SQL); err != nil {
			return nil, err
		}
		return nil, pgerr.Unsupported(feature+", in a DO block or in syntax newer than PostgreSQL 16's,", "Put it in a plain statement of its own.")
	}
	if len(cmd.Stmt.Tokens) > 0 && prepared.MentionsTable(watched, cmd.SQL) && a.Engine.Link.State().Status != link.FailedBlock {
		env, err := a.Stubs.Lookup()
		if err != nil {
			return nil, err
		}
		if err := env.Usable(); err != nil {
			return nil, err
		}
	}
	switch lex.FirstWord(cmd.SQL) {
	case "copy", "do", "create", "alter": // these have no rows, and some must not follow a statement of the proxy's
		return a.act(cmd, func(context.Context, *Command) (string, error) { return cmd.Relay() }), nil
	}
	return nil, nil
}

func (a *Answerer) openCreate(ctx context.Context, cmd *Command) (*Portal, error) {
	env, err := a.DDL.Encrypts(cmd.Stmt)
	switch {
	case err != nil:
		return nil, err
	case env != nil:
		return a.act(cmd, func(ctx context.Context, cmd *Command) (string, error) { return a.create(ctx, cmd, env) }), nil
	case cmd.Stmt.Kind == statement.TableAs:
		return a.openQuery(ctx, cmd)
	}
	return a.act(cmd, func(ctx context.Context, cmd *Command) (string, error) {
		if !cmd.Stmt.Uses.ForeignKey {
			return cmd.Relay()
		}
		return a.DDL.Run(ctx, cmd.forDDL())
	}), nil
}

func (a *Answerer) create(ctx context.Context, cmd *Command, env *stubs.Environment) (_ string, err error) {
	var inner plan.Request
	if cmd.Stmt.Inner != nil {
		if inner = cmd.Inner(wire.AllBinary); !cmd.Stmt.NoData() {
			if inner, _, err = a.Statements.Expand(inner, a.Stubs, true); err != nil {
				return "", err
			}
		}
	}
	cmd.Alone = false
	return a.DDL.Create(ctx, cmd.forDDL(), env, inner, func(ctx context.Context, req plan.Request, out link.RowFunc) error {
		query := cmd.with(req)
		query.internal = true
		q, err := a.plan(ctx, query)
		if err != nil {
			return err
		}
		if q == nil {
			r := &link.Reply{Err: a.Engine.SpeakUTF8(), OnRow: out, OnNotice: a.Engine.Client().Write}
			return pgerr.Reposition(a.Engine.Run(r, req.Call), req.Place)
		}
		q.version = a.Tx.Current() // the tables as they were before this one was made
		p := a.openPlan(q)
		defer a.Release(p)
		_, err = p.runner.run(ctx, 0, out)
		return err
	})
}

func (a *Answerer) copyFrom(ctx context.Context, cmd *Command) (string, error) {
	env, err := a.Stubs.Lookup(cmd.Stmt.Target)
	if err != nil {
		return "", err
	}
	if !env.Relations[0].Encrypted() {
		return cmd.Relay()
	}
	return a.Writes.Copy(ctx, cmd.Stmt.Copy, env, env.Relations[0])
}
