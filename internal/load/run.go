package load

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgconn/ctxwatch"

	"github.com/pgslrq/pgslrq/internal/load/value"
)

// ErrOutcomeUnknown says that a load failed while it was being committed.
var ErrOutcomeUnknown = errors.New("the commit was not confirmed, so either every row was loaded or none")

// cancelPatience is how long the server has to answer a request to stop. It is
// long because a commit that has begun runs to its end.
const cancelPatience = 10 * time.Minute

// Connect opens a session in which the server takes UTF-8, and is asked to stop
// when a context ends.
func Connect(ctx context.Context, dsn string) (*pgx.Conn, error) {
	config, err := pgx.ParseConfig(dsn)
	if err != nil {
		return nil, fmt.Errorf("--dsn: %w", err)
	}
	config.RuntimeParams["client_encoding"] = "UTF8"
	config.BuildContextWatcherHandler = func(conn *pgconn.PgConn) ctxwatch.Handler {
		return &pgconn.CancelRequestContextWatcherHandler{Conn: conn, DeadlineDelay: cancelPatience}
	}
	return pgx.ConnectConfig(ctx, config)
}

// Run loads every row, in one transaction. If ctx ends first, the error is
// ctx's, and the table is as it was.
func (p *Plan) Run(ctx context.Context, conn *pgx.Conn) error {
	watcher, err := p.watch(ctx, conn)
	if err != nil {
		return cmp.Or(ctx.Err(), err)
	}
	defer watcher.stop()
	tx, err := conn.Begin(ctx)
	if err != nil {
		return cmp.Or(ctx.Err(), err)
	}
	if err := p.write(ctx, conn, watcher); err != nil || ctx.Err() != nil {
		brief, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
		defer cancel()
		_ = tx.Rollback(brief) // a failure closes the connection, which rolls back too
		return fmt.Errorf("%w; nothing was loaded", cmp.Or(ctx.Err(), err))
	}
	err = tx.Commit(ctx)
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok && isDefinite(refusal) {
		return fmt.Errorf("%w; nothing was loaded", cmp.Or(ctx.Err(), explain(refusal)))
	} else if err != nil {
		return fmt.Errorf("%w: look at %s before you try again: %w", ErrOutcomeUnknown, p.table(), err)
	}
	return nil
}

// isDefinite reports whether an error at commit says that it did not happen: it
// is about the data, the statement, a conflict or a cancel, and not a lost link.
func isDefinite(e *pgconn.PgError) bool {
	return strings.HasPrefix(e.Code, "2") || strings.HasPrefix(e.Code, "42") || e.Code == "40001" || e.Code == "57014"
}

// write is the transaction's work.
func (p *Plan) write(ctx context.Context, conn *pgx.Conn, w *watcher) error {
	err := execute(ctx, conn, "setting how dates are read", p.settings()...)
	switch {
	case err != nil:
	case p.target == nil:
		if err = execute(ctx, conn, "creating "+p.table(), p.creation()...); err == nil {
			_, err = findEncrypted(ctx, conn, p.table())
		}
	case p.opts.Mode == Replace:
		err = execute(ctx, conn, "emptying "+p.table(), "TRUNCATE "+p.table())
	case p.opts.Mode == Upsert:
		return p.upsert(ctx, conn, w)
	}
	if err != nil {
		return err
	}
	return p.copyInto(ctx, conn, p.table(), w)
}

func execute(ctx context.Context, conn *pgx.Conn, doing string, statements ...string) error {
	for _, statement := range statements {
		_, err := conn.Exec(ctx, statement)
		if refusal, ok := errors.AsType[*pgconn.PgError](err); ok {
			return fmt.Errorf("%s: %w", doing, explain(refusal))
		} else if err != nil {
			return err
		}
	}
	return nil
}

// settings have the server follow the flags in the values that are left to it.
func (p *Plan) settings() (statements []string) {
	if p.opts.DateOrder != "" {
		statements = append(statements, "SET LOCAL DateStyle = "+literal("ISO, "+string(p.opts.DateOrder)))
	}
	if p.opts.TimeZone != nil && slices.ContainsFunc(p.columns, func(c *column) bool { return c.profile.foreign.any() || c.typ.family == otherFamily }) {
		statements = append(statements, "SET LOCAL TimeZone = "+literal(p.opts.TimeZone.String()))
	}
	return statements
}

// creation makes the table. Each column keeps a header that its name does not
// spell, so that a later file is matched by it.
func (p *Plan) creation() []string {
	statements := []string{fmt.Sprintf("CREATE TABLE %s (%s) %s", p.table(), strings.Join(p.elements(), ", "), p.using())}
	for _, c := range p.columns {
		if c.header != c.name && c.header != "" && checkText(c.header) == nil {
			statements = append(statements, fmt.Sprintf("COMMENT ON COLUMN %s.%s IS %s", p.table(), c.name, literal(headerComment+c.header)))
		}
	}
	return statements
}

// literal quotes text under either setting of standard_conforming_strings.
func literal(s string) string {
	return "E'" + strings.NewReplacer(`\`, `\\`, `'`, `''`).Replace(s) + "'"
}

// stage holds an upsert's rows on their way. It is encrypted as its target is.
const stage = "pg_temp.pgslrq_load"

// upsert copies the rows to the stage, and from there into the table.
func (p *Plan) upsert(ctx context.Context, conn *pgx.Conn, w *watcher) error {
	err := execute(ctx, conn, "staging the rows", fmt.Sprintf("CREATE TEMP TABLE %s (%s) USING %s",
		strings.TrimPrefix(stage, "pg_temp."), joinEach(p.columns, (*column).definition), accessMethod(p.target.oblivious)))
	if err != nil {
		return err
	}
	if err := p.copyInto(ctx, conn, stage, w); err != nil {
		return err
	}
	doing := "updating " + p.table()
	err = execute(ctx, conn, doing, "SAVEPOINT staged", p.upsertStatement(), "DROP TABLE "+stage)
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok && refusal.Code == "21000" && execute(ctx, conn, doing, "ROLLBACK TO staged") == nil {
		var key string
		query := fmt.Sprintf("SELECT concat_ws(', ', %s) FROM %s GROUP BY %[1]s HAVING count(*) > 1 LIMIT 1", joinNames(p.key), stage)
		if conn.QueryRow(ctx, query).Scan(&key) == nil {
			return fmt.Errorf("the file has more than one row whose key (%s) is %s", joinNames(p.key), value.Quote(key))
		}
	}
	return err
}

func (p *Plan) upsertStatement() string {
	action, overriding := "NOTHING", ""
	// An identity that is ALWAYS takes a file's value in a new row, as in COPY, and never changes.
	identity := func(c *column) bool { return p.target.columns[c.place].Identity }
	if slices.ContainsFunc(p.columns, identity) {
		overriding = " OVERRIDING SYSTEM VALUE"
	}
	if updated := filter(p.columns, func(c *column) bool { return !slices.Contains(p.key, c) && !identity(c) }); len(updated) > 0 {
		action = "UPDATE SET " + joinEach(updated, func(c *column) string { return c.sqlName() + " = excluded." + c.sqlName() })
	}
	return fmt.Sprintf("INSERT INTO %s AS old_row (%s)%s SELECT %[2]s FROM %[4]s ON CONFLICT (%s) DO %s",
		p.table(), joinNames(p.columns), overriding, stage, joinNames(p.key), action)
}

// explain adds the server's detail of a key, and its hint, which pgconn leaves
// out of an error's text.
func explain(e *pgconn.PgError) (err error) {
	if err = e; e.Code == "23505" && e.Detail != "" {
		err = fmt.Errorf("%w: %s", err, strings.TrimSuffix(strings.Map(printable, e.Detail), "."))
	}
	if e.Hint != "" {
		err = fmt.Errorf("%w: %s", err, strings.TrimSuffix(e.Hint, "."))
	}
	return err
}

func printable(r rune) rune {
	if unicode.IsControl(r) {
		return ' '
	}
	return r
}
