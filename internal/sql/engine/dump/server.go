package dump

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// A Server is an engine.
type Server struct {
	// URL logs a superuser in to the database that the proxy serves.
	URL string
	// Private says that the engine is pgslrq's own. Another may have other uses, so
	// only that database is read or written, and no role that it has is changed.
	Private bool
	// Bin, if not empty, is the first place to look for pg_dump and pg_restore.
	Bin string
}

// session overrides what users may have set for a role or a database. The engine's
// bar on temporary files is for protected rows, which do not pass here, because
// slrq.maintenance makes encrypted tables look empty.
var session = []string{
	"statement_timeout=0", "lock_timeout=0", "idle_in_transaction_session_timeout=0", "idle_session_timeout=0",
	"default_transaction_read_only=off", "synchronous_commit=on", "temp_file_limit=-1",
	"standard_conforming_strings=on", "DateStyle=ISO", "search_path=pg_catalog", "slrq.maintenance=on",
}

func (s Server) connect(ctx context.Context) (*pgx.Conn, error) {
	cfg, err := pgx.ParseConfig(s.URL)
	if err != nil {
		return nil, fmt.Errorf("the engine's URL: %w", err)
	}
	for _, item := range session {
		name, value, _ := strings.Cut(item, "=")
		cfg.RuntimeParams[name] = value
	}
	cfg.RuntimeParams["client_encoding"] = "UTF8"
	conn, err := pgx.ConnectConfig(ctx, cfg)
	if err != nil {
		return nil, fmt.Errorf("the engine: %w", err)
	}
	if majorOf(conn) >= 17 {
		if _, err := conn.Exec(ctx, "SET transaction_timeout = 0"); err != nil {
			conn.Close(ctx)
			return nil, err
		}
	}
	return conn, nil
}

var leadingNumber = regexp.MustCompile(`^\d+`)

func majorOf(conn *pgx.Conn) int {
	major, _ := strconv.Atoi(leadingNumber.FindString(conn.PgConn().ParameterStatus("server_version")))
	return major
}

var passwordKeyword = regexp.MustCompile(`(^|\s)password\s*=\s*('(\\.|[^'\\])*'|\S*)`)

// target returns what libpq takes for a database of the server. It lacks the password,
// which ps would show. It has the given options in place of the URL's.
func (s Server) target(database, options string) (string, error) {
	if !strings.HasPrefix(s.URL, "postgres://") && !strings.HasPrefix(s.URL, "postgresql://") {
		quoted := strings.NewReplacer(`\`, `\\`, "'", `\'`).Replace(options)
		return passwordKeyword.ReplaceAllString(s.URL, "") + " options='" + quoted + "'", nil
	}
	u, err := url.Parse(s.URL)
	if err != nil {
		return "", fmt.Errorf("the engine's URL: %w", errors.Unwrap(err)) // the wrapper quotes the password
	}
	if u.User != nil {
		u.User = url.User(u.User.Username())
	}
	query := u.Query()
	query.Del("password")
	query.Set("options", options)
	if s.Private {
		query.Set("dbname", database)
	}
	u.RawQuery = strings.ReplaceAll(query.Encode(), "+", "%20")
	return u.String(), nil
}

// run runs pg_dump or pg_restore on a database, which counts only for a private engine.
func (s Server) run(ctx context.Context, database string, in io.Reader, out io.Writer, program string, args ...string) error {
	cfg, err := pgconn.ParseConfig(s.URL)
	if err != nil {
		return err
	}
	options := "-c " + strings.Join(session, " -c ")
	if !s.Private {
		options = cfg.RuntimeParams["options"] + " " + options
	}
	target, err := s.target(database, options)
	if err != nil {
		return err
	}
	cmd := exec.CommandContext(ctx, program, append([]string{"--no-password", "--dbname=" + target}, args...)...)
	// The user's PG variables are meant for other servers than a private one.
	cmd.Env = slices.DeleteFunc(os.Environ(), func(v string) bool { return s.Private && strings.HasPrefix(v, "PG") })
	cmd.Env = append(cmd.Env, "PGPASSWORD="+cfg.Password)
	var said bytes.Buffer
	cmd.Stdin, cmd.Stdout, cmd.Stderr = in, out, &said
	if err := cmd.Run(); ctx.Err() != nil {
		return ctx.Err()
	} else if err != nil {
		return fmt.Errorf("%s of database %q failed (%w): %.2000s", filepath.Base(program), database, err, &said)
	}
	return nil
}
