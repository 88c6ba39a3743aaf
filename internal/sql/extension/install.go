package extension

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"time"

	"github.com/jackc/pgx/v5"
)

// installLock is an advisory lock that keeps two proxies from writing one file.
const installLock = 1936486010

// Connect opens a superuser's connection that no setting of the engine's can disturb.
func Connect(ctx context.Context, config *pgx.ConnConfig, application string) (*pgx.Conn, error) {
	config = config.Copy()
	maps.Copy(config.RuntimeParams, map[string]string{
		"application_name":                    application,
		"search_path":                         "pg_catalog, pg_temp",
		"client_encoding":                     "UTF8",
		"standard_conforming_strings":         "on",
		"default_transaction_isolation":       "read committed",
		"default_transaction_read_only":       "off",
		"statement_timeout":                   "0",
		"lock_timeout":                        "0",
		"idle_session_timeout":                "0",
		"idle_in_transaction_session_timeout": "0",
	})
	conn, err := pgx.ConnectConfig(ctx, config)
	if err != nil {
		return nil, err
	}
	if conn.PgConn().ParameterStatus("is_superuser") != "on" {
		conn.Close(ctx)
		return nil, fmt.Errorf("role %q must be a superuser, to load the extension", config.User)
	}
	return conn, nil
}

// Install makes sure that an engine can load this version of the library, and returns
// the library's path as the engine sees it.
//
// It prefers the file that the command install-extension has put among PostgreSQL's
// libraries. Otherwise it has the engine write a copy to its data directory. That needs
// no access to the engine's folders, and the engine needs none to ours.
func Install(ctx context.Context, engineURL string) (library string, _ error) {
	config, err := pgx.ParseConfig(engineURL)
	if err != nil {
		return "", fmt.Errorf("the engine's URL: %w", err)
	}
	conn, err := Connect(ctx, config, "pgslrq install")
	if err != nil {
		return "", err
	}
	defer conn.Close(ctx)
	in := installer{conn: conn}
	err = in.describe(ctx)
	if err != nil {
		return "", err
	}
	return in.install(ctx)
}

// An installer puts the library in one database's engine.
type installer struct {
	conn     *pgx.Conn
	target   Target
	database uint32
}

func (in *installer) describe(ctx context.Context) error {
	t := &in.target
	err := in.conn.QueryRow(ctx, `
		SELECT current_setting('server_version_num')::integer / 10000,
			folders->>'BINDIR', folders->>'PKGLIBDIR', folders->>'INCLUDEDIR', folders->>'INCLUDEDIR-SERVER',
			(SELECT oid FROM pg_database WHERE datname = current_database())
		FROM (SELECT json_object_agg(name, setting) FROM pg_config()) config (folders)`,
	).Scan(&t.Major, &t.BinDir, &t.LibDir, &t.IncludeDir, &t.ServerIncludeDir, &in.database)
	if err == nil && t.Major < oldestEngine {
		return fmt.Errorf("it is PostgreSQL %d, and must be %d or later", t.Major, oldestEngine)
	}
	return err
}

// oldestEngine is the first major version that the sources compile for.
const oldestEngine = 15

func (in *installer) install(ctx context.Context) (string, error) {
	name := fileName(in.target.Major)
	var installed bool
	err := in.conn.QueryRow(ctx, "SELECT size IS NOT NULL FROM pg_stat_file($1, true)", filepath.Join(in.target.LibDir, name)).Scan(&installed)
	if err != nil {
		return "", err
	}
	if installed {
		library := "$libdir/" + name
		return library, in.load(ctx, library)
	}

	// Each database has its own copy, because an advisory lock holds in one database alone.
	library := fmt.Sprintf("./pgslrq-%d-%s.so", in.database, version())
	_, err = in.conn.Exec(ctx, "SELECT pg_advisory_lock($1)", installLock)
	if err != nil {
		return "", err
	}
	whole, err := in.isWhole(ctx, library)
	if err != nil {
		return "", err
	}
	if whole && in.load(ctx, library) == nil {
		return library, nil
	}
	if !in.sharesPrograms(ctx) {
		return "", fmt.Errorf("it lacks this version of the extension, and runs on another machine: %s", in.advice())
	}
	content := prebuilt(in.target.Major)
	if content != nil && in.place(ctx, library, content) == nil {
		return library, nil
	}
	content, err = Build(ctx, in.target)
	if err != nil {
		return "", fmt.Errorf("build the extension: %w; or else %s", err, in.advice())
	}
	err = in.place(ctx, library, content)
	if err != nil {
		return "", fmt.Errorf("%w; if its data directory is mounted noexec, %s", err, in.advice())
	}
	return library, nil
}

func (in *installer) advice() string {
	return "run this as root on the engine's machine, with the same version of pgslrq: pgslrq install-extension --pg-bin " + in.target.BinDir
}

// sharesPrograms reports whether this machine has the very server that the engine runs,
// so that a library built here fits it.
func (in *installer) sharesPrograms(ctx context.Context) bool {
	server := filepath.Join(in.target.BinDir, "postgres")
	ours, err := os.Stat(server)
	if err != nil {
		return false
	}
	var size int64
	var modified time.Time
	err = in.conn.QueryRow(ctx, "SELECT size, modification FROM pg_stat_file($1)", server).Scan(&size, &modified)
	return err == nil && size == ours.Size() && modified.Unix() == ours.ModTime().Unix()
}

// checksumFile is written after the library. Loading half a library could crash the engine.
func checksumFile(library string) string { return library + ".sha256" }

func (in *installer) isWhole(ctx context.Context, library string) (whole bool, _ error) {
	const anySize = 1 << 28
	err := in.conn.QueryRow(ctx, `SELECT COALESCE(sha256(pg_read_binary_file($1, 0, $3, true)) = pg_read_binary_file($2, 0, 32, true), false)`,
		library, checksumFile(library), anySize).Scan(&whole)
	return whole, err
}

// place writes a library that no backend has been able to load, and loads it.
func (in *installer) place(ctx context.Context, library string, content []byte) error {
	sum := sha256.Sum256(content)
	err := in.writeFile(ctx, library, content)
	if err == nil {
		err = in.writeFile(ctx, checksumFile(library), sum[:])
	}
	if err != nil {
		return fmt.Errorf("copy the extension to its data directory: %w", err)
	}
	return in.load(ctx, library)
}

// writeFile goes through a large object, which is rolled back.
func (in *installer) writeFile(ctx context.Context, path string, content []byte) error {
	tx, err := in.conn.Begin(ctx)
	if err != nil {
		return err
	}
	var object uint32
	err = tx.QueryRow(ctx, "SELECT lo_from_bytea(0, $1)", content).Scan(&object)
	if err == nil {
		_, err = tx.Exec(ctx, "SELECT lo_export($1, $2)", object, path)
	}
	return errors.Join(err, tx.Rollback(ctx))
}

// load tries a library, whose name has no character that needs quoting.
func (in *installer) load(ctx context.Context, library string) error {
	_, err := in.conn.Exec(ctx, "LOAD '"+library+"'")
	if err != nil {
		return fmt.Errorf("load the extension: %w", err)
	}
	return nil
}
