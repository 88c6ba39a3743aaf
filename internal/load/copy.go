package load

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgslrq/pgslrq/internal/load/source"
)

// ErrOutcomeUnknown says that a load failed while it was being committed.
var ErrOutcomeUnknown = errors.New("the commit was not confirmed, so either every row was loaded or none")

// Connect opens a session in which the server takes UTF-8.
func Connect(ctx context.Context, dsn string) (*pgx.Conn, error) {
	config, err := pgx.ParseConfig(dsn)
	if err != nil {
		return nil, fmt.Errorf("--dsn: %w", err)
	}
	config.RuntimeParams["client_encoding"] = "UTF8"
	return pgx.ConnectConfig(ctx, config)
}

// Check converts every value as Run would, and sends nothing.
func (p *Plan) Check(ctx context.Context) error { return p.writeCopy(ctx, Checking, io.Discard) }

// Run creates the table, unless it appends, and loads every row, in one transaction.
func (p *Plan) Run(ctx context.Context, conn *pgx.Conn) error {
	tx, err := conn.Begin(ctx)
	if err != nil {
		return err
	}
	if err := p.send(ctx, conn); err != nil {
		_ = tx.Rollback(ctx) // a failure closes the connection, which rolls back too
		return fmt.Errorf("%w; nothing was loaded", err)
	}
	err = tx.Commit(ctx)
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok && isDefinite(refusal) {
		return fmt.Errorf("%w; nothing was loaded", explain(refusal))
	} else if err != nil {
		return fmt.Errorf("%w: look at %s before you try again: %w", ErrOutcomeUnknown, p.table(), err)
	}
	return nil
}

// isDefinite reports whether an error at commit says that it did not happen:
// it is about the data, the statement or a conflict, and not a lost link.
func isDefinite(e *pgconn.PgError) bool {
	return strings.HasPrefix(e.Code, "2") || strings.HasPrefix(e.Code, "42") || e.Code == "40001"
}

func (p *Plan) send(ctx context.Context, conn *pgx.Conn) error {
	if !p.opts.Append {
		_, err := conn.Exec(ctx, p.createStatement())
		if refusal, ok := errors.AsType[*pgconn.PgError](err); ok {
			return fmt.Errorf("creating %s: %w", p.table(), explain(refusal))
		} else if err != nil {
			return err
		}
	}

	r, w := io.Pipe()
	written := make(chan error, 1)
	go func() {
		err := p.writeCopy(ctx, Sending, w)
		if err == nil {
			p.opts.Progress(Encrypting, 0)
			w.Close()
		} else {
			// The server is told this text and may log it, so it names no value.
			w.CloseWithError(errors.New("the file could not be read"))
		}
		written <- err
	}()
	tag, err := conn.PgConn().CopyFrom(ctx, r, fmt.Sprintf("COPY %s (%s) FROM STDIN", p.table(), joinNames(p.columns)))
	r.Close()
	if err := <-written; err != nil && !errors.Is(err, io.ErrClosedPipe) {
		return err
	}
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok {
		return p.locate(ctx, refusal)
	} else if err == nil && tag.RowsAffected() != p.rows {
		return fmt.Errorf("the server took %d rows of %d", tag.RowsAffected(), p.rows)
	}
	return err
}

var copyEscapes = strings.NewReplacer(`\`, `\\`, "\t", `\t`, "\n", `\n`, "\r", `\r`)

// writeCopy is the second pass: it writes the rows in COPY's text format.
func (p *Plan) writeCopy(ctx context.Context, stage Stage, to io.Writer) error {
	w := bufio.NewWriterSize(to, 64<<10)
	err := p.scan(ctx, stage, func(r source.Row) error {
		// A bufio.Writer keeps its first error, so the row's last write reports it.
		for i, c := range p.columns {
			if i > 0 {
				_ = w.WriteByte('\t')
			}
			switch text, null, err := p.convert(c, r.Cells[c.index]); {
			case err != nil:
				return c.badValue(r.Line, r.Cells[c.index].Text, err)
			case null:
				_, _ = w.WriteString(`\N`)
			default:
				_, _ = copyEscapes.WriteString(w, text)
			}
		}
		return w.WriteByte('\n')
	})
	if err != nil {
		return err
	}
	return w.Flush()
}

var copyContext = regexp.MustCompile(`(?m)^COPY .*?, line (\d+)(?:, column (.*?)(?::|$))?`)

// locate restates an error about a line of the COPY by the file's own line.
func (p *Plan) locate(ctx context.Context, refusal *pgconn.PgError) error {
	match := copyContext.FindStringSubmatch(refusal.Where)
	if match == nil {
		return explain(refusal)
	}
	left, _ := strconv.Atoi(match[1])
	var place string
	// The scan ends early at the row, and any other error leaves place empty.
	_ = p.scan(ctx, Checking, func(r source.Row) error {
		if left--; left > 0 {
			return nil
		}
		place = fmt.Sprintf("line %d: ", r.Line)
		for _, c := range p.columns {
			if c.name == match[2] || c.name == refusal.ColumnName {
				place = c.at(r.Line) + ": "
			}
		}
		return io.EOF
	})
	return fmt.Errorf("%s%w", place, explain(refusal))
}

// explain adds the server's hint, which pgconn leaves out of an error's text.
func explain(e *pgconn.PgError) error {
	if e.Hint == "" {
		return e
	}
	return fmt.Errorf("%w: %s", e, strings.TrimSuffix(e.Hint, "."))
}
