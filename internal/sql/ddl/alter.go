package ddl

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"
	pg "github.com/pganalyze/pg_query_go/v5"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/link"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/region"
	"github.com/pgslrq/pgslrq/internal/sql/schema"
	"github.com/pgslrq/pgslrq/internal/sql/splice"
	"github.com/pgslrq/pgslrq/internal/sql/statement"
	"github.com/pgslrq/pgslrq/internal/sql/stubs"
	"github.com/pgslrq/pgslrq/internal/sql/supply"
	"github.com/pgslrq/pgslrq/internal/sql/txn"
	"github.com/pgslrq/pgslrq/internal/sql/wire"
	"github.com/pgslrq/pgslrq/slrq"
)

// alter runs a statement that may change or drop the given tables.
func (r *Runner) alter(ctx context.Context, cmd Command, env *stubs.Environment, tables []*stubs.Relation) (string, error) {
	stmt := cmd.Stmt
	if err := env.Writable(cmd.Trace.Command); err != nil {
		return "", err
	}
	steps := []stubs.Step{stubs.AllowChange}
	if stmt.Kind == statement.Alter {
		steps = append(steps, stubs.Detach)
	}
	for i, t := range tables {
		err := r.Stubs.Manage(t.OID, steps...)
		if err == nil && stmt.Kind == statement.Alter { // it may have waited for another's change
			tables[i], err = r.Stubs.Again(t)
		}
		if err != nil {
			return "", err
		}
	}
	// An index is built at commit, beside whatever else runs.
	sql := cmd.SQL
	if at := stmt.Tokens.Find("concurrently"); at <= 3 && at < len(stmt.Tokens) {
		sql = lex.Apply(sql, stmt.Tokens, lex.Replace(stmt.Tokens[at:at+1], "")).SQL
	}
	tag, err := r.pass(cmd, sql)
	if err != nil {
		return "", err
	}
	if stmt.Kind == statement.AlterType {
		if tables, err = r.Stubs.Changed(tables); err != nil {
			return "", err
		}
	}
	for _, t := range tables {
		cmd.Trace.Touch(t.Table.Label())
		if err := r.reconcile(ctx, cmd, env, t); err != nil {
			return "", err
		}
	}
	return tag, r.Stubs.Manage(0, stubs.Close)
}

// reconcile brings the DSP's table to what its stub has become.
func (r *Runner) reconcile(ctx context.Context, cmd Command, env *stubs.Environment, old *stubs.Relation) error {
	if cmd.Stmt.Kind == statement.AlterType {
		if err := r.Stubs.Manage(old.OID, stubs.Detach); err != nil {
			return err
		}
	}
	found, err := r.Stubs.Inspect(old.OID, old.Table)
	if err != nil {
		return err
	}
	tx, version, err := r.Tx.Statement(env, true)
	if err == nil {
		err = old.Confirm(ctx, tx.Tx)
	}
	if err != nil {
		return err
	}
	tx.Writes(old.Table, old.Layout)
	tx.Reshaped, tx.Resized = true, true
	if found.Table == nil {
		return cmp.Or(tx.DropTable(ctx, old.Table.StoredName()), r.Stubs.Manage(old.OID, stubs.Forget))
	}

	c := &change{Runner: r, cmd: cmd, old: old, found: found, target: &splice.Relation{OID: old.OID, Table: found.Table}}
	if c.target.Layout, err = found.Table.Layout(); err != nil {
		return err
	}
	if err := c.compare(); err != nil {
		return err
	}
	r.noteIdleIndexes(found.Table, old.Table)
	spec := c.target.Layout.Spec()
	if err := r.Stubs.Attach(old.OID, old.TableID, spec.Meta); err != nil {
		return err
	}
	if tx.Writes(found.Table, c.target.Layout); c.evaluates || !c.target.Layout.Same(old.Layout) || found.Table.Oblivious != old.Table.Oblivious {
		return c.rewrite(ctx, tx, version, spec)
	}
	if bytes.Equal(spec.Meta, old.Meta) {
		return nil
	}
	return tx.AlterTable(ctx, old.Table.StoredName(), spec.Name, spec.Meta)
}

// noteIdleIndexes tells the client of each new index that is kept, but narrows no read.
func (r *Runner) noteIdleIndexes(t, old *schema.Table) {
	for _, index := range t.Indexes {
		if !index.Unique && !t.Speeds(index) && (old == nil || !slices.ContainsFunc(old.Indexes, func(o schema.Index) bool { return o.Name == index.Name })) {
			r.Engine.Client().Write(wire.Report(pgerr.New("00000", "index %q is kept, but speeds nothing up on an encrypted table", index.Name).
				WithHint("Only a B-tree on columns of numbers, dates, times, booleans, UUIDs or text can narrow a read."), "NOTICE"))
		}
	}
}

// A change is what a statement does to one table's rows.
type change struct {
	*Runner
	cmd    Command
	old    *stubs.Relation
	found  *stubs.Inspection
	target *splice.Relation

	// values gives each column from the old row. evaluates says that the engine must
	// see each row, since a value changes or a constraint is new.
	values    []string
	evaluates bool
}

// compare sets values and evaluates.
func (c *change) compare() error {
	t, old := c.target.Table, c.old.Table
	given := givenValues(c.cmd.Stmt)
	c.evaluates = len(t.Columns) != len(old.Columns)
	for _, column := range t.Columns {
		value, explicit := given[column.Name]
		if i := old.ColumnByID(column.ID); i < 0 {
			value, c.evaluates = cmp.Or(value, splice.Default(column)), true
		} else {
			was := old.Columns[i]
			value = cmp.Or(value, lex.QuoteIdent(was.Name))
			c.evaluates = c.evaluates || explicit || was.Local.OID != column.Local.OID || was.Local.Typmod != column.Local.Typmod || column.NotNull && !was.NotNull
		}
		c.values = append(c.values, value)
	}
	// Renaming changes how things are spelled, and nothing else.
	if n := c.cmd.Stmt.Node; n.GetRenameStmt() != nil || n.GetAlterObjectSchemaStmt() != nil {
		return nil
	}
	if c.cmd.Stmt.Kind == statement.AlterType && len(t.Columns) != len(old.Columns) {
		return pgerr.Unsupported("dropping a column by dropping its type", "Drop the column first.")
	}
	for _, check := range t.Checks {
		c.evaluates = c.evaluates || !check.NotValid && !slices.Contains(old.Checks, check)
	}
	for _, typ := range t.Types {
		for _, was := range old.Types {
			if was.Schema != typ.Schema || was.Name != typ.Name {
				continue
			}
			if slices.ContainsFunc(was.Labels, func(label string) bool { return !slices.Contains(typ.Labels, label) }) {
				return pgerr.Unsupported("renaming an enum's value", "Add the new value, and UPDATE the rows.")
			}
			c.evaluates = c.evaluates || was.Definition != typ.Definition
		}
	}
	return nil
}

// givenValues returns, by column, what ALTER TABLE says that old rows get: the expression
// after USING, or a new column's default where the statement goes on to change that.
func givenValues(stmt *statement.Statement) map[string]string {
	alter := stmt.Node.GetAlterTableStmt()
	given, added := map[string]string{}, map[string]string{}
	if alter == nil {
		return given
	}
	for i, ts := range stmt.Tokens.Split(",") {
		if i >= len(alter.Cmds) {
			break
		}
		sub := alter.Cmds[i].GetAlterTableCmd()
		definition := sub.GetDef().GetColumnDef()
		switch sub.Subtype {
		case pg.AlterTableType_AT_AlterColumnType:
			if _, using := ts.Cut("using"); len(using) > 0 {
				given[sub.Name] = using.In(stmt.SQL)
			}
		case pg.AlterTableType_AT_AddColumn:
			added[definition.Colname] = defaultOf(stmt, ts, definition)
		case pg.AlterTableType_AT_ColumnDefault:
			if value, ok := added[sub.Name]; ok {
				given[sub.Name] = value
			}
		}
	}
	return given
}

// defaultOf returns the text of a column's DEFAULT, which runs up to its next clause.
func defaultOf(stmt *statement.Statement, ts lex.Tokens, column *pg.ColumnDef) string {
	starts := []int32{column.GetCollClause().GetLocation()}
	first := -1
	for _, n := range column.Constraints {
		if starts = append(starts, n.GetConstraint().Location); n.GetConstraint().Contype == pg.ConstrType_CONSTR_DEFAULT {
			first = ts.Index(n.GetConstraint().Location)
		}
	}
	if first < 0 {
		return "NULL"
	}
	end := len(ts)
	for _, start := range starts {
		if at := ts.Index(start); at > first {
			end = min(end, at)
		}
	}
	_, value := ts[first:end].Cut("default")
	return value.In(stmt.SQL)
}

// rewrite stores every row again, under the new definition.
func (c *change) rewrite(ctx context.Context, tx *txn.Transaction, version *supply.Version, spec slrq.TableSpec) error {
	info, err := tx.Table(ctx, c.old.Table.StoredName())
	if err != nil {
		return err
	}
	// Old rows need not satisfy a constraint that is NOT VALID.
	checked := *c.target.Table
	checked.Checks = slices.DeleteFunc(slices.Clone(checked.Checks), func(check schema.Check) bool { return check.NotValid })
	c.target.Table = &checked
	if err := cmp.Or(c.Planner.Spell(c.target), tx.Reshape(ctx, c.old.Table.StoredName(), spec)); err != nil {
		return err
	}
	w := c.Writes.NewWriter(tx, c.target)
	defer w.Close()
	w.Expect(info.Rows)

	if !c.evaluates && len(c.target.Layout.Extras) == 0 { // only the keys change
		values := make([][]byte, len(checked.Columns))
		err = c.eachRow(ctx, c.cmd, version, c.old, func(row []byte) error {
			if err := schema.DecodeRow(values, nil, row); err != nil {
				return err
			}
			return w.Insert(ctx, values, nil)
		})
	} else {
		// The old feed's row type has the old columns, and two more.
		batch := schema.NewBatch(c.old.Table, c.found.Old[0], c.found.Old[1])
		batch.Pad(pgtype.ByteaOID, math.MaxInt32) // the engine ignores a user's type's OID
		sql := splice.Refill(c.target, c.values, "(SELECT (u.r).* FROM (SELECT pg_catalog.unnest($1) AS r) AS u) AS "+lex.QuoteIdent(c.old.Name))
		err = c.eachBatch(ctx, c.cmd, version, c.old, batch, func() error { return w.Refill(ctx, link.Call{}.With(sql, batch.Value())) })
	}
	if err == nil {
		err = w.Finish(ctx)
	}
	return ofOldRows(err)
}

// ofOldRows words a violation as PostgreSQL does when it is the constraint that is new.
func ofOldRows(err error) error {
	e, ok := errors.AsType[*pgerr.Error](err)
	switch {
	case !ok || e.TableName == "":
	case e.Code == pgerr.UniqueViolation:
		e.Message, e.Detail = fmt.Sprintf("could not create unique index %q", e.ConstraintName), strings.Replace(e.Detail, "already exists", "is duplicated", 1)
	case e.Code == pgerr.CheckViolation:
		e.Message = fmt.Sprintf("check constraint %q of relation %q is violated by some row", e.ConstraintName, e.TableName)
	case e.Code == pgerr.NotNullViolation:
		e.Message = fmt.Sprintf("column %q of relation %q contains null values", e.ColumnName, e.TableName)
	}
	return err
}

// eachRow gives take the stored form of each of a table's rows, as a version has them.
func (r *Runner) eachRow(ctx context.Context, cmd Command, version *supply.Version, t *stubs.Relation, take func([]byte) error) error {
	view, err := version.View()
	if err != nil {
		return err
	}
	search, err := r.Supplier.Start(ctx, view, supply.Read{Table: t.Table, Search: slrq.Search{Boxes: region.Everything(len(t.Layout.Keys))}, Trace: cmd.Trace})
	if err != nil {
		return err
	}
	defer search.Close()
	_, err = search.Each(ctx, func(row slrq.Row) (bool, error) { return false, take(row.Data) })
	return err
}

// eachBatch calls run whenever the batch is full of them, and for the rest.
func (r *Runner) eachBatch(ctx context.Context, cmd Command, version *supply.Version, t *stubs.Relation, batch *schema.Batch, run func() error) error {
	err := r.eachRow(ctx, cmd, version, t, func(row []byte) error {
		if err := batch.Add(row, nil); err != nil || batch.Size() < 1<<20 {
			return err
		}
		defer batch.Reset()
		return run()
	})
	if err != nil || batch.Len() == 0 {
		return err
	}
	return run()
}
