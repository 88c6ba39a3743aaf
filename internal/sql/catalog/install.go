package catalog

import (
	"context"
	"embed"
	"errors"
	"fmt"
	"maps"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgslrq/pgslrq/internal/sql/extension"
	"github.com/pgslrq/pgslrq/internal/sql/lex"
)

//go:embed sql
var scripts embed.FS

const (
	schemaVersion = 3

	// The major versions of PostgreSQL that the tests run on.
	oldestEngine, newestEngine = 15, 18

	// Lock is an advisory lock in the engine. A session shares it while it commits,
	// first at the DSP and then in the engine. Whoever holds it alone sees the two
	// agree, unless a commit was cut short.
	Lock = "1936486001" // "slrq"
)

// migrations lists the scripts that bring each older version of the slrq schema, or
// none, to this one.
var migrations = map[int][]string{
	0: {"base", "objects", "definition", "methods"},
	1: {"leave_v1", "objects", "definition", "methods", "convert_v1"},
	2: {"leave_v2", "objects", "definition", "convert_v2"},
}

// An installation is one engine's slrq schema.
type installation struct {
	id        string
	formerIDs []string // of the engines that this one was restored or upgraded from
	role      string   // the proxy's
	database  string
	filled    bool // the engine has had the DSP's tables at least once
}

// Install gives an engine the extension and the slrq schema, or brings older ones up to
// date. It prepares an engine for a dump or a load, while no proxy runs.
func Install(ctx context.Context, engineURL string) error {
	library, err := extension.Install(ctx, engineURL)
	if err != nil {
		return err
	}
	admin, err := connect(ctx, engineURL)
	if err != nil {
		return err
	}
	defer admin.Close()
	return pgx.BeginFunc(ctx, admin, func(tx pgx.Tx) error {
		_, err := install(ctx, tx, library, true)
		return err
	})
}

func connect(ctx context.Context, engineURL string) (*pgxpool.Pool, error) {
	pool, err := pgxpool.ParseConfig(engineURL)
	if err != nil {
		return nil, err
	}
	pool.MaxConns = 3 // a sync that waits for the DSP leaves some for the other requests
	maps.Copy(pool.ConnConfig.RuntimeParams, map[string]string{
		"application_name":                    "pgslrq catalog",
		"slrq.maintenance":                    "on",
		"search_path":                         "pg_catalog, pg_temp",
		"client_encoding":                     "UTF8",
		"standard_conforming_strings":         "on",
		"array_nulls":                         "on",
		"lc_monetary":                         "C",
		"default_transaction_isolation":       "read committed",
		"default_transaction_read_only":       "off",
		"default_table_access_method":         "heap",
		"statement_timeout":                   "0",
		"idle_in_transaction_session_timeout": "0",
		"lock_timeout":                        "300ms", // give way before a deadlock costs a client its statement
	})
	return pgxpool.NewWithConfig(ctx, pool)
}

// install checks that the engine can be trusted with rows, and gives it the slrq schema.
func install(ctx context.Context, tx pgx.Tx, library string, untested bool) (*installation, error) {
	var (
		in        installation
		encoding  string
		version   int
		superuser bool
	)
	err := tx.QueryRow(ctx, `SELECT current_user, current_database(), current_setting('server_encoding'),
		current_setting('server_version_num')::integer / 10000, current_setting('is_superuser')::boolean`,
	).Scan(&in.role, &in.database, &encoding, &version, &superuser)
	switch {
	case err != nil:
		return nil, err
	case !superuser:
		return nil, fmt.Errorf("role %q must be a superuser, to make a table access method", in.role)
	case encoding != "UTF8":
		return nil, fmt.Errorf("database %q is in %s, and must be in UTF8", in.database, encoding)
	}
	if err := checkVersion(version, untested); err != nil {
		return nil, err
	}
	if _, err := tx.Exec(ctx, "SET LOCAL lock_timeout = '1min'; SELECT pg_advisory_xact_lock("+Lock+")"); err != nil {
		return nil, err
	}
	if err := migrate(ctx, tx, library); err != nil {
		return nil, err
	}

	var unsafe []string
	err = tx.QueryRow(ctx, "SELECT id, former_ids, filled, ARRAY(SELECT * FROM slrq.unsafe_settings()) FROM slrq.installation").
		Scan(&in.id, &in.formerIDs, &in.filled, &unsafe)
	if err == nil && len(unsafe) > 0 {
		alter := "ALTER DATABASE " + lex.QuoteIdent(in.database) + " SET "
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

// installedVersion returns the version of the slrq schema, or 0 if there is none.
func installedVersion(ctx context.Context, tx pgx.Tx) (version int, _ error) {
	var ours bool
	err := tx.QueryRow(ctx, `SELECT rolsuper AND to_regclass('slrq.installation') IS NOT NULL
		FROM pg_namespace JOIN pg_roles r ON r.oid = nspowner WHERE nspname = 'slrq'`).Scan(&ours)
	switch {
	case errors.Is(err, pgx.ErrNoRows):
		return 0, nil
	case err != nil:
		return 0, err
	case !ours:
		return 0, errors.New(`it has a schema "slrq" that pgslrq did not make; rename that`)
	}
	// Restoring a dump of version 1 may have added a second row.
	err = tx.QueryRow(ctx, "SELECT max(version) FROM slrq.installation").Scan(&version)
	return version, err
}

// migrate brings the slrq schema from the version that it has, if any, to this one.
func migrate(ctx context.Context, tx pgx.Tx, library string) error {
	version, err := installedVersion(ctx, tx)
	switch {
	case err != nil:
		return err
	case version == schemaVersion:
		// Each build of the library has a path of its own.
		_, err := tx.Exec(ctx, `UPDATE pg_proc SET probin = $1
			WHERE pronamespace = 'slrq'::regnamespace AND starts_with(prosrc, 'slrq_') AND probin <> $1`, library)
		return err
	case migrations[version] == nil:
		return fmt.Errorf("its slrq schema has version %d, and this pgslrq knows version %d", version, schemaVersion)
	}

	if err := runScripts(ctx, tx, library, migrations[version]...); err != nil {
		return err
	}
	if err := runScripts(ctx, tx, library, "backup", "transport", "utility", "hide"); err != nil {
		return err
	}
	if version == 1 {
		return addRangeIndexes(ctx, tx)
	}
	return nil
}

func runScripts(ctx context.Context, tx pgx.Tx, library string, names ...string) error {
	for _, name := range names {
		script, err := scripts.ReadFile("sql/" + name + ".sql")
		if err == nil {
			_, err = tx.Exec(ctx, strings.ReplaceAll(string(script), "'MODULE_PATHNAME'", lex.QuoteLiteral(library)))
		}
		if err != nil {
			return fmt.Errorf("make the slrq schema (%s): %w", name, err)
		}
	}
	return nil
}

// addRangeIndexes gives each table of version 1 the index that its range columns are short for.
func addRangeIndexes(ctx context.Context, tx pgx.Tx) error {
	relations, err := listRelations(ctx, tx)
	if err != nil {
		return err
	}
	for _, r := range relations {
		if r.ID == "" {
			continue
		}
		var meta []byte
		if err := tx.QueryRow(ctx, "SELECT meta FROM slrq.registry WHERE relid = $1", r.OID).Scan(&meta); err != nil {
			return err
		}
		stored, err := parseStored(r.ID, meta)
		if err == nil {
			err = r.reshape(ctx, tx, stored)
		}
		if err != nil {
			return fmt.Errorf("migrate table %s: %w", r.label(), err)
		}
	}
	return nil
}
