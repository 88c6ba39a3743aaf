package proxy

import (
	"bytes"
	"context"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgslrq/pgslrq/internal/sql/sqlrewrite"
)

var errServerFile = sqlrewrite.Unsupported("COPY with a file or a program on the server", `Use STDIN or STDOUT, as psql's \copy does.`)

// binaryTrailer ends COPY's binary format.
var binaryTrailer = []byte{0xff, 0xff}

// copyTo runs the query and lays out its rows itself, since the engine's COPY
// takes no parameters.
func (s *session) copyTo(ctx context.Context, cmd *command) (string, error) {
	format := cmd.stmt.Copy
	inner := cmd.inner(nil)
	if format.Binary {
		inner.results = allBinary
	}
	p, err := s.openQuery(ctx, inner)
	if err != nil {
		return "", err
	}
	if p == nil {
		return cmd.relay()
	}
	defer s.release(p)
	switch encoding := strings.ToUpper(strings.ReplaceAll(format.Encoding, "-", "")); {
	case !format.Stdio:
		return "", errServerFile
	case p.fields == nil:
		return "", newError(sqlrewrite.CodeUnsupported, "COPY query must have a RETURNING clause")
	case encoding != "" && (encoding != "UTF8" || s.foreign()):
		return "", sqlrewrite.Unsupported("the ENCODING option of COPY TO", "Set client_encoding.")
	case s.foreign() && (!s.lexesAsUsual() || !isASCII(format.Options)):
		return "", errEscapes
	}

	var names []string
	for _, f := range p.fields.Fields {
		names = append(names, string(f.Name))
	}
	line, err := s.startCopyOut(format, names)
	if err != nil {
		return "", err
	}
	count := 0
	_, err = p.run(ctx, 0, func(row []byte) error {
		values, err := splitRow(row)
		line = format.AppendRow(line, names, values)
		s.client.write(message{msgCopyData, line})
		line, count = line[:0], count+1
		return err
	})
	if err != nil {
		return "", err
	}
	if format.Binary {
		s.client.write(message{msgCopyData, append(line, binaryTrailer...)})
	}
	s.client.send(&pgproto3.CopyDone{})
	return "COPY " + strconv.Itoa(count), nil
}

// startCopyOut has the engine copy no rows with the same columns. That checks the
// options, and opens the client's stream. It returns the header of the binary
// format, which belongs in one message with the first row.
func (s *session) startCopyOut(format *sqlrewrite.Copy, names []string) (header []byte, err error) {
	columns := make([]string, len(names))
	for i, name := range names {
		columns[i] = "NULL AS " + sqlrewrite.QuoteIdent(name)
	}
	r := &reply{onCopy: func(m message) {
		switch {
		case m.kind == msgCopyData && format.Binary:
			header = append(header, m.body...)
		case m.kind != msgCopyDone:
			s.client.write(m)
		}
	}}
	s.speakTheirs(r) // as the names are
	err = s.run(r, call{sql: "COPY (SELECT " + strings.Join(columns, ", ") + " WHERE false) TO STDOUT " + format.Options})
	return bytes.TrimSuffix(header, binaryTrailer), unplaced(err)
}
