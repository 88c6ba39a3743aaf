// Package ddl makes, alters and drops encrypted tables.
//
// The engine runs the client's statement on the stubs, so its checks and its errors are
// PostgreSQL's own. The proxy then reads each stub's definition, and brings the DSP's
// table to that, in the same transaction.
package ddl

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/pgslrq/pgslrq/internal/sql/audit"
	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/link"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/plan"
	"github.com/pgslrq/pgslrq/internal/sql/splice"
	"github.com/pgslrq/pgslrq/internal/sql/statement"
	"github.com/pgslrq/pgslrq/internal/sql/stubs"
	"github.com/pgslrq/pgslrq/internal/sql/supply"
	"github.com/pgslrq/pgslrq/internal/sql/txn"
	"github.com/pgslrq/pgslrq/internal/sql/write"
	"github.com/pgslrq/pgslrq/slrq"
)

// A Runner serves one session.
type Runner struct {
	Engine   *link.Engine
	Stubs    *stubs.Session
	Planner  plan.Planner
	Supplier *supply.Supplier
	Tx       *txn.Manager
	Writes   *write.Runner
}

// A Command is a statement for a Runner.
type Command struct {
	plan.Request
	// Relay has the engine run it unchanged, and outside a block if it stands alone.
	Relay func() (tag string, err error)
	Trace *audit.Trace
}

// Run runs a statement that makes no table, and is not a query or a COPY.
func (r *Runner) Run(ctx context.Context, cmd Command) (string, error) {
	stmt := cmd.Stmt
	env, err := r.Stubs.Lookup(stmt.Names...)
	if err != nil {
		return "", err
	}
	var tables []*stubs.Relation
	watched := false
	for _, found := range env.Relations {
		if found != nil && found.Indexed != "" {
			if found, err = r.Stubs.Indexed(found); err != nil {
				return "", err
			}
		}
		if found.Encrypted() && !slices.ContainsFunc(tables, func(t *stubs.Relation) bool { return t.OID == found.OID }) {
			tables = append(tables, found)
		}
		watched = watched || found != nil && found.View != nil
	}
	if method, moves := newMethod(stmt); moves && env.Relations[0] != nil && env.Relations[0].Encrypted() != statement.Encrypts(method) {
		return r.move(ctx, cmd, env, env.Relations[0], method)
	}
	if stmt.Kind == statement.AlterType && env.Usable() == nil && !env.ReadOnly {
		if tables, err = r.Stubs.Sharers(); err != nil {
			return "", err
		}
	}
	switch {
	case len(tables) > 0 && stmt.Uses.ForeignKey:
		return "", statement.ErrForeignKey
	case len(tables) == 0 && !watched:
		return cmd.Relay()
	case len(tables) == 0 || stmt.Kind == statement.Other || stmt.Kind == statement.CreateTable:
		r.Tx.Begin().Reshaped = true // it may make or rename a view over a stub
		return r.pass(cmd, cmd.SQL)
	}
	if err := env.Usable(); err != nil {
		return "", err
	}
	switch stmt.Kind {
	case statement.Vacuum:
		tag, err := cmd.Relay()
		if err == nil {
			err = r.Stubs.Catalog.Sync(ctx, true)
		}
		return tag, err
	case statement.Reindex:
		return "REINDEX", r.reindex(ctx, env, tables[0])
	case statement.Truncate:
		return r.truncate(ctx, cmd, env, tables)
	}
	return r.alter(ctx, cmd, env, tables)
}

// pass runs SQL in the statement's place, but leaves its commit to the proxy.
func (r *Runner) pass(cmd Command, sql string) (string, error) {
	tag, err := r.Engine.Aloud(cmd.With(sql))
	if sql != cmd.SQL {
		err = pgerr.Unplaced(err)
	}
	return tag, err
}

func (r *Runner) truncate(ctx context.Context, cmd Command, env *stubs.Environment, tables []*stubs.Relation) (string, error) {
	if err := env.Writable("TRUNCATE TABLE"); err != nil {
		return "", err
	}
	var edits []lex.Edit
	for _, ref := range cmd.Stmt.Uses.Refs {
		if env.Relations[slices.Index(cmd.Stmt.Names, ref.Name)].Encrypted() {
			edits = append(edits, splice.Only(cmd.Stmt, ref))
		}
	}
	for _, t := range tables {
		if err := r.Stubs.Manage(t.OID, stubs.AllowChange); err != nil {
			return "", err
		}
	}
	tag, err := r.pass(cmd, lex.Apply(cmd.SQL, cmd.Stmt.Tokens, edits...).SQL)
	if err != nil {
		return "", err
	}
	tx, _, err := r.Tx.Statement(env, true)
	for _, t := range tables {
		if err == nil {
			err = t.Confirm(ctx, tx.Tx)
		}
		if err != nil {
			return "", err
		}
		tx.Writes(t.Table, t.Layout)
		tx.Resized, err = true, tx.Truncate(ctx, t.Table.StoredName())
	}
	return tag, cmp.Or(err, r.Stubs.Manage(0, stubs.Close))
}

// reindex rebuilds the indexes of the committed rows. It changes no row, so it
// stands outside the transaction.
func (r *Runner) reindex(ctx context.Context, env *stubs.Environment, t *stubs.Relation) error {
	var allowed bool
	if err := r.Engine.QueryJSON(&allowed, link.TextCall("SELECT pg_catalog.to_json(slrq.may_maintain($1))", fmt.Sprint(t.OID))); err != nil {
		return err
	}
	if !allowed {
		return pgerr.New(pgerr.NoPrivilege, "must be owner of table %s", t.Name)
	}
	_, version, _ := r.Tx.Statement(env, false)
	view, err := version.View()
	if err == nil {
		err = t.Confirm(ctx, view)
	}
	if err != nil {
		return err
	}
	defer r.Stubs.Catalog.Show(&stubs.Work{PID: r.Tx.PID, Tables: []string{t.Table.StoredName()}})()
	if err := r.Tx.Client.Rebuild(ctx, t.Table.StoredName()); !errors.Is(err, slrq.ErrNoTable) {
		return err
	}
	return nil // this transaction made the table, and its commit builds the index
}
