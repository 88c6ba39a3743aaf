package write

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/link"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/splice"
	"github.com/pgslrq/pgslrq/internal/sql/statement"
	"github.com/pgslrq/pgslrq/internal/sql/stubs"
	"github.com/pgslrq/pgslrq/internal/sql/wire"
)

// copyByFeed has a foreign table for its funnel. The client's data goes to that through
// the feed, as it is, and a SELECT on it gives the finished rows.
func (w *Writer) copyByFeed(ctx context.Context, c *statement.Copy, columns []string) error {
	r := w.runner
	if err := r.Stubs.SetFunnel(w.target.OID, &stubs.Funnel{Columns: columns, Options: c.Plain}); err != nil {
		return err
	}
	values := make([]string, len(w.target.Table.Columns))
	for i, column := range w.target.Table.Columns {
		if values[i] = splice.Default(column); slices.Contains(columns, column.Name) {
			values[i] = funnelName + "." + lex.QuoteIdent(column.Name)
		}
	}

	reply := &link.Reply{OnNotice: r.Engine.Client().Write, OnRow: func(row []byte) error {
		made, err := wire.SplitRow(row)
		if err != nil {
			return err
		}
		return w.InsertRecord(ctx, made[0], made[1])
	}}
	in, began := &inflow{reply: reply, rows: w.Rows, lines: c.Lines(), ended: make(chan error, 1)}, false
	defer close(in.ended)
	reply.OnCopyIn = func() func(wire.Message) {
		began = true
		var format uint16 = pgproto3.TextFormat
		if c.Binary {
			format = pgproto3.BinaryFormat
		}
		r.Engine.Client().Send(&pgproto3.CopyInResponse{OverallFormat: byte(format), ColumnFormatCodes: slices.Repeat([]uint16{format}, len(columns))})
		_ = r.Engine.Client().Flush() // the next read tells of a client that has gone
		return in.take
	}
	// The engine asks for the data only once it has accepted the options.
	r.Supplier.Funnel.Store(new(func(out io.Writer) error {
		in.out = bufio.NewWriterSize(out, wire.BufferSize)
		r.Engine.Link.StartCopy(reply)
		return <-in.ended
	}))
	defer r.Supplier.Funnel.Store(nil)

	// Queue has the portal closed at once, which frees a write of what follows an end marker.
	r.Engine.Queue(reply, link.Call{SQL: splice.Refill(w.target, values, funnel), Results: wire.AllBinary})
	err := r.Engine.Await(reply)
	switch {
	case pgerr.IsFatal(err):
		return err
	case in.abandoned != nil:
		return in.abandoned
	case err == nil:
		return r.Stubs.SetFunnel(w.target.OID, nil)
	}
	e := pgerr.From(err)
	if began && copyContext(e.Where) == "" { // the row was read, and refused later
		e.Where = strings.TrimLeft(fmt.Sprintf("%s\nCOPY %s, line %d", e.Where, funnelName, in.lines.Of(w.Rows()+1)), "\n")
	}
	return e
}

// An inflow takes the client's data to the feed.
type inflow struct {
	reply     *link.Reply
	rows      func() int64 // that have come back
	lines     *statement.Lines
	out       *bufio.Writer
	ended     chan error
	abandoned error // the client gave up
}

func (in *inflow) take(m wire.Message) {
	switch m.Kind {
	case wire.CopyData:
		in.lines.Add(m.Body, in.rows())
		_, _ = in.out.Write(m.Body) // Flush reports it; the engine reads nothing after an end marker
	case wire.CopyDone:
		in.ended <- in.out.Flush()
	default:
		// The engine is left to finish on what it has. What it makes of that is dropped.
		if !in.reply.Failed() {
			in.abandoned = pgerr.New(pgerr.Canceled, "COPY from stdin failed: %s", bytes.ToValidUTF8(bytes.TrimRight(m.Body, "\x00"), nil))
		}
		in.ended <- nil
	}
}
