package load

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgslrq/pgslrq/internal/load/source"
)

// Check converts every value as Run would, and sends nothing.
func (p *Plan) Check(ctx context.Context) error { return p.writeCopy(ctx, Checking, io.Discard) }

// copyInto sends the rows, and has the watcher report what the proxy does next.
func (p *Plan) copyInto(ctx context.Context, conn *pgx.Conn, table string, watcher *watcher) error {
	r, w := io.Pipe()
	written := make(chan error, 1)
	go func() {
		err := p.writeCopy(ctx, Sending, w)
		if err == nil {
			watcher.start()
			w.Close()
		} else {
			// The server is told this text and may log it, so it names no value.
			w.CloseWithError(errors.New("the file could not be read"))
		}
		written <- err
	}()
	tag, err := conn.PgConn().CopyFrom(ctx, r, fmt.Sprintf("COPY %s (%s) FROM STDIN", table, joinNames(p.columns)))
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
			case null && slices.Contains(p.key, c):
				return fmt.Errorf("%s: the key has no value: mend it, or give --skip-lines %d", c.at(r.Line), r.Line)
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
