package write

import (
	"bytes"
	"context"
	"encoding/base64"
	"strconv"
	"strings"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/link"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/splice"
	"github.com/pgslrq/pgslrq/internal/sql/statement"
	"github.com/pgslrq/pgslrq/internal/sql/wire"
)

// codeFunnelRow marks a notice that holds a row.
const codeFunnelRow = "SLRQ0"

// copyByTrigger has a view for its funnel, whose trigger sends each row back in a notice.
// That takes any option and needs no feed, but is several times slower than copyByFeed.
func (w *Writer) copyByTrigger(ctx context.Context, c *statement.Copy, columns []string) error {
	engine := w.runner.Engine
	if err := engine.Exec(funnelSQL(w.target, engine.Foreign())...); err != nil {
		return err
	}
	reply := &link.Reply{Forward: engine.Client(), Theirs: true, Raw: true}
	var row funnelRow
	reply.OnNotice = func(m wire.Message) {
		if !row.read(m.Body) {
			engine.Client().Write(m)
		} else if reply.Err == nil {
			reply.Fail(row.insert(ctx, w))
		}
	}
	if err := engine.Run(reply, link.Call{SQL: "COPY " + funnel + lex.ColumnList(columns) + " FROM STDIN " + c.Options}); err != nil {
		return err
	}
	if reply.Tag != "COPY "+strconv.FormatInt(w.Rows(), 10) {
		return pgerr.New(pgerr.WrongState, "the engine reported %s, but gave the proxy %d rows", reply.Tag, w.Rows()).
			WithHint("This COPY needs triggers, so session_replication_role must not be replica.")
	}
	return engine.Exec("DROP VIEW "+funnel, "DROP FUNCTION "+funnel+"()")
}

// funnelSQL makes the view and its trigger. With recode, the client's encoding is not UTF-8.
func funnelSQL(target *splice.Relation, recode bool) []string {
	t := target.Table
	steps := []string{"CREATE VIEW " + funnel + " AS SELECT (NULL::" + t.SQLName() + ").*"}
	for _, c := range t.Columns {
		if c.Default != "" || c.Identity != "" {
			steps = append(steps, "ALTER VIEW "+funnel+" ALTER "+lex.QuoteIdent(c.Name)+" SET DEFAULT ("+splice.Default(c)+")")
		}
	}
	const row = `"slrq.row"`
	body, options, sent := "#variable_conflict use_column\n", "", "NEW"
	if generated, verified := splice.Generate(target, row), splice.Verify(target, row, false); generated != row || !strings.HasPrefix(verified, "NULL") {
		body += "DECLARE " + row + " record = NEW; BEGIN " + row + " = " + generated + "; RAISE INFO USING DETAIL = COALESCE(pg_catalog.encode(pg_catalog.record_send(" + verified + "), 'base64'), ''),"
		sent = row
	} else {
		body += "BEGIN RAISE INFO USING"
	}
	// A trigger that returned the row would keep a copy of it until COPY ends.
	body += " ERRCODE = '" + codeFunnelRow + "', MESSAGE = pg_catalog.encode(pg_catalog.record_send(" + sent + "), 'base64'); RETURN NULL; END"
	if recode {
		options = "SET client_encoding = UTF8"
	}
	return append(steps, "CREATE FUNCTION "+funnel+"() RETURNS trigger LANGUAGE plpgsql "+options+" AS "+lex.QuoteLiteral(body),
		"CREATE TRIGGER funnel INSTEAD OF INSERT ON "+funnel+" FOR EACH ROW EXECUTE FUNCTION "+funnel+"()")
}

// A funnelRow is the fields of a notice, which are valid only while that is.
type funnelRow struct {
	code, message, detail, where []byte
	record, extras               []byte
}

// read reports whether the notice is the funnel's.
func (f *funnelRow) read(notice []byte) bool {
	f.code, f.message, f.detail, f.where = nil, nil, nil, nil
	for field := range bytes.SplitSeq(notice, []byte{0}) {
		if len(field) == 0 {
			break
		}
		switch field[0] {
		case 'C':
			f.code = field[1:]
		case 'M':
			f.message = field[1:]
		case 'D':
			f.detail = field[1:]
		case 'W':
			f.where = field[1:]
		}
	}
	return string(f.code) == codeFunnelRow
}

func (f *funnelRow) insert(ctx context.Context, w *Writer) (err error) {
	var extras []byte
	if f.record, err = base64.StdEncoding.AppendDecode(f.record[:0], f.message); err == nil && len(f.detail) > 0 {
		f.extras, err = base64.StdEncoding.AppendDecode(f.extras[:0], f.detail)
		extras = f.extras
	}
	if err == nil {
		err = w.InsertRecord(ctx, f.record, extras)
	}
	if err == nil {
		return nil
	}
	e := pgerr.From(err)
	e.Where = copyContext(string(f.where))
	return e
}
