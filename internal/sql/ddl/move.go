package ddl

import (
	"cmp"
	"context"
	"errors"
	"strings"

	pg "github.com/pganalyze/pg_query_go/v5"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/link"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/schema"
	"github.com/pgslrq/pgslrq/internal/sql/splice"
	"github.com/pgslrq/pgslrq/internal/sql/statement"
	"github.com/pgslrq/pgslrq/internal/sql/stubs"
)

// newMethod returns the access method that ALTER TABLE sets, if it sets one.
func newMethod(stmt *statement.Statement) (method string, ok bool) {
	for _, n := range stmt.Node.GetAlterTableStmt().GetCmds() {
		if sub := n.GetAlterTableCmd(); sub.Subtype == pg.AlterTableType_AT_SetAccessMethod {
			return sub.Name, true
		}
	}
	return "", false
}

// move runs an ALTER TABLE … SET ACCESS METHOD that encrypts a table, or decrypts it.
func (r *Runner) move(ctx context.Context, cmd Command, env *stubs.Environment, t *stubs.Relation, method string) (string, error) {
	if err := cmp.Or(env.Usable(), env.Writable("ALTER TABLE")); err != nil {
		return "", err
	}
	cmd.Trace.Touch(schema.Label(t.Schema, t.Name))
	var err error
	switch {
	case len(cmd.Stmt.Node.GetAlterTableStmt().Cmds) > 1:
		err = pgerr.Unsupported("SET ACCESS METHOD together with other changes", "Give it a statement of its own.")
	case env.Isolation != "read committed": // an older snapshot would leave rows behind
		err = pgerr.Unsupported("SET ACCESS METHOD under "+strings.ToUpper(env.Isolation), "Run it under READ COMMITTED.")
	case t.Encrypted():
		err = r.decrypt(ctx, cmd, env, t)
	case t.Kind != "r":
		err = pgerr.Unsupported("SET ACCESS METHOD of anything but an ordinary table", "Use CREATE TABLE ... USING slrq AS SELECT.")
	default:
		err = r.encrypt(ctx, cmd, env, t, method)
	}
	if err != nil {
		return "", err
	}
	return "ALTER TABLE", r.Stubs.Manage(0, stubs.Close)
}

func (r *Runner) encrypt(ctx context.Context, cmd Command, env *stubs.Environment, t *stubs.Relation, method string) error {
	name := schema.Qualified(t.Schema, t.Name)
	if err := r.Stubs.Manage(t.OID, stubs.AllowChange); err != nil {
		return err
	}
	// This checks that the role owns the table, and locks it.
	if err := r.Engine.Exec("ALTER TABLE "+name+" SET ACCESS METHOD heap", "SELECT slrq.confine()"); err != nil {
		return err
	}
	found, err := r.Stubs.Inspect(t.OID, nil)
	if err != nil {
		return err
	}
	found.Table.Oblivious = method == statement.Oblivious
	tx, target, id, err := r.createAtDSP(ctx, env, t.OID, found, &statement.Create{})
	if err != nil {
		return err
	}
	meta, plain := target.Table.Marshal(), *target.Table
	plain.Checks = nil // its rows have been checked
	if target.Table = &plain; r.Planner.Spell(target) != nil {
		return errors.New("cannot read the table's expressions")
	}
	w := r.Writes.NewWriter(tx, target)
	defer w.Close()
	var values []string
	for _, c := range plain.Columns {
		values = append(values, lex.QuoteIdent(c.Name))
	}
	if err := w.Refill(ctx, link.Call{SQL: splice.Refill(target, values, "ONLY "+name)}); err != nil {
		return err
	}
	if err := w.Finish(ctx); err != nil {
		return err
	}
	if err := r.Engine.Exec("TRUNCATE ONLY "+name, "ALTER TABLE "+name+" SET ACCESS METHOD "+method); err != nil {
		return err
	}
	return r.Stubs.Attach(t.OID, id, meta)
}

// decrypt leaves the DSP's table to be dropped after the engine has committed its copy.
func (r *Runner) decrypt(ctx context.Context, cmd Command, env *stubs.Environment, t *stubs.Relation) error {
	if err := r.Stubs.Manage(t.OID, stubs.AllowChange, stubs.Detach, stubs.Depart); err != nil {
		return err
	}
	if _, err := r.pass(cmd, cmd.SQL); err != nil {
		return err
	}
	tx, version, err := r.Tx.Statement(env, true)
	if err == nil {
		err = t.Confirm(ctx, tx.Tx)
	}
	if err != nil {
		return err
	}
	// This write changes nothing, but fails the commit if another proxy writes meanwhile.
	tx.Serializable()
	tx.Writes(t.Table, t.Layout)
	tx.Reshaped, tx.Resized = true, true
	if err := tx.AlterTable(ctx, t.Table.StoredName(), t.Table.StoredName(), t.Meta); err != nil {
		return err
	}
	var columns []string
	for _, c := range t.Table.Columns {
		if c.Generated == "" {
			columns = append(columns, c.Name)
		}
	}
	list, batch := lex.ColumnList(columns), t.NewBatch()
	sql := "INSERT INTO " + t.Table.SQLName() + list + " OVERRIDING SYSTEM VALUE SELECT " + strings.TrimSuffix(strings.TrimPrefix(list, " ("), ")") +
		" FROM pg_catalog.unnest($1)"
	return r.eachBatch(ctx, cmd, version, t, batch, func() error {
		return pgerr.Unplaced(r.Engine.Run(new(link.Reply), link.Call{}.With(sql, batch.Value())))
	})
}
