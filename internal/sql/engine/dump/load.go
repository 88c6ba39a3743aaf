package dump

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgslrq/pgslrq/internal/sql/engine"
)

// A load is one dump on its way into an engine.
type load struct {
	*cluster
	server    Server
	conn      *pgx.Conn
	pgRestore string
	// ours has the roles that the dump decides about.
	ours  map[string]bool
	notes []string
}

// Check fails if this machine could not load a dump into a server of the given version.
func Check(dir string, major int) error {
	c, err := readCluster(dir)
	if err == nil {
		_, err = c.restorer(major, "")
	}
	return err
}

func (c *cluster) restorer(major int, bin string) (string, error) {
	if major < c.Major {
		return "", fmt.Errorf("the engine was PostgreSQL %d, and cannot go back to %d", c.Major, major)
	}
	path, _, err := engine.ProgramFor("pg_restore", c.Dumper, bin)
	return path, err
}

// Load puts a dump into an engine whose database is empty. It calls install, which
// adds what encrypted tables need, just before it fills that database. It returns what the
// engine would not take, such as a setting that its version lacks.
func Load(ctx context.Context, dir string, server Server, install func(ctx context.Context, url string) error) (notes []string, err error) {
	l := &load{server: server, ours: map[string]bool{}}
	if l.cluster, err = readCluster(dir); err != nil {
		return nil, err
	}
	if l.conn, err = server.connect(ctx); err != nil {
		return nil, err
	}
	defer l.conn.Close(context.Background())
	if l.pgRestore, err = l.restorer(majorOf(l.conn), server.Bin); err != nil {
		return nil, err
	}
	if err := checkEmpty(ctx, l.conn); err != nil {
		return nil, err
	}
	if err := l.chooseDatabases(ctx, dir); err != nil {
		return nil, err
	}
	if err := pgx.BeginFunc(ctx, l.conn, func(tx pgx.Tx) error { return l.roles(ctx, tx) }); err != nil {
		return nil, fmt.Errorf("make the roles: %w", err)
	}
	if err := l.makeDatabases(ctx); err != nil {
		return nil, err
	}
	if err := install(ctx, server.URL); err != nil {
		return nil, err
	}
	for i, db := range l.Databases {
		if err := l.fill(ctx, db, archivePath(dir, i), i == 0); err != nil {
			return nil, err
		}
	}
	if l.Registry != nil {
		if _, err := l.conn.Exec(ctx, "SELECT slrq.import_registry($1)", l.Registry); err != nil {
			return nil, fmt.Errorf("link the encrypted tables to their rows: %w", err)
		}
	}
	if err := l.refreshViews(ctx); err != nil {
		return nil, err
	}
	// Settings come last, since they might have got in the way.
	if err := l.finish(ctx); err != nil {
		return nil, err
	}
	return l.notes, nil
}

// CheckEmpty fails if a server's database has anything that a load could overwrite.
// It returns the server's major version.
func CheckEmpty(ctx context.Context, server Server) (major int, _ error) {
	conn, err := server.connect(ctx)
	if err != nil {
		return 0, err
	}
	defer conn.Close(context.Background())
	return majorOf(conn), checkEmpty(ctx, conn)
}

func checkEmpty(ctx context.Context, conn *pgx.Conn) error {
	var name string
	err := conn.QueryRow(ctx, `SELECT c.oid::regclass::text FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
		WHERE nspname !~ '^(pg_|information_schema$|slrq$)'
		AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = c.tableoid AND objid = c.oid AND deptype = 'e') LIMIT 1`).Scan(&name)
	if errors.Is(err, pgx.ErrNoRows) {
		return nil
	}
	if err != nil {
		return err
	}
	return fmt.Errorf("the engine's database already holds %s: name an empty one", name)
}

// chooseDatabases gives the first the name that the server has for it.
func (l *load) chooseDatabases(ctx context.Context, dir string) error {
	if !l.server.Private {
		for i, db := range l.Databases[1:] {
			if db.Name != "postgres" && db.Name != "template1" {
				l.note("database %q was not loaded, since the engine is not private: pg_restore takes %s", db.Name, archivePath(dir, i+1))
			}
		}
		l.Databases, l.System = l.Databases[:1], nil
	}
	var collate string
	served := &l.Databases[0]
	err := l.conn.QueryRow(ctx, "SELECT datname, datcollate FROM pg_database WHERE datname = current_database()").Scan(&served.Name, &collate)
	if err == nil && !strings.Contains(served.Locale, "LC_COLLATE "+literal(collate)) {
		l.note("text now sorts by the collation %q; the database had %s", collate, served.Locale)
	}
	return err
}

func (l *load) note(format string, args ...any) {
	l.notes = append(l.notes, fmt.Sprintf(format, args...))
}

func (l *load) makeDatabases(ctx context.Context) error {
	present, err := names(ctx, l.conn, "SELECT datname FROM pg_database")
	if err != nil {
		return err
	}
	for _, db := range l.Databases {
		if !slices.Contains(present, db.Name) {
			if _, err := l.conn.Exec(ctx, "CREATE DATABASE "+ident(db.Name)+" TEMPLATE template0 "+db.Locale); err != nil {
				return fmt.Errorf("make database %q: %w", db.Name, err)
			}
		}
		if _, err := l.conn.Exec(ctx, "ALTER DATABASE "+ident(db.Name)+" OWNER TO "+ident(db.Owner)); err != nil {
			return err
		}
	}
	// An administrator who was dropped or renamed must not come back with the first password.
	if l.mirrors() && !l.ours[engine.AdminRole] {
		_, err = l.conn.Exec(ctx, "DROP ROLE "+engine.AdminRole)
	}
	return err
}

// mirrors reports whether one private engine is taking another's place.
func (l *load) mirrors() bool { return l.Private && l.server.Private }

func (l *load) fill(ctx context.Context, db database, archive string, served bool) (err error) {
	args := []string{"--exit-on-error", "--no-tablespaces"}
	if !l.server.Private { // a private engine is thrown away on failure, and may have too many tables to lock
		args = append(args, "--single-transaction")
	}
	var list io.Reader
	if served {
		if list, err = l.allButRefreshes(ctx, archive); err != nil {
			return err
		}
		args = append(args, "--use-list=/dev/stdin")
	}
	return l.server.run(ctx, db.Name, list, nil, l.pgRestore, append(args, "--", archive)...)
}

func (l *load) finish(ctx context.Context) error {
	var script []string
	optional := map[string]string{} // what to call each statement that may fail
	set := func(prefix string, s setting) {
		sql := prefix + " SET " + s.sql()
		script, optional[sql] = append(script, sql), prefix+" SET "+s.Name
	}
	for _, db := range l.Databases {
		name := "DATABASE " + ident(db.Name)
		script = append(script, "ALTER "+name+" "+db.Attributes, "COMMENT ON "+name+" IS "+literal(db.Comment),
			"REVOKE ALL ON "+name+" FROM PUBLIC, "+ident(db.Owner))
		for _, p := range db.Privileges {
			script = append(script, p.sql(name))
		}
		for _, s := range db.Settings {
			if s.Role == "" {
				set("ALTER "+name, s)
			} else {
				set("ALTER ROLE "+ident(s.Role)+" IN "+name, s)
			}
		}
	}
	for _, r := range l.Roles {
		for _, s := range r.Settings {
			if l.ours[r.Name] {
				set("ALTER ROLE "+ident(r.Name), s)
			}
		}
	}
	for _, p := range l.Parameters {
		if sql := p.sql("PARAMETER " + ident(p.On)); l.ours[p.Grantee] || l.mirrors() {
			script, optional[sql] = append(script, sql), sql
		}
	}
	for _, s := range l.System {
		set("ALTER SYSTEM", s)
	}
	for _, sql := range script {
		_, err := l.conn.Exec(ctx, sql)
		if refusal, ok := errors.AsType[*pgconn.PgError](err); ok && optional[sql] != "" && isRefusal(refusal) {
			l.note("%s was left out: %s", optional[sql], refusal.Message)
		} else if err != nil {
			return err
		}
	}
	return nil
}

// isRefusal tells an error of the statement from one of the server, such as a full disk.
func isRefusal(e *pgconn.PgError) bool {
	return slices.Contains([]string{"0A", "0L", "22", "42", "55"}, e.Code[:2])
}

func names(ctx context.Context, conn *pgx.Conn, sql string) ([]string, error) {
	rows, _ := conn.Query(ctx, sql)
	return pgx.CollectRows(rows, pgx.RowTo[string])
}
