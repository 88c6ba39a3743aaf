package session

import (
	"cmp"
	"context"
	"regexp"
	"strings"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/link"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/plan"
	"github.com/pgslrq/pgslrq/internal/sql/prepared"
	"github.com/pgslrq/pgslrq/internal/sql/statement"
	"github.com/pgslrq/pgslrq/slrq"
)

// Sequelize's findOrCreate sends three statements in one string: it makes a function
// that inserts a row and catches a unique violation, selects from it, and drops it. A stub
// refuses a write from a function, and the function's text would put the row on the
// engine's disk. So the proxy makes no function, and runs the INSERT under a savepoint.

const sqlName = `(?:"(?:[^"]|"")+"|\w+)`

var (
	sequelizeCreate = regexp.MustCompile(`(?s)^\s*CREATE OR REPLACE FUNCTION pg_temp\.testfunc\(OUT response (` + sqlName + `(?:\.` + sqlName + `)?), ` +
		`OUT sequelize_caught_exception text\) RETURNS RECORD AS (\$func_\w+\$) BEGIN (INSERT INTO .*) RETURNING \* INTO response; ` +
		`EXCEPTION WHEN unique_violation THEN GET STACKED DIAGNOSTICS sequelize_caught_exception = PG_EXCEPTION_DETAIL; END (\$func_\w+\$) LANGUAGE plpgsql$`)
	sequelizeColumn = regexp.MustCompile(`\(testfunc\.response\)\.(\*|` + sqlName + `), `)
	sequelizeSelect = regexp.MustCompile(`^\s*SELECT (?:` + sequelizeColumn.String() + `)+testfunc\.sequelize_caught_exception FROM pg_temp\.testfunc\(\)$`)
)

// sequelizeInsert returns an INSERT of one row with the columns of the SELECT, or nil if
// the statements are anything but those three.
func sequelizeInsert(pieces []lex.Piece) *statement.Statement {
	if len(pieces) != 3 || strings.TrimSpace(pieces[2].SQL) != "DROP FUNCTION IF EXISTS pg_temp.testfunc()" || !sequelizeSelect.MatchString(pieces[1].SQL) {
		return nil
	}
	found := sequelizeCreate.FindStringSubmatch(pieces[0].SQL)
	if found == nil {
		return nil
	}
	table, quote, insert := found[1], found[2], found[3]
	if quote != found[4] || strings.Contains(insert, quote) || !strings.HasPrefix(insert, "INSERT INTO "+table+" ") {
		return nil
	}
	insert += " RETURNING "
	for _, column := range sequelizeColumn.FindAllStringSubmatch(pieces[1].SQL, -1) {
		insert += column[1] + ", "
	}
	stmt, err := statement.Parse(insert + "NULL::pg_catalog.text AS sequelize_caught_exception")
	if err != nil || stmt.Params > 0 {
		return nil
	}
	node := stmt.Node.GetInsertStmt()
	if len(node.GetReturningList()) == 0 || node.SelectStmt != nil && len(node.SelectStmt.GetSelectStmt().GetValuesLists()) != 1 {
		return nil
	}
	return stmt
}

// runSequelize answers a string of statements if it is findOrCreate's, on an encrypted table.
func (s *session) runSequelize(pieces []lex.Piece) (handled bool, err error) {
	insert, status := sequelizeInsert(pieces), s.link.State().Status
	if insert == nil || status == link.FailedBlock || s.engine.Foreign() {
		return false, nil
	}
	if status == link.NoBlock {
		if err := s.engine.Exec("BEGIN"); err != nil {
			return true, err
		}
		s.tx.Implicit = true
		s.link.SetStatus(link.InBlock)
	}
	env, err := s.answers.Stubs.Lookup(insert.Target)
	if err != nil || !env.Relations[0].Encrypted() {
		return false, err
	}
	s.client.Send(&pgproto3.CommandComplete{CommandTag: []byte("CREATE FUNCTION")})
	if err := s.insertCatching(insert); err != nil {
		return true, pgerr.Unplaced(err)
	}
	s.client.Send(&pgproto3.CommandComplete{CommandTag: []byte("SELECT 1")})
	if err := s.commitString(); err != nil {
		return true, err
	}
	s.client.Send(&pgproto3.CommandComplete{CommandTag: []byte("DROP FUNCTION")})
	return true, nil
}

// insertCatching sends one row: the new one, or NULLs and the detail of any unique violation.
func (s *session) insertCatching(insert *statement.Statement) error {
	// An implicit block refuses the client's savepoints, but not this one.
	defer func(implicit bool) { s.tx.Implicit = implicit }(s.tx.Implicit)
	s.tx.Implicit = false
	control := func(verb string) error {
		_, err := s.runPiece(&prepared.Text{SQL: verb + " pgslrq_sequelize"}, false)
		return err
	}
	if err := control("SAVEPOINT"); err != nil {
		return err
	}

	var blank [][]byte
	cmd := s.newCommand(plan.Request{Call: link.Call{SQL: insert.SQL}, Stmt: insert}, nil)
	tag := ""
	err := s.step(func(ctx context.Context) error {
		p, err := s.answers.Open(ctx, cmd)
		if p == nil {
			return cmp.Or(err, slrq.ErrConflict) // the table is no longer encrypted
		}
		defer s.answers.Release(p)
		s.client.Send(p.Fields)
		blank = make([][]byte, len(p.Fields.Fields))
		tag, err = s.answers.Run(ctx, p, 0, s.sendRow)
		return err
	})
	cmd.Trace.Count(tag)
	cmd.Trace.End(err)
	if err != nil {
		if blank == nil || pgerr.From(err).Code != pgerr.UniqueViolation {
			return err
		}
		blank[len(blank)-1] = []byte(pgerr.From(err).Detail)
		s.engine.Untidy()
		if err := cmp.Or(s.engine.Sync(), control("ROLLBACK TO")); err != nil {
			return err
		}
	}
	if tag != "INSERT 0 1" {
		s.client.Send(&pgproto3.DataRow{Values: blank})
	}
	return control("RELEASE")
}
