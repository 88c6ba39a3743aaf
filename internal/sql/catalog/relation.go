package catalog

import (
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
)

// A relation is a row of slrq.registry or, with no ID, an encrypted table that has no row.
type relation struct {
	OID          uint32
	ID           string
	Digest       string // the SHA-256 of the registered meta
	Departed     bool
	Unmarked     bool // it departed under a release that did not mark tables as leaving
	SetAside     bool
	Schema, Name string // empty if the table is gone, or is no longer encrypted
	Keyword      string // TABLE or MATERIALIZED VIEW
}

// A querier is a pool, a connection or a transaction.
type querier interface {
	Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error)
}

func listRelations(ctx context.Context, engine querier) ([]*relation, error) {
	rows, _ := engine.Query(ctx, `
		WITH encrypted AS (
			SELECT c.oid AS relid, nspname, relname, relkind, relpersistence
			FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
			WHERE relkind IN ('r', 'm') AND relam IN (SELECT oid FROM pg_am WHERE amname IN ('slrq', 'slrq_oblivious')))
		SELECT COALESCE(relid, 0), COALESCE(table_id, ''), sha256(convert_to(COALESCE(meta, ''), 'UTF8')),
			departed IS TRUE, COALESCE(definition = '', false), set_aside IS TRUE,
			COALESCE(nspname, ''), COALESCE(relname, ''), CASE relkind WHEN 'm' THEN 'MATERIALIZED VIEW' ELSE 'TABLE' END
		FROM slrq.registry FULL JOIN encrypted USING (relid)
		WHERE table_id IS NOT NULL OR relpersistence <> 't'`)
	return pgx.CollectRows(rows, func(row pgx.CollectableRow) (*relation, error) {
		r := new(relation)
		var digest []byte
		err := row.Scan(&r.OID, &r.ID, &digest, &r.Departed, &r.Unmarked, &r.SetAside, &r.Schema, &r.Name, &r.Keyword)
		r.Digest = string(digest)
		return r, err
	})
}

func (r *relation) label() string { return schema.Label(r.Schema, r.Name) }

func (r *relation) sqlName() string { return schema.Qualified(r.Schema, r.Name) }

// move gives the table another name.
func (r *relation) move(ctx context.Context, tx pgx.Tx, toSchema, toName string) error {
	var steps []string
	name := r.Name
	if toSchema != r.Schema {
		// Either schema may have another table with one of the two names.
		name = fmt.Sprint("slrq_moved_", r.OID)
		steps = append(steps, "CREATE SCHEMA IF NOT EXISTS "+lex.QuoteIdent(toSchema))
		if name != r.Name {
			steps = append(steps, "ALTER TABLE "+r.sqlName()+" RENAME TO "+name)
		}
		steps = append(steps, "ALTER TABLE "+schema.Qualified(r.Schema, name)+" SET SCHEMA "+lex.QuoteIdent(toSchema))
	}
	if toName != name {
		steps = append(steps, "ALTER TABLE "+schema.Qualified(toSchema, name)+" RENAME TO "+lex.QuoteIdent(toName))
	}
	return runSteps(ctx, tx, steps)
}

// drop removes a table that the DSP no longer has. If other objects depend on it, it is
// set aside instead. They then fail, but their definitions are not lost.
func (r *relation) drop(ctx context.Context, conn *pgx.Conn, lastResort bool) error {
	err := pgx.BeginFunc(ctx, conn, func(tx pgx.Tx) error {
		if _, err := tx.Exec(ctx, "DELETE FROM slrq.registry WHERE relid = $1", r.OID); err != nil {
			return err
		}
		_, err := tx.Exec(ctx, "DROP "+r.Keyword+" "+r.sqlName())
		return err
	})
	if !lastResort || !isRefusal(err) {
		return err
	}
	return pgx.BeginFunc(ctx, conn, func(tx pgx.Tx) error { return r.setAside(ctx, tx) })
}

// setAside frees the names of the table and of its indexes and sequences, and registers
// it so that no rows can be read from it.
func (r *relation) setAside(ctx context.Context, tx pgx.Tx) error {
	var renames []string
	err := tx.QueryRow(ctx, `SELECT array_agg(format('ALTER TABLE %s RENAME TO %I', oid::regclass, 'slrq_dropped_' || oid)) FROM pg_class
		WHERE oid = $1 OR oid IN (SELECT indexrelid FROM pg_index WHERE indrelid = $1)
		OR relkind = 'S' AND oid IN (SELECT objid FROM pg_depend WHERE classid = 'pg_class'::regclass AND refobjid = $1)`, r.OID).Scan(&renames)
	if err != nil {
		return err
	}
	return runSteps(ctx, tx, append(renames,
		fmt.Sprintf("DELETE FROM slrq.registry WHERE relid = %d", r.OID),
		fmt.Sprintf("INSERT INTO slrq.registry VALUES (%d, gen_random_uuid(), '', '{}', false, true)", r.OID)))
}

// passOnPrivileges gives the table that replaces this one its owner and its grants.
func (r *relation) passOnPrivileges(ctx context.Context, tx pgx.Tx, heir string) error {
	var steps []string
	err := tx.QueryRow(ctx, `SELECT format('ALTER TABLE %s OWNER TO %s', $2::regclass, relowner::regrole) || ARRAY(
			SELECT format('GRANT %s %s ON %s TO %s %s', privilege_type, '(' || quote_ident(name) || ')', $2::regclass,
				CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END, CASE WHEN is_grantable THEN 'WITH GRANT OPTION' END)
			FROM (SELECT NULL, relacl UNION ALL
				SELECT attname, attacl FROM pg_attribute WHERE attrelid = c.oid AND NOT attisdropped
				AND attname IN (SELECT attname FROM pg_attribute WHERE attrelid = $2::regclass)) lists (name, list), aclexplode(list))
		FROM pg_class c WHERE oid = $1`, r.OID, heir).Scan(&steps)
	if err != nil {
		return err
	}
	return runSteps(ctx, tx, steps)
}

// isRefusal reports whether a statement failed in a way that waiting would not mend.
func isRefusal(err error) bool {
	refusal, ok := errors.AsType[*pgconn.PgError](err)
	return errors.Is(err, errOtherColumns) ||
		ok && (slices.Contains([]string{pgerr.Dependents, pgerr.NotSupported}, refusal.Code) || strings.HasPrefix(refusal.Code, "42"))
}

func runSteps(ctx context.Context, tx pgx.Tx, steps []string) error {
	if len(steps) == 0 {
		return nil
	}
	_, err := tx.Exec(ctx, strings.Join(steps, ";\n"))
	return err
}
