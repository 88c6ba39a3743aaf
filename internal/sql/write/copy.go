package write

import (
	"bytes"
	"context"
	"encoding/base64"
	"slices"
	"strconv"
	"strings"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/link"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/plan"
	"github.com/pgslrq/pgslrq/internal/sql/splice"
	"github.com/pgslrq/pgslrq/internal/sql/statement"
	"github.com/pgslrq/pgslrq/internal/sql/stubs"
	"github.com/pgslrq/pgslrq/internal/sql/wire"
)

// COPY FROM is read by the engine, so that its formats, options and errors are
// PostgreSQL's own. It goes into a temporary view, the funnel, whose trigger
// stores nothing and sends each row back in a notice.
const (
	funnelName = "pgslrq_funnel"
	funnel     = "pg_temp." + funnelName
	// codeFunnelRow marks a notice that holds a row.
	codeFunnelRow = "SLRQ0"
)

// ErrServerFile refuses a COPY whose data would pass through the engine's disk.
var ErrServerFile = pgerr.Unsupported("COPY with a file or a program on the server", `Use STDIN or STDOUT, as psql's \copy does.`)

// Copy runs COPY FROM into an encrypted table.
func (r *Runner) Copy(ctx context.Context, c *statement.Copy, env *stubs.Environment, table *stubs.Relation) (string, error) {
	columns, err := r.admitCopy(c, env, table)
	if err == nil { // it may have waited for another's change
		table, err = r.Stubs.Again(table)
	}
	if err != nil {
		return "", err
	}
	tx, _, err := r.Tx.Statement(env, true)
	if err == nil {
		err = table.Confirm(ctx, tx.Tx)
	}
	target := plan.Entry(table)
	if err == nil {
		err = r.Planner.Spell(target)
	}
	if err == nil {
		err = r.Engine.Exec(funnelSQL(target, r.Engine.Foreign())...)
	}
	if err != nil {
		return "", err
	}

	w := r.NewWriter(tx, target)
	defer w.Close()
	client := r.Engine.Client()
	reply := &link.Reply{Forward: client, Theirs: true, Raw: true}
	var row funnelRow
	reply.OnNotice = func(m wire.Message) {
		if !row.read(m.Body) {
			client.Write(m)
		} else if reply.Err == nil {
			reply.Fail(row.insert(ctx, w))
		}
	}
	err = r.Engine.Run(reply, link.Call{SQL: "COPY " + funnel + lex.ColumnList(columns) + " FROM STDIN " + c.Options})
	if err != nil {
		return "", pgerr.Rename(w.Reword(pgerr.Unplaced(err)), funnelName, table.Name)
	}
	if reply.Tag != "COPY "+strconv.FormatInt(w.Rows(), 10) {
		return "", pgerr.New(pgerr.WrongState, "the engine reported %s, but gave the proxy %d rows", reply.Tag, w.Rows()).
			WithHint("COPY needs triggers, so session_replication_role must not be replica.")
	}
	tx.Resized = true
	if err := r.Engine.Exec("DROP VIEW "+funnel, "DROP FUNCTION "+funnel+"()"); err != nil {
		return "", err
	}
	return reply.Tag, w.Finish(ctx)
}

// admitCopy returns the columns that are copied.
func (r *Runner) admitCopy(c *statement.Copy, env *stubs.Environment, table *stubs.Relation) (columns []string, err error) {
	switch {
	case !c.Stdio:
		return nil, ErrServerFile
	case c.HasWhere:
		return nil, pgerr.Unsupported("COPY FROM with WHERE", "Filter the rows before they are sent.")
	}
	for _, column := range table.Table.Columns {
		switch {
		case column.Generated == "" && c.Columns == nil:
			columns = append(columns, column.Name)
		case column.Generated != "" && slices.Contains(c.Columns, column.Name):
			return nil, pgerr.New(pgerr.BadColumnReference, "column %q is a generated column", column.Name)
		}
	}
	columns = append(columns, c.Columns...)
	if err := env.Usable(); err != nil {
		return nil, err
	}
	// Planning an INSERT checks the columns and the privilege, and locks the table.
	values := " DEFAULT VALUES"
	if len(columns) > 0 {
		values = " VALUES (DEFAULT" + strings.Repeat(", DEFAULT", len(columns)-1) + ")"
	}
	if err := r.Engine.Exec("EXPLAIN INSERT INTO " + table.Table.SQLName() + lex.ColumnList(columns) + values); err != nil {
		return nil, err
	}
	return columns, env.Writable("COPY FROM")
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
