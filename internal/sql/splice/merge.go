package splice

import (
	"slices"
	"strings"

	pg "github.com/pganalyze/pg_query_go/v5"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
)

// bindMerge joins the source to the target, and picks an outcome for each pair: an
// array of the new row, an empty one to delete, or NULL to do nothing.
func (w *writer) bindMerge() error {
	stmt := w.stmt.Node.GetMergeStmt()
	if slices.Contains(w.stmt.Uses.Joined, "") {
		return pgerr.Unsupported("MERGE from an item with no alias", "Give it one.")
	}
	clauses := w.body.Split("when")
	join, outcomes := " JOIN ", make([]expression, len(stmt.MergeWhenClauses))
	for i, n := range stmt.MergeWhenClauses {
		var err error
		if outcomes[i], err = w.mergeClause(n.GetMergeWhenClause(), clauses[i+1]); err != nil {
			return err
		}
		if !n.GetMergeWhenClause().Matched {
			join = " LEFT JOIN "
		}
	}
	on := 0 // the source may have joins of its own
	for i := range clauses[0].Outer() {
		if clauses[0][i].Is("on") {
			on = i
		}
	}
	old := w.oldRows()
	w.Rewritten = w.result(nil, nil, func(b *lex.Builder) {
		const outcome = `"slrq.outcome"`
		b.Write("SELECT ", oldField, ", ", outcome, "[1] AS ", newField, " FROM (SELECT ", oldField, ", CASE")
		for _, write := range outcomes {
			write(b)
		}
		b.Write(" END::", w.target.Table.SQLName(), "[] AS ", outcome)
		b.Clause(" FROM ", clauses[0][1:on])
		b.Write(join, "(", old, " CROSS JOIN ", w.named(storedItem), ")")
		b.Clause(" ON ", clauses[0][on+1:])
		b.Write(` OFFSET 0) AS "slrq.pairs" WHERE `, outcome, " IS NOT NULL")
	})
	return nil
}

// mergeClause returns the branch of a CASE for what follows one WHEN.
func (w *writer) mergeClause(clause *pg.MergeWhenClause, ts lex.Tokens) (expression, error) {
	test, action := ts.Cut("then")
	_, condition := test.Cut("and")
	var row expression
	switch clause.CommandType {
	case pg.CmdType_CMD_UPDATE:
		var err error
		if row, err = w.updated(clause.TargetList, action.From(2)); err != nil {
			return nil, err
		}
	case pg.CmdType_CMD_INSERT:
		in, err := w.readInsertion(clause.TargetList, action.From(1), len(clause.Values))
		if err != nil {
			return nil, err
		}
		rows, err := in.values()
		if err != nil {
			return nil, err
		}
		row = rows[0]
	}

	// Where nothing matched, a bare name is the source's even if the target has it too.
	// The condition holds, but makes the engine compute each row afresh.
	inScope := func(b *lex.Builder, e expression) {
		if clause.Matched {
			e(b)
			return
		}
		var items []string
		for _, name := range w.stmt.Uses.Joined {
			items = append(items, "(SELECT "+lex.QuoteIdent(name)+".*) AS "+lex.QuoteIdent(name))
		}
		b.Write("(SELECT ")
		e(b)
		b.Write(" FROM ", strings.Join(items, ", "), " WHERE ", oldField, " IS NULL)")
	}
	return func(b *lex.Builder) {
		b.Write(" WHEN CASE WHEN ", oldField, map[bool]string{true: " IS NULL", false: " IS NOT NULL"}[clause.Matched], " THEN false ELSE ")
		if len(condition) == 0 {
			b.Write("true")
		} else {
			inScope(b, func(b *lex.Builder) {
				b.Clause("(", condition)
				b.Write(") IS TRUE")
			})
		}
		switch b.Write(" END THEN "); {
		case row != nil:
			b.Write("ARRAY[")
			inScope(b, row)
			b.Write("]")
		case clause.CommandType == pg.CmdType_CMD_DELETE:
			b.Write("ARRAY[]::", w.target.Table.SQLName(), "[]")
		default:
			b.Write("NULL")
		}
	}, nil
}
