// Package stubs keeps, in the engine, a stub for each encrypted table, and tells a
// session what its names mean. sql/objects.sql says what a stub is.
//
// The DSP's list of tables is the source of truth, and the stubs follow it. An
// empty engine, or that of a second proxy, thus comes to show every table.
package stubs

import (
	"context"
	"crypto/rand"
	"embed"
	"errors"
	"fmt"
	"maps"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgslrq/pgslrq/internal/sql/schema"
)

//go:embed sql
var scripts embed.FS

const (
	schemaVersion = 2

	// The major versions of PostgreSQL that the tests run on.
	oldestEngine, newestEngine = 15, 18

	// CatalogLock is an advisory lock in the engine. A session shares it while it
	// commits, first at the DSP and then in the engine. Whoever holds it alone
	// sees the two agree, unless a commit was cut short.
	CatalogLock = "1936486001" // "slrq"
)

// An installation is one engine's slrq schema.
type installation struct {
	id     string
	secret []byte // behind slrq.manage
	role   string // the proxy's
}

// Install gives an engine the slrq schema, or brings an older one up to date. That
// is one transaction. Stubs can then be loaded from a backup, until a proxy starts.
func Install(ctx context.Context, engineURL string) error {
	admin, err := connect(ctx, engineURL)
	if err != nil {
		return err
	}
	defer admin.Close()
	return pgx.BeginFunc(ctx, admin, func(tx pgx.Tx) error {
		_, err := install(ctx, tx, true)
		return err
	})
}

func connect(ctx context.Context, engineURL string) (*pgxpool.Pool, error) {
	pool, err := pgxpool.ParseConfig(engineURL)
	if err != nil {
		return nil, err
	}
	pool.MaxConns = 3 // a sync that waits for the DSP leaves some for the watch list and the feeds
	maps.Copy(pool.ConnConfig.RuntimeParams, map[string]string{
		"application_name":              "pgslrq catalog",
		"search_path":                   "pg_catalog, pg_temp",
		"client_encoding":               "UTF8",
		"standard_conforming_strings":   "on",
		"default_transaction_isolation": "read committed",
		"default_transaction_read_only": "off",
		"default_table_access_method":   "heap",
		"statement_timeout":             "0",
		"lock_timeout":                  "300ms", // give way before a deadlock costs a client its statement
	})
	return pgxpool.NewWithConfig(ctx, pool)
}

// install checks that the engine can be trusted with rows, and gives it the slrq schema.
func install(ctx context.Context, tx pgx.Tx, untested bool) (*installation, error) {
	var (
		in                 installation
		database, encoding string
		version            int
		superuser          bool
	)
	err := tx.QueryRow(ctx, `SELECT current_user, current_database(), current_setting('server_encoding'),
		current_setting('server_version_num')::integer / 10000, current_setting('is_superuser')::boolean`,
	).Scan(&in.role, &database, &encoding, &version, &superuser)
	switch {
	case err != nil:
		return nil, err
	case !superuser:
		return nil, fmt.Errorf("role %q must be a superuser, to make a foreign-data wrapper and event triggers", in.role)
	case encoding != "UTF8":
		return nil, fmt.Errorf("database %q is in %s, and must be in UTF8", database, encoding)
	}
	if err := checkVersion(version, untested); err != nil {
		return nil, err
	}
	if _, err := tx.Exec(ctx, "SET LOCAL lock_timeout = '1min'; SELECT pg_advisory_xact_lock("+CatalogLock+")"); err != nil {
		return nil, err
	}
	if err := upgrade(ctx, tx); err != nil {
		return nil, err
	}

	var unsafe []string
	err = tx.QueryRow(ctx, "SELECT id, secret, ARRAY(SELECT * FROM slrq.unsafe_settings()) FROM slrq.installation").Scan(&in.id, &in.secret, &unsafe)
	if err == nil && len(unsafe) > 0 {
		alter := "ALTER DATABASE " + pgx.Identifier{database}.Sanitize() + " SET "
		err = fmt.Errorf("its log or its statistics could quote rows; run: %s%s;", alter, strings.Join(unsafe, "; "+alter))
	}
	return &in, err
}

func checkVersion(major int, untested bool) error {
	switch {
	case major < oldestEngine:
		return fmt.Errorf("it is PostgreSQL %d, and must be %d or later", major, oldestEngine)
	case major > newestEngine && !untested:
		return fmt.Errorf("it is PostgreSQL %d, and only %d to %d have been tested; to go on all the same, give --allow-untested-engine", major, oldestEngine, newestEngine)
	}
	return nil
}

// upgrade brings the slrq schema from the version that it has, if any, to this one.
func upgrade(ctx context.Context, tx pgx.Tx) error {
	var ours bool
	version := 0
	err := tx.QueryRow(ctx, `SELECT rolsuper AND to_regclass('slrq.installation') IS NOT NULL
		FROM pg_namespace JOIN pg_roles r ON r.oid = nspowner WHERE nspname = 'slrq'`).Scan(&ours)
	switch {
	case errors.Is(err, pgx.ErrNoRows):
		err = nil
	case err == nil && !ours:
		err = errors.New(`it has a schema "slrq" that pgslrq did not make; rename that`)
	case err == nil:
		err = tx.QueryRow(ctx, "SELECT max(version) FROM slrq.installation").Scan(&version)
	}
	switch {
	case err != nil || version == schemaVersion:
		return err
	case version > schemaVersion:
		return fmt.Errorf("its slrq schema has version %d, and this pgslrq knows version %d", version, schemaVersion)
	}

	run := func(names ...string) error {
		for _, name := range names {
			script, _ := scripts.ReadFile("sql/" + name + ".sql") // it is embedded
			if _, err := tx.Exec(ctx, string(script)); err != nil {
				return fmt.Errorf("make the slrq schema (%s), which needs file_fdw from PostgreSQL's contrib: %w", name, err)
			}
		}
		return nil
	}
	// Restoring a dump of version 1 may have added a second row.
	secret := make([]byte, 32)
	rand.Read(secret)
	if err := run(map[int]string{0: "base", 1: "leave_v1"}[version]); err != nil {
		return err
	}
	if _, err := tx.Exec(ctx, "WITH old AS (DELETE FROM slrq.installation) INSERT INTO slrq.installation VALUES ($1, $2)", schemaVersion, secret); err != nil {
		return err
	}
	if err := run("objects", "session", "definition", "guard"); err != nil {
		return err
	}
	if version == 1 {
		if err := run("convert_v1"); err != nil {
			return err
		}
		if err := attachVersion1(ctx, tx); err != nil {
			return fmt.Errorf("migrate the stubs: %w", err)
		}
	}
	return run("hide")
}

// attachVersion1 gives each stub that has been converted the index that its range
// columns are short for, and its guard.
func attachVersion1(ctx context.Context, tx pgx.Tx) error {
	rows, _ := tx.Query(ctx, "SELECT relid::oid, table_id, meta, definition->>'schema', definition->>'name' FROM slrq.stubs JOIN pg_class c ON c.oid = relid")
	stubs, err := pgx.CollectRows(rows, pgx.RowToAddrOfStructByPos[stub])
	if err != nil {
		return err
	}
	for _, s := range stubs {
		t, err := schema.Parse([]byte(s.Meta))
		if err == nil {
			err = s.reshape(ctx, tx, nil, t, s.Meta)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", s.Name, err)
		}
	}
	_, err = tx.Exec(ctx, "DROP TABLE slrq.stubs")
	return err
}
