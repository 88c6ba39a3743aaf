package proxy

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/pgslrq/pgslrq/internal/sql/sqlrewrite"
	"github.com/pgslrq/pgslrq/slrq"
)

// A stub is a row of slrq.stubs.
type stub struct {
	OID          uint32
	ID, Meta     string
	Schema, Name string
}

// A repair is one step that brings the stubs closer to the DSP's tables.
type repair struct {
	table string
	apply func(ctx context.Context, tx pgx.Tx) error
}

// syncStubs follows what other proxies did, fills an empty engine, and finishes
// a commit of DDL that reached the DSP alone.
func (c *catalog) syncStubs(ctx context.Context, tables []slrq.TableInfo) error {
	if repairs, err := findRepairs(ctx, c.admin.Query, tables); err != nil || len(repairs) == 0 {
		return err
	}
	return pgx.BeginFunc(ctx, c.admin, func(tx pgx.Tx) error {
		// The difference may be a commit under way. Wait for it, and look again.
		if _, err := tx.Exec(ctx, "SELECT pg_advisory_xact_lock("+catalogLock+")"); err != nil {
			return err
		}
		tables, err := c.tables(ctx)
		if err != nil {
			return err
		}
		repairs, err := findRepairs(ctx, tx.Query, tables)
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
		return nil
	})
}

type queryFunc func(ctx context.Context, sql string, args ...any) (pgx.Rows, error)

// findRepairs lists first the steps that free a name, then those that take one.
func findRepairs(ctx context.Context, query queryFunc, tables []slrq.TableInfo) ([]repair, error) {
	rows, _ := query(ctx, "SELECT relid::oid, table_id, meta, definition->>'schema', definition->>'name' FROM slrq.stubs")
	stubs, err := pgx.CollectRows(rows, pgx.RowToAddrOfStructByPos[stub])
	if err != nil {
		return nil, err
	}
	byID := make(map[string]*stub, len(stubs))
	for _, s := range stubs {
		byID[s.ID] = s
	}
	var free, take []repair
	for _, t := range tables {
		s := byID[t.ID]
		delete(byID, t.ID)
		if s != nil && s.Meta == string(t.Meta) {
			continue
		}
		meta, err := parseMeta(t.Meta)
		switch {
		case err != nil: // made with the library: it has no SQL schema
		case s == nil:
			take = append(take, repair{t.Name, func(ctx context.Context, tx pgx.Tx) error {
				return createStub(ctx, tx, t, meta)
			}})
		default: // only a table's name can change; two tables may have swapped theirs
			free = append(free, repair{t.Name, func(ctx context.Context, tx pgx.Tx) error {
				return s.move(ctx, tx, meta.Schema, s.spareName("moved"), s.Meta)
			}})
			take = append(take, repair{t.Name, func(ctx context.Context, tx pgx.Tx) error {
				return s.move(ctx, tx, meta.Schema, meta.Name, string(t.Meta))
			}})
		}
	}
	for _, s := range byID {
		free = append(free, repair{tableName(s.Schema, s.Name), s.drop})
	}
	return append(free, take...), nil
}

func createStub(ctx context.Context, tx pgx.Tx, t slrq.TableInfo, meta *tableMeta) error {
	if _, err := tx.Exec(ctx, "CREATE SCHEMA IF NOT EXISTS "+sqlrewrite.QuoteIdent(meta.Schema)+"; "+meta.stubSQL()); err != nil {
		return err
	}
	return registerStub(ctx, tx, qualified(meta.Schema, meta.Name), t.ID, string(t.Meta))
}

func registerStub(ctx context.Context, tx pgx.Tx, name, id, meta string) error {
	_, err := tx.Exec(ctx, "INSERT INTO slrq.stubs SELECT rel, $2, $3, slrq.definition(rel) FROM to_regclass($1) rel", name, id, meta)
	return err
}

func (s *stub) spareName(why string) string { return fmt.Sprintf("slrq_%s_%d", why, s.OID) }

// unregister lifts the guard from the stub.
func (s *stub) unregister(ctx context.Context, tx pgx.Tx) error {
	_, err := tx.Exec(ctx, "DELETE FROM slrq.stubs WHERE relid = $1::oid", s.OID)
	return err
}

func (s *stub) renameSQL(name string) string {
	if name == s.Name {
		return ""
	}
	return "ALTER FOREIGN TABLE " + qualified(s.Schema, s.Name) + " RENAME TO " + sqlrewrite.QuoteIdent(name) + ";"
}

// move renames the stub, which keeps its grants and the views over it.
func (s *stub) move(ctx context.Context, tx pgx.Tx, schema, name, meta string) error {
	if err := s.unregister(ctx, tx); err != nil {
		return err
	}
	_, err := tx.Exec(ctx, s.renameSQL(name)+fmt.Sprintf("CREATE SCHEMA IF NOT EXISTS %[1]s; ALTER FOREIGN TABLE %[2]s SET SCHEMA %[1]s",
		sqlrewrite.QuoteIdent(schema), qualified(s.Schema, name)))
	if err != nil {
		return err
	}
	if err := registerStub(ctx, tx, qualified(schema, name), s.ID, meta); err != nil {
		return err
	}
	s.Schema, s.Name = schema, name
	return nil
}

// drop removes the stub of a table that is gone. If views depend on it, it is
// set aside instead: they then fail, but their definitions are not lost.
func (s *stub) drop(ctx context.Context, tx pgx.Tx) error {
	if err := s.unregister(ctx, tx); err != nil {
		return err
	}
	err := pgx.BeginFunc(ctx, tx, func(tx pgx.Tx) error {
		_, err := tx.Exec(ctx, "DROP FOREIGN TABLE IF EXISTS "+qualified(s.Schema, s.Name))
		return err
	})
	var refusal interface{ SQLState() string }
	if errors.As(err, &refusal) && refusal.SQLState() == codeDependents {
		_, err = tx.Exec(ctx, s.renameSQL(s.spareName("dropped")))
	}
	return err
}
