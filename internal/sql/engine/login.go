package engine

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
)

const defaultPort = 5432

// A door is the way in to a running server.
type door struct {
	socketDir string
	port      int
	passwords Passwords
}

// URL returns the proxy's own connection URL: a superuser, on the unix socket.
// It holds a password, and is good until Close.
func (d *door) URL() string { return d.socketURL(ProxyRole, d.passwords.Proxy) }

func (d *door) socketURL(role, password string) string {
	query := url.Values{
		"host": {d.socketDir}, "port": {strconv.Itoa(d.port)},
		// The user's PG variables are meant for other servers.
		"sslmode": {"disable"}, "channel_binding": {"disable"}, "target_session_attrs": {"any"}, "options": {""},
	}
	return connectionURL(role, password, "", query)
}

// AdminURL returns the administrator's connection URL through a proxy that
// listens at addr, with the password that was generated on first use.
func (d *door) AdminURL(addr string) string {
	return connectionURL(AdminRole, d.passwords.Admin, addr, nil)
}

// Passwords returns those that were generated on first use.
func (d *door) Passwords() Passwords { return d.passwords }

func connectionURL(role, password, addr string, query url.Values) string {
	u := url.URL{Scheme: "postgres", User: url.UserPassword(role, password), Host: addr, Path: "/" + Database, RawQuery: query.Encode()}
	return u.String()
}

// tryLogin reports whether a role gets in, and is a superuser.
func (d *door) tryLogin(ctx context.Context, role, password string) (in, superuser bool, _ error) {
	conn, err := pgconn.Connect(ctx, d.socketURL(role, password))
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok && (strings.HasPrefix(refusal.Code, "28") || refusal.Code == "42501") {
		return false, false, nil
	}
	if err != nil {
		return false, false, err
	}
	return true, conn.ParameterStatus("is_superuser") == "on", conn.Close(ctx)
}

// AdminURLWorks reports whether the administrator still logs in with that password.
func (d *door) AdminURLWorks(ctx context.Context) (bool, error) {
	in, _, err := d.tryLogin(ctx, AdminRole, d.passwords.Admin)
	return in, err
}

// superuserSQL makes a role a superuser that logs in with a password, whatever has
// become of it. It is one line, and the passwords are base32, which needs no escaping.
func superuserSQL(role, password string) string {
	return fmt.Sprintf("DO $$BEGIN IF to_regrole('%[1]s') IS NULL THEN CREATE ROLE %[1]s; END IF; END$$; "+
		"ALTER ROLE %[1]s SUPERUSER LOGIN PASSWORD '%[2]s' VALID UNTIL 'infinity'; ALTER ROLE %[1]s RESET role;\n", role, password)
}

// ResetAdmin gives the administrator back the password that was generated on first use.
func (d *door) ResetAdmin(ctx context.Context) error {
	conn, err := pgconn.Connect(ctx, d.URL())
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	return conn.Exec(ctx, superuserSQL(AdminRole, d.passwords.Admin)).Close()
}

// launchUsable starts the server. If the proxy's role has been locked out, as by
// restoring another engine's roles, it mends that with no session running.
func (e *Engine) launchUsable(ctx context.Context) (*process, error) {
	server, err := e.launch(ctx)
	if err != nil {
		return nil, err
	}
	_, superuser, err := e.tryLogin(ctx, ProxyRole, e.passwords.Proxy)
	if superuser {
		return server, nil
	}
	server.shutDown()
	if err != nil {
		return nil, err
	}
	e.cfg.Logger.Warn("the proxy's role in the engine had been changed; changing it back", "role", ProxyRole)
	claim, err := e.folder.claimHome(ctx)
	if err != nil {
		return nil, err
	}
	err = e.runAlone(ctx, claim, dataName, Database, superuserSQL(ProxyRole, e.passwords.Proxy))
	if claim.Close(); err != nil {
		return nil, err
	}
	return e.launch(ctx)
}

// A Guest reaches an engine that another process runs.
type Guest struct {
	door
	alias *alias
}

// Visit finds the way to the engine in a folder. It does not check that one is running.
func Visit(dir string) (*Guest, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	g, home := &Guest{door: door{port: defaultPort}}, filepath.Join(dir, homeName)
	if g.passwords, err = readPasswords(filepath.Join(dir, passwordsName)); err != nil {
		return nil, err
	}
	if g.alias, err = newAlias(home); err != nil {
		return nil, err
	}
	g.socketDir = socketDir(home, g.alias)
	return g, nil
}

// Close leaves the engine running.
func (g *Guest) Close() { g.alias.close() }
