package splice

import (
	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/statement"
)

// bindOldAndNew gives RETURNING the rows old and new of PostgreSQL 18, where no FROM item
// has their names. An older engine refuses the statement as it was written.
func (w *writer) bindOldAndNew() error {
	s, ts := w.stmt, w.stmt.Tokens
	rows := map[string]string{"old": storedItem, "new": newField}
	if s.Kind == statement.Insert && s.Node.GetInsertStmt().OnConflictClause == nil {
		rows["old"] = "NULL::" + w.target.Table.SQLName()
	}
	if s.Kind != statement.Delete && Generate(w.target.Relation, newField) != newField {
		rows["new"] = finished
	}
	for _, use := range s.Uses.Columns {
		name, n := use.Fields[0], len(use.Fields)
		row := rows[name]
		for it := use.Visible; it != nil; it = it.Next {
			// A bare name may be any item's column.
			if it.Name == name || n == 1 && (it.Ref != w.target.ref || w.target.Table.Column(name) >= 0) {
				row = ""
			}
		}
		if row == "" || n > 2 || len(w.returning) == 0 || int(use.Location) < w.returning[0].Start {
			continue
		}
		if use.Star && !use.Expands {
			return pgerr.Unsupported(name+".* inside an expression", "Write "+name+", or name its columns.")
		}
		if n == 1 {
			row = "SELECT " + row + " AS " + name
		}
		first := ts.Index(use.Location)
		w.edits = append(w.edits, lex.Replace(ts[first:ts.SkipName(first, 1)], "("+row+")"))
		if name == "old" {
			w.returnsOld, w.target.all = true, true
		}
	}
	return nil
}
