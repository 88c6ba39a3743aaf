package answer

import (
	"bytes"
	"context"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/link"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/statement"
	"github.com/pgslrq/pgslrq/internal/sql/wire"
	"github.com/pgslrq/pgslrq/internal/sql/write"
)

// binaryTrailer ends COPY's binary format.
var binaryTrailer = []byte{0xff, 0xff}

// copyTo runs the query and lays out its rows itself, since the engine's COPY
// takes no parameters.
func (a *Answerer) copyTo(ctx context.Context, cmd *Command) (string, error) {
	format := cmd.Stmt.Copy
	inner := cmd.with(cmd.Inner(nil))
	if format.Binary {
		inner.Results = wire.AllBinary
	}
	if cmd.Stmt.Target.Relation != "" {
		var err error
		if inner, err = a.tableToCopy(inner, cmd.Stmt); err != nil {
			return "", err
		} else if inner == nil {
			return cmd.Relay()
		}
	}
	p, err := a.openQuery(ctx, inner)
	if err != nil {
		return "", err
	}
	if p == nil {
		return cmd.Relay()
	}
	defer a.Release(p)
	switch encoding := strings.ToUpper(strings.ReplaceAll(format.Encoding, "-", "")); {
	case !format.Stdio:
		return "", write.ErrServerFile
	case p.Fields == nil:
		return "", pgerr.New(pgerr.NotSupported, "COPY query must have a RETURNING clause")
	case encoding != "" && (encoding != "UTF8" || a.Engine.Foreign()):
		return "", pgerr.Unsupported("the ENCODING option of COPY TO", "Set client_encoding.")
	case a.Engine.Foreign() && (!a.Engine.LexesAsUsual() || !link.IsASCII(format.Options)):
		return "", pgerr.ErrEscapes
	}

	var names []string
	for _, f := range p.Fields.Fields {
		names = append(names, string(f.Name))
	}
	line, err := startCopyOut(a.Engine, format, names)
	if err != nil {
		return "", err
	}
	count := 0
	_, err = p.runner.run(ctx, 0, func(row []byte) error {
		values, err := wire.SplitRow(row)
		line = format.AppendRow(line, names, values)
		a.Engine.Client().Write(wire.Message{Kind: wire.CopyData, Body: line})
		line, count = line[:0], count+1
		return err
	})
	if err != nil {
		return "", err
	}
	if format.Binary {
		a.Engine.Client().Write(wire.Message{Kind: wire.CopyData, Body: append(line, binaryTrailer...)})
	}
	a.Engine.Client().Send(&pgproto3.CopyDone{})
	return "COPY " + strconv.Itoa(count), nil
}

// tableToCopy returns the SELECT that COPY of a table stands for, which has no generated
// column, or nil if the table is not encrypted.
func (a *Answerer) tableToCopy(inner *Command, stmt *statement.Statement) (*Command, error) {
	env, err := a.Stubs.Lookup(stmt.Target)
	if err != nil || !env.Relations[0].Encrypted() {
		return nil, err
	}
	names := stmt.Copy.Columns
	for i, name := range names {
		if slices.Contains(names[:i], name) {
			return nil, pgerr.New(pgerr.DuplicateColumn, "column %q specified more than once", name)
		}
	}
	for _, c := range env.Relations[0].Table.Columns {
		switch {
		case c.Generated == "" && stmt.Copy.Columns == nil:
			names = append(names, c.Name)
		case c.Generated != "" && slices.Contains(stmt.Copy.Columns, c.Name):
			return nil, pgerr.New(pgerr.BadColumnReference, "column %q is a generated column", c.Name)
		}
	}
	list := strings.TrimSuffix(strings.TrimPrefix(lex.ColumnList(names), " ("), ")")
	query, err := statement.Parse("SELECT " + list + " FROM ONLY " + stmt.Target.String())
	if err != nil {
		return nil, err
	}
	return inner.with(inner.Derive(query, pgerr.Nowhere)), nil
}

// startCopyOut has the engine copy no rows with the same columns. That checks the
// options, and opens the client's stream. It returns the header of the binary
// format, which belongs in one message with the first row.
func startCopyOut(engine *link.Engine, format *statement.Copy, names []string) (header []byte, err error) {
	columns := make([]string, len(names))
	for i, name := range names {
		columns[i] = "NULL AS " + lex.QuoteIdent(name)
	}
	r := &link.Reply{OnCopy: func(m wire.Message) {
		switch {
		case m.Kind == wire.CopyData && format.Binary:
			header = append(header, m.Body...)
		case m.Kind != wire.CopyDone:
			engine.Client().Write(m)
		}
	}}
	engine.SpeakTheirs(r) // as the names are
	err = engine.Run(r, link.Call{SQL: "COPY (SELECT " + strings.Join(columns, ", ") + " WHERE false) TO STDOUT " + format.Options})
	return bytes.TrimSuffix(header, binaryTrailer), pgerr.Unplaced(err)
}
