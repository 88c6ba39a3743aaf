package stubs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/schema"
	"github.com/pgslrq/pgslrq/slrq"
)

// A stub is a row of slrq.registry, or with no ID a table of our access method that has none.
type stub struct {
	OID          uint32
	ID, Meta     string
	Schema, Name string // empty if the table is gone, or is no longer a stub
}

// A repair is one step that brings the stubs closer to the DSP's tables.
type repair struct {
	table string
	apply func(ctx context.Context, tx pgx.Tx) error
}

// syncStubs follows what other proxies did, fills an empty engine, and finishes
// a commit of DDL that reached the DSP alone.
func (c *Catalog) syncStubs(ctx context.Context, tables []slrq.TableInfo) error {
	if repairs, err := c.findRepairs(ctx, c.admin.Query, tables); err != nil || len(repairs) == 0 {
		return err
	}
	return pgx.BeginFunc(ctx, c.admin, func(tx pgx.Tx) error {
		// The difference may be a commit under way. Wait for it, and look again.
		if _, err := tx.Exec(ctx, "SELECT pg_advisory_xact_lock("+CatalogLock+"); INSERT INTO slrq.windows VALUES (pg_backend_pid(), '{}', true, true)"); err != nil {
			return err
		}
		tables, err := c.tables(ctx)
		if err != nil {
			return err
		}
		repairs, err := c.findRepairs(ctx, tx.Query, tables)
		if err != nil {
			return err
		}
		troubles := ""
		for _, r := range repairs {
			if err := pgx.BeginFunc(ctx, tx, func(tx pgx.Tx) error { return r.apply(ctx, tx) }); err != nil {
				troubles += fmt.Sprintf("%s: %v. ", r.table, err)
			}
		}
		if troubles != "" && troubles != c.troubles {
			c.log.Warn("some encrypted tables cannot be shown in the engine", "error", troubles)
		}
		c.troubles = troubles
		_, err = tx.Exec(ctx, "DELETE FROM slrq.windows WHERE pid = pg_backend_pid()")
		return err
	})
}

type queryFunc func(ctx context.Context, sql string, args ...any) (pgx.Rows, error)

// findRepairs lists first the steps that free a name, then those that take one.
func (c *Catalog) findRepairs(ctx context.Context, query queryFunc, tables []slrq.TableInfo) ([]repair, error) {
	rows, _ := query(ctx, `SELECT relid, COALESCE(table_id, ''), COALESCE(meta, ''), COALESCE(nspname, ''), COALESCE(relname, '')
		FROM slrq.registry FULL JOIN (SELECT relid FROM slrq.claimed WHERE relkind = 'r') claimed USING (relid)
		LEFT JOIN pg_class c ON c.oid = relid AND departed IS NOT TRUE LEFT JOIN pg_namespace n ON n.oid = relnamespace
		WHERE table_id IS NOT NULL OR relpersistence <> 't' AND NOT relhastriggers`)
	stubs, err := pgx.CollectRows(rows, pgx.RowToAddrOfStructByPos[stub])
	if err != nil {
		return nil, err
	}
	left := make(map[string]*stub, len(stubs)) // by ID, or else by name
	for _, s := range stubs {
		left[cmp.Or(s.ID, schema.Label(s.Schema, s.Name))] = s
	}
	var free, take []repair
	for _, info := range tables {
		s, meta := left[info.ID], string(info.Meta)
		if delete(left, info.ID); s != nil && s.Meta == meta && s.Name != "" {
			continue
		}
		switch t, err := schema.Parse(info.Meta); {
		case err != nil: // made with the library: it has no SQL schema
		case t.Temporary != "" && !strings.HasPrefix(t.Temporary, c.id+"."): // another engine's
		case t.Temporary != "" && (s == nil || s.Name == ""), s != nil && s.Name == "" && s.departed(ctx, query):
			free = append(free, repair{info.Name, func(ctx context.Context, tx pgx.Tx) error { return c.dropAtDSP(ctx, tx, info) }})
		case t.Temporary != "": // only its session can alter its stub
		case s == nil || s.Name == "":
			s = left[t.Label()]
			delete(left, t.Label())
			take = append(take, repair{info.Name, func(ctx context.Context, tx pgx.Tx) error { return adopt(ctx, tx, s, info.ID, t, meta) }})
		default:
			if s.Schema != t.Schema || s.Name != t.Name { // two tables may have swapped their names
				free = append(free, repair{info.Name, func(ctx context.Context, tx pgx.Tx) error {
					return s.move(ctx, tx, t.Schema, s.spareName("moved"))
				}})
			}
			take = append(take, repair{info.Name, func(ctx context.Context, tx pgx.Tx) error { return s.follow(ctx, tx, t, meta) }})
		}
	}
	for _, s := range left {
		free = append(free, repair{schema.Label(s.Schema, s.Name), s.drop})
	}
	return append(free, take...), nil
}

// departed reports whether the stub's rows were moved to an ordinary table. Short of
// that proof, a table whose stub is gone gets a new one.
func (s *stub) departed(ctx context.Context, query queryFunc) bool {
	rows, _ := query(ctx, "SELECT departed FROM slrq.registry WHERE relid = $1", s.OID)
	departed, _ := pgx.CollectOneRow(rows, pgx.RowTo[bool])
	return departed
}

func (c *Catalog) dropAtDSP(ctx context.Context, engine pgx.Tx, info slrq.TableInfo) error {
	tx := c.client.Begin()
	defer tx.Rollback()
	if now, err := tx.Table(ctx, info.Name); err != nil || now.ID != info.ID {
		return err
	}
	if err := tx.DropTable(ctx, info.Name); err != nil {
		return err
	}
	if err := tx.Commit(ctx); err != nil {
		return err
	}
	_, err := engine.Exec(ctx, "DELETE FROM slrq.registry WHERE table_id = $1", info.ID)
	return err
}

// adopt gives a table a stub: the unlisted one of its name, as a restore leaves it, or a new one.
func adopt(ctx context.Context, tx pgx.Tx, s *stub, id string, t *schema.Table, meta string) error {
	if s != nil {
		s.ID = id
		return s.follow(ctx, tx, t, meta)
	}
	if err := apply(ctx, tx, t, nil); err != nil {
		return err
	}
	_, err := tx.Exec(ctx, "SELECT slrq.attach($1, $2, $3)", t.SQLName(), id, meta)
	return err
}

// apply makes or alters a stub. What it makes is the database owner's, if that is a superuser.
func apply(ctx context.Context, tx pgx.Tx, t, old *schema.Table) error {
	_, err := tx.Exec(ctx, `SELECT set_config('role', rolname, true) FROM pg_database JOIN pg_roles r ON r.oid = datdba
		WHERE datname = current_database() AND rolsuper`)
	steps := t.Prerequisites(func(name string) (exists bool) {
		err = errors.Join(err, tx.QueryRow(ctx, "SELECT to_regtype($1) IS NOT NULL", name).Scan(&exists))
		return exists
	})
	if err == nil {
		_, err = tx.Exec(ctx, strings.Join(slices.Concat(steps, t.Steps(old), []string{"SET LOCAL ROLE NONE"}), ";\n"))
	}
	return err
}

// follow alters the stub, which keeps its grants and the views over it. If a view is in
// the way, the stub is set aside, and a new one made.
func (s *stub) follow(ctx context.Context, tx pgx.Tx, t *schema.Table, meta string) error {
	was, _ := schema.Parse([]byte(s.Meta)) // an unlisted stub has none
	tried := *s
	err := pgx.BeginFunc(ctx, tx, func(tx pgx.Tx) error {
		if err := tried.move(ctx, tx, t.Schema, t.Name); err != nil {
			return err
		}
		return tried.reshape(ctx, tx, was, t, meta)
	})
	if refusal, ok := errors.AsType[*pgconn.PgError](err); !ok || refusal.Code != pgerr.Dependents && refusal.Code != pgerr.NotSupported {
		return err
	}
	if err := s.drop(ctx, tx); err != nil {
		return err
	}
	return adopt(ctx, tx, nil, s.ID, t, meta)
}

// reshape gives the stub t's definition. Its columns are those of was, or else go by their names.
func (s *stub) reshape(ctx context.Context, tx pgx.Tx, was, t *schema.Table, meta string) error {
	var old schema.Table
	if err := tx.QueryRow(ctx, "SELECT slrq.definition($1) FROM slrq.detach($1::oid)", s.OID).Scan(&old); err != nil {
		return err
	}
	was = cmp.Or(was, t)
	for i, c := range old.Columns {
		if old.Columns[i].ID = -1 - i; was.Column(c.Name) >= 0 {
			old.Columns[i].ID = was.Columns[was.Column(c.Name)].ID
		}
	}
	// Version 1 did not name its index, and another relation may have the name.
	for i, index := range t.Indexes {
		for n, taken := 1, strings.HasPrefix(meta, `{"version":1,`); taken; n++ {
			if err := tx.QueryRow(ctx, "SELECT to_regclass($1) IS NOT NULL AND NOT EXISTS (SELECT FROM pg_index WHERE indexrelid = to_regclass($1) AND indrelid = $2)",
				schema.Qualified(t.Schema, index.Name), s.OID).Scan(&taken); err != nil {
				return err
			}
			t.Indexes[i], index.Name = index, schema.RangeIndexName(t.Name, n)
		}
	}
	if err := apply(ctx, tx, t, &old); err != nil {
		return err
	}
	_, err := tx.Exec(ctx, "SELECT slrq.attach($1::oid, $2, $3), slrq.tidy()", s.OID, s.ID, meta)
	return err
}

func (s *stub) spareName(why string) string { return fmt.Sprintf("slrq_%s_%d", why, s.OID) }

func (s *stub) move(ctx context.Context, tx pgx.Tx, to, name string) error {
	var steps string
	if name != s.Name {
		steps = "ALTER TABLE " + schema.Qualified(s.Schema, s.Name) + " RENAME TO " + lex.QuoteIdent(name) + ";"
	}
	if to != s.Schema {
		steps += fmt.Sprintf("CREATE SCHEMA IF NOT EXISTS %[1]s; ALTER TABLE %[2]s SET SCHEMA %[1]s", lex.QuoteIdent(to), schema.Qualified(s.Schema, name))
	}
	_, err := tx.Exec(ctx, steps)
	if err == nil {
		s.Schema, s.Name = to, name
	}
	return err
}

// drop removes the stub of a table that is gone. If views depend on it, it is
// set aside instead: they then fail, but their definitions are not lost.
func (s *stub) drop(ctx context.Context, tx pgx.Tx) error {
	if s.Name != "" {
		err := pgx.BeginFunc(ctx, tx, func(tx pgx.Tx) error {
			_, err := tx.Exec(ctx, "DROP TABLE "+schema.Qualified(s.Schema, s.Name))
			return err
		})
		if refusal, ok := errors.AsType[*pgconn.PgError](err); ok && refusal.Code == pgerr.Dependents {
			err = s.setAside(ctx, tx)
		}
		if err != nil {
			return err
		}
	}
	_, err := tx.Exec(ctx, "DELETE FROM slrq.registry WHERE relid = $1", s.OID)
	return err
}

// setAside frees the names of the stub and of its indexes and sequences, and gives
// it a guard that no table answers.
func (s *stub) setAside(ctx context.Context, tx pgx.Tx) error {
	var renames string
	err := tx.QueryRow(ctx, `SELECT string_agg(format('ALTER TABLE %s RENAME TO %I;', oid::regclass, 'slrq_dropped_' || oid), '') FROM pg_class
		WHERE oid = $1 OR oid IN (SELECT indexrelid FROM pg_index WHERE indrelid = $1)
		OR relkind = 'S' AND oid IN (SELECT objid FROM pg_depend WHERE classid = 'pg_class'::regclass AND refobjid = $1)`, s.OID).Scan(&renames)
	if err == nil {
		_, err = tx.Exec(ctx, fmt.Sprintf("%s SELECT slrq.attach(%d::oid, 'dropped', ''), slrq.tidy()", renames, s.OID))
	}
	return err
}
