package ddl

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/link"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/plan"
	"github.com/pgslrq/pgslrq/internal/sql/schema"
	"github.com/pgslrq/pgslrq/internal/sql/splice"
	"github.com/pgslrq/pgslrq/internal/sql/sqltype"
	"github.com/pgslrq/pgslrq/internal/sql/statement"
	"github.com/pgslrq/pgslrq/internal/sql/stubs"
	"github.com/pgslrq/pgslrq/internal/sql/txn"
	"github.com/pgslrq/pgslrq/internal/sql/wire"
	"github.com/pgslrq/pgslrq/internal/sql/write"
)

// A Query runs a statement, and gives out its rows in binary.
type Query func(ctx context.Context, req plan.Request, out link.RowFunc) error

// Encrypts returns the session's settings if a CREATE TABLE, a CREATE TABLE AS or a
// SELECT INTO makes an encrypted table, and otherwise nil.
func (r *Runner) Encrypts(stmt *statement.Statement) (*stubs.Environment, error) {
	if method := stmt.Method(); method != "" && !statement.Encrypts(method) {
		return nil, nil
	}
	env, err := r.Stubs.Lookup()
	if err != nil || !statement.Encrypts(cmp.Or(stmt.Method(), env.Method)) {
		return nil, err
	}
	// A dump, whose search path is empty, sets no method for a partitioned table, which has no rows.
	if env.Schema == "" && stmt.Method() == "" && stmt.Node.GetCreateStmt().GetPartspec() != nil {
		return nil, nil
	}
	return env, nil
}

// Create makes an encrypted table. inner is the query after AS, if there is one. The
// client's role makes the stub, so the engine checks the privilege and the definition.
func (r *Runner) Create(ctx context.Context, cmd Command, env *stubs.Environment, inner plan.Request, run Query) (string, error) {
	stmt, tag := cmd.Stmt, "CREATE TABLE"
	if stmt.Inner != nil {
		tag = "CREATE TABLE AS"
	}
	name := stmt.Target
	if name.Schema = cmp.Or(name.Schema, env.Schema); stmt.Temporary() {
		name.Schema = cmp.Or(stmt.Target.Schema, "pg_temp")
	}
	cmd.Trace.Touch(schema.Label(name.Schema, name.Relation))
	create, err := stmt.Encrypted()
	if err = cmp.Or(err, env.Usable(), env.Writable(tag)); err != nil {
		return "", err
	}
	if name.Schema == "" {
		return "", pgerr.New(pgerr.NoSchema, "no schema has been selected to create in")
	}
	r.Stubs.Catalog.CatchUp(ctx, false) // another proxy may have taken the name
	if skip, err := r.exists(stmt, name); skip || err != nil {
		return tag, err
	}
	if stmt.Inner != nil {
		if inner, err = r.shield(inner, name.Relation); err != nil {
			return "", err
		}
	}

	if err := r.Stubs.Manage(0, stubs.AllowCreate); err != nil {
		return "", err
	}
	made, err := r.pass(cmd, create.StubSQL)
	if err != nil {
		return "", err
	}
	oid, found, err := r.index(name, create.RangeColumns)
	if err != nil {
		return "", err
	}
	tx, target, id, err := r.createAtDSP(ctx, env, oid, found, create)
	if err != nil {
		return "", err
	}
	if err := cmp.Or(r.Stubs.Attach(oid, id, target.Table.Marshal()), r.Stubs.Manage(0, stubs.Close)); err != nil {
		return "", err
	}
	if stmt.Inner == nil || create.NoData {
		return made, nil
	}
	w := r.Writes.NewWriter(tx, target)
	defer w.Close()
	if err := r.fill(ctx, w, target, inner, run); err != nil {
		return "", err
	}
	return "SELECT " + strconv.FormatInt(w.Rows(), 10), w.Finish(ctx)
}

// exists reports whether IF NOT EXISTS skips the statement.
func (r *Runner) exists(stmt *statement.Statement, name statement.Name) (skip bool, err error) {
	env, err := r.Stubs.Lookup(name)
	if err != nil || env.Relations[0] == nil {
		return false, err
	}
	if env.Relations[0].Encrypted() && stmt.IfExists {
		r.Engine.Client().Write(wire.Report(pgerr.New(pgerr.DuplicateTable, "relation %q already exists, skipping", name.Relation), "NOTICE"))
		return true, nil
	}
	taken := pgerr.New(pgerr.DuplicateTable, "relation %q already exists", name.Relation)
	if stmt.IfExists { // the caller would go on to fill it with plaintext
		taken.Detail = "It is not an encrypted table."
	}
	return false, taken
}

// shield qualifies the names in a query that the new table would otherwise hide.
func (r *Runner) shield(query plan.Request, name string) (plan.Request, error) {
	bare := statement.Name{Relation: name}
	if !slices.Contains(query.Stmt.Names, bare) {
		return query, nil
	}
	env, err := r.Stubs.Lookup(bare)
	if err != nil || env.Relations[0] == nil {
		return query, err
	}
	var edits []lex.Edit
	ts := query.Stmt.Tokens
	for _, ref := range query.Stmt.Uses.Refs {
		if ref.Name == bare {
			edits = append(edits, lex.Before(ts[ts.Index(ref.Node.Location)], " "+lex.QuoteIdent(env.Relations[0].Schema)+"."))
		}
	}
	stmt, err := statement.Parse(lex.Apply(query.Stmt.SQL, ts, edits...).SQL)
	if err != nil {
		return query, err
	}
	return query.Derive(stmt, pgerr.Nowhere), nil
}

// index gives a new stub the index that its range columns are short for, and reads its definition.
func (r *Runner) index(name statement.Name, columns []string) (oid uint32, found *stubs.Inspection, err error) {
	names := []statement.Name{name}
	for n := range 10 {
		names = append(names, statement.Name{Schema: name.Schema, Relation: schema.RangeIndexName(name.Relation, n)})
	}
	env, err := r.Stubs.Lookup(names...)
	if err != nil {
		return 0, nil, err
	}
	if env.Relations[0] == nil {
		return 0, nil, errors.New("the table was made in another schema than was expected")
	}
	oid = env.Relations[0].OID
	if found, err = r.Stubs.Inspect(oid, nil); err != nil || columns == nil {
		return oid, found, err
	}
	for _, column := range columns {
		i := found.Table.Column(column)
		if i < 0 {
			return 0, nil, pgerr.New(pgerr.NoColumn, "column %q named in range_columns does not exist", column)
		}
		if c := found.Table.Columns[i]; !sqltype.Indexable(c.TypeOID) {
			return 0, nil, pgerr.New(pgerr.NotSupported, "column %q of type %s cannot be a range column", c.Name, c.Type).
				WithHint("A range column holds numbers, dates, times, booleans, UUIDs or text.")
		}
	}
	free := slices.Index(env.Relations[1:], nil)
	if free < 0 {
		free = int(oid)
	}
	if err := r.Engine.Exec("CREATE INDEX " + lex.QuoteIdent(schema.RangeIndexName(name.Relation, free)) + " ON " + name.String() + lex.ColumnList(columns)); err != nil {
		return 0, nil, err
	}
	found, err = r.Stubs.Inspect(oid, nil)
	return oid, found, err
}

// createAtDSP adds a table to the transaction.
func (r *Runner) createAtDSP(ctx context.Context, env *stubs.Environment, oid uint32, found *stubs.Inspection, create *statement.Create,
) (tx *txn.Transaction, target *splice.Relation, id string, err error) {
	if !found.Permitted {
		return nil, nil, "", pgerr.New(pgerr.NoPrivilege, "permission denied for foreign server slrq").WithHint("Making an encrypted table takes USAGE on it.")
	}
	t := found.Table
	t.BucketSize, t.LeafSize = create.BucketSize, create.LeafSize
	target = &splice.Relation{OID: oid, Table: t}
	if target.Layout, err = t.Layout(); err == nil {
		tx, _, err = r.Tx.Statement(env, true)
	}
	if err != nil {
		return nil, nil, "", err
	}
	r.noteIdleIndexes(t, nil)
	tx.Writes(t, target.Layout)
	tx.Reshaped, tx.Resized = true, true
	if err := tx.CreateTable(ctx, target.Layout.Spec()); err != nil {
		return nil, nil, "", err
	}
	info, err := tx.Table(ctx, t.StoredName())
	return tx, target, info.ID, err
}

// fill adds a query's rows to a new table.
func (r *Runner) fill(ctx context.Context, w *write.Writer, target *splice.Relation, query plan.Request, run Query) error {
	columns := target.Table.Columns
	if extras := target.Layout.Extras; len(extras) > 0 {
		var names []string
		for _, c := range columns {
			names = append(names, c.Name)
		}
		stmt, err := statement.Parse("SELECT *, " + strings.Join(extras, ", ") + " FROM (" + query.Stmt.Tokens.In(query.Stmt.SQL) + ") AS q" + lex.ColumnList(names))
		if err != nil {
			return pgerr.Unplaced(err)
		}
		query = query.Derive(stmt, pgerr.Nowhere)
	}
	query.Results = wire.AllBinary
	fields, err := r.Planner.Describe(query)
	if err != nil {
		return err
	}
	// The engine describes a domain as the type behind it.
	if fields == nil || len(fields.Fields) != len(columns)+len(target.Layout.Extras) || !slices.EqualFunc(fields.Fields[:len(columns)], columns,
		func(f pgproto3.FieldDescription, c schema.Column) bool {
			return f.DataTypeOID == c.Local.OID || c.Local.OID != c.Local.Base
		}) {
		return errors.New("the query's columns changed while the table was being made")
	}
	extras := make([]sqltype.Value, len(target.Layout.Extras))
	return run(ctx, query, func(row []byte) error {
		values, err := wire.SplitRow(row)
		if err != nil {
			return err
		}
		for i := range extras {
			extras[i].Data = values[len(columns)+i]
		}
		return w.Insert(ctx, values[:len(columns)], extras)
	})
}
