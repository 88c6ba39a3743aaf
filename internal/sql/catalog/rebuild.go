package catalog

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/pgslrq/pgslrq/internal/sql/schema"
)

var errOtherColumns = errors.New("the engine's table has its columns in another order")

// createRepair makes a table from its stored definition.
func createRepair(s *storedTable) func(context.Context, *pgx.Conn, bool) error {
	return func(ctx context.Context, conn *pgx.Conn, lastResort bool) error {
		if err := makePrerequisites(ctx, conn, s.definition, nil, lastResort); err != nil {
			return err
		}
		return pgx.BeginFunc(ctx, conn, func(tx pgx.Tx) error { return create(ctx, tx, s) })
	}
}

func create(ctx context.Context, tx pgx.Tx, s *storedTable) error {
	t, err := withFreeIndexName(ctx, tx, s, 0)
	if err != nil {
		return err
	}
	if err := runAsAdministrator(ctx, tx, t.Steps(nil)); err != nil {
		return err
	}
	s.rebuilt = true
	return register(ctx, tx, s)
}

// followRepair alters the table, which keeps its grants and all that depends on it. If
// something is in the way, the table is set aside and a new one is made.
func (r *relation) followRepair(s *storedTable) func(context.Context, *pgx.Conn, bool) error {
	return func(ctx context.Context, conn *pgx.Conn, lastResort bool) error {
		t := s.definition
		was, err := r.registeredDefinition(ctx, conn)
		if err != nil {
			return err
		}
		if err := makePrerequisites(ctx, conn, t, was, lastResort); err != nil {
			return err
		}
		if err := r.takeName(ctx, conn, t); err != nil {
			return err
		}
		err = pgx.BeginFunc(ctx, conn, func(tx pgx.Tx) error { return r.reshape(ctx, tx, s) })
		if !lastResort || !isRefusal(err) {
			return err
		}
		return pgx.BeginFunc(ctx, conn, func(tx pgx.Tx) error {
			if err := r.setAside(ctx, tx); err != nil {
				return err
			}
			if err := create(ctx, tx, s); err != nil {
				return err
			}
			return r.passOnPrivileges(ctx, tx, t.SQLName())
		})
	}
}

// takeName gives the table t's name. If that is taken, the table moves to a spare name
// and the error stands, because two tables may have swapped their names.
func (r *relation) takeName(ctx context.Context, conn *pgx.Conn, t *schema.Table) error {
	move := func(toSchema, toName string) error {
		if toSchema == r.Schema && toName == r.Name {
			return nil
		}
		err := pgx.BeginFunc(ctx, conn, func(tx pgx.Tx) error { return r.move(ctx, tx, toSchema, toName) })
		if err == nil {
			r.Schema, r.Name = toSchema, toName
		}
		return err
	}
	err := move(t.Schema, t.Name)
	if isRefusal(err) {
		return errors.Join(err, move(r.Schema, fmt.Sprint("slrq_moved_", r.OID)))
	}
	return err
}

// registeredDefinition returns the stored definition that the table last followed, or nil.
func (r *relation) registeredDefinition(ctx context.Context, engine querier) (*schema.Table, error) {
	rows, _ := engine.Query(ctx, "SELECT meta FROM slrq.registry WHERE relid = $1", r.OID)
	metas, err := pgx.CollectRows(rows, pgx.RowTo[[]byte])
	if err != nil || len(metas) == 0 {
		return nil, err
	}
	return schema.Parse(metas[0])
}

// reshape gives the table, which has the right name, a stored definition.
func (r *relation) reshape(ctx context.Context, tx pgx.Tx, s *storedTable) error {
	t, err := withFreeIndexName(ctx, tx, s, r.OID)
	if err != nil {
		return err
	}
	was, err := r.registeredDefinition(ctx, tx)
	if err != nil {
		return err
	}
	// The columns of a table that is not registered go by their names.
	was = cmp.Or(was, t)
	local, err := r.describe(ctx, tx, was)
	if err != nil {
		return err
	}
	// Renaming changes the text of indexes and checks, which must not be taken for new ones.
	dropsColumn := slices.ContainsFunc(local.Columns, func(c schema.Column) bool { return t.ColumnByID(c.ID) < 0 })
	if renames := t.Renames(local); len(renames) > 0 && !dropsColumn {
		if err := runSteps(ctx, tx, renames); err != nil {
			return err
		}
		if local, err = r.describe(ctx, tx, t); err != nil {
			return err
		}
	}
	local.Respell(was, t)
	if err := runAsAdministrator(ctx, tx, t.Steps(local)); err != nil {
		return err
	}
	return register(ctx, tx, s)
}

// describe returns the table's definition in the engine. Each column has the ID of the
// one of its name in like, or else an ID that no column has.
func (r *relation) describe(ctx context.Context, tx pgx.Tx, like *schema.Table) (*schema.Table, error) {
	var definition []byte
	if err := tx.QueryRow(ctx, "SELECT slrq.definition($1)", r.OID).Scan(&definition); err != nil {
		return nil, err
	}
	local, err := schema.ParseLocal(definition)
	if err != nil {
		return nil, err
	}
	for i := range local.Columns {
		c := &local.Columns[i]
		c.ID = -1 - i
		if at := like.Column(c.Name); at >= 0 {
			c.ID = like.Columns[at].ID
		}
	}
	return local, nil
}

// register links the table of s's name to s.
func register(ctx context.Context, tx pgx.Tx, s *storedTable) error {
	name := s.definition.SQLName()
	if _, err := tx.Exec(ctx, "DELETE FROM slrq.registry WHERE relid = $1::text::regclass OR table_id = $2", name, s.id); err != nil {
		return err
	}
	var definition []byte
	err := tx.QueryRow(ctx, "INSERT INTO slrq.registry SELECT rel, $2, $3, slrq.definition(rel) FROM to_regclass($1) rel RETURNING definition",
		name, s.id, string(s.meta)).Scan(&definition)
	if err != nil {
		return err
	}
	local, err := schema.ParseLocal(definition)
	if err == nil && !local.SameColumns(s.definition) {
		return errOtherColumns
	}
	return err
}

// withFreeIndexName returns the definition to build. Version 1 did not name its index,
// and a relation other than an index of the table with this OID may have the usual name.
func withFreeIndexName(ctx context.Context, tx pgx.Tx, s *storedTable, oid uint32) (*schema.Table, error) {
	if !schema.IsVersion1(s.meta) {
		return s.definition, nil
	}
	t := *s.definition
	t.Indexes = slices.Clone(t.Indexes)
	for n := 0; ; n++ {
		t.Indexes[0].Name = schema.RangeIndexName(t.Name, n)
		var free bool
		err := tx.QueryRow(ctx, "SELECT to_regclass($1) IS NULL OR EXISTS (SELECT FROM pg_index WHERE indexrelid = to_regclass($1) AND indrelid = $2)",
			schema.Qualified(t.Schema, t.Indexes[0].Name), oid).Scan(&free)
		if err != nil || free {
			return &t, err
		}
	}
}

// makePrerequisites has a transaction of its own, since an enum's new value cannot be used
// before it is committed.
func makePrerequisites(ctx context.Context, conn *pgx.Conn, t, was *schema.Table, lastResort bool) error {
	return pgx.BeginFunc(ctx, conn, func(tx pgx.Tx) error {
		present := map[string]*schema.Type{}
		for _, typ := range t.Types {
			var found *schema.Type
			if err := tx.QueryRow(ctx, "SELECT slrq.describe_type(to_regtype($1))", typ.SQLName()).Scan(&found); err != nil {
				return err
			}
			if found == nil && typ.Kind == schema.RowKind && !lastResort {
				return fmt.Errorf("it uses the row type of %s, which the engine lacks", schema.Label(typ.Schema, typ.Name))
			}
			present[typ.SQLName()] = found
		}
		return runAsAdministrator(ctx, tx, t.Prerequisites(was, func(name string) *schema.Type { return present[name] }))
	})
}

// runAsAdministrator gives what the steps make to the database's owner, if that is a superuser.
// Any role may have written the expressions in the steps, so they do not get its rights.
func runAsAdministrator(ctx context.Context, tx pgx.Tx, steps []string) error {
	const become = `SELECT set_config('role', rolname, true) FROM pg_database JOIN pg_roles r ON r.oid = datdba
		WHERE datname = current_database() AND rolsuper`
	// The first statement loads the extension, whose distrust.c enforces the setting.
	before := []string{"SELECT FROM slrq.horizon()", become, "SET LOCAL slrq.distrust = on"}
	return runSteps(ctx, tx, slices.Concat(before, steps, []string{"SET LOCAL slrq.distrust = off", "SET LOCAL ROLE NONE"}))
}
