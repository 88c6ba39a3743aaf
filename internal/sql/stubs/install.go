package proxy

import (
	"context"
	"crypto/rand"
	_ "embed"
	"errors"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"
)

//go:embed schema.sql
var schemaSQL string

const (
	schemaVersion    = 1
	minEngineVersion = 150000

	// catalogLock is an advisory lock in the engine. A session shares it while
	// it commits DDL, first at the DSP and then in the engine. Whoever holds it
	// alone sees the two agree, unless a commit was cut short.
	catalogLock = "1936486001" // "slrq"
)

// install checks that the engine can be trusted with rows, and gives it the
// slrq schema on first use. It returns the secret behind slrq.register.
func install(ctx context.Context, tx pgx.Tx) (secret []byte, err error) {
	var (
		role, database, encoding string
		version                  int
		superuser                bool
	)
	err = tx.QueryRow(ctx, `SELECT current_user, current_database(), current_setting('server_encoding'),
		current_setting('server_version_num')::integer, current_setting('is_superuser')::boolean`,
	).Scan(&role, &database, &encoding, &version, &superuser)
	switch {
	case err != nil:
		return nil, err
	case version < minEngineVersion:
		return nil, fmt.Errorf("it is PostgreSQL %d, and must be %d or later", version/10000, minEngineVersion/10000)
	case !superuser:
		return nil, fmt.Errorf("role %q must be a superuser, to make a foreign-data wrapper and event triggers", role)
	case encoding != "UTF8":
		return nil, fmt.Errorf("database %q is in %s, and must be in UTF8", database, encoding)
	}

	if _, err := tx.Exec(ctx, "SET LOCAL lock_timeout = '1min'; SELECT pg_advisory_xact_lock("+catalogLock+")"); err != nil {
		return nil, err
	}
	var ours bool
	err = tx.QueryRow(ctx, `SELECT rolsuper AND to_regclass('slrq.installation') IS NOT NULL
		FROM pg_namespace JOIN pg_roles r ON r.oid = nspowner WHERE nspname = 'slrq'`).Scan(&ours)
	switch {
	case errors.Is(err, pgx.ErrNoRows):
		err = createSchema(ctx, tx)
	case err == nil && !ours:
		err = errors.New(`it has a schema "slrq" that pgslrq did not make; rename that`)
	}
	if err != nil {
		return nil, err
	}
	if err := tx.QueryRow(ctx, "SELECT version, secret FROM slrq.installation").Scan(&version, &secret); err != nil {
		return nil, err
	}
	if version != schemaVersion {
		return nil, fmt.Errorf("its slrq schema has version %d, and this pgslrq knows version %d", version, schemaVersion)
	}

	var unsafe []string
	if err := tx.QueryRow(ctx, "SELECT ARRAY(SELECT * FROM slrq.unsafe_settings())").Scan(&unsafe); err != nil {
		return nil, err
	}
	if len(unsafe) > 0 {
		alter := "ALTER DATABASE " + pgx.Identifier{database}.Sanitize() + " SET "
		return nil, fmt.Errorf("its log could quote rows; run: %s%s;", alter, strings.Join(unsafe, "; "+alter))
	}
	return secret, nil
}

func createSchema(ctx context.Context, tx pgx.Tx) error {
	if _, err := tx.Exec(ctx, schemaSQL); err != nil {
		return fmt.Errorf("make the slrq schema, which needs file_fdw from PostgreSQL's contrib: %w", err)
	}
	secret := make([]byte, 32)
	rand.Read(secret)
	_, err := tx.Exec(ctx, "INSERT INTO slrq.installation VALUES ($1, $2)", schemaVersion, secret)
	return err
}
