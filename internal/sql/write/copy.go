package write

import (
	"context"
	"slices"
	"strconv"
	"strings"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/plan"
	"github.com/pgslrq/pgslrq/internal/sql/statement"
	"github.com/pgslrq/pgslrq/internal/sql/stubs"
)

// COPY FROM is read by the engine, so that its formats, options and errors are
// PostgreSQL's own. It goes through a temporary relation that stores nothing, the funnel.
const (
	funnelName = "pgslrq_funnel"
	funnel     = "pg_temp." + funnelName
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
	if err != nil {
		return "", err
	}

	w := r.NewWriter(tx, target)
	defer w.Close()
	if r.Supplier.Streams() && c.Plain != nil && len(columns) > 0 {
		err = w.copyByFeed(ctx, c, columns)
	} else {
		err = w.copyByTrigger(ctx, c, columns)
	}
	if err != nil {
		return "", pgerr.Rename(w.Reword(pgerr.Unplaced(err)), funnelName, table.Name)
	}
	tx.Resized = true
	return "COPY " + strconv.FormatInt(w.Rows(), 10), w.Finish(ctx)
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
