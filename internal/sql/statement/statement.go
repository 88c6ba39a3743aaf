// Package statement checks a statement's syntax with PostgreSQL's own parser.
//
// The text must be UTF-8, and written for standard_conforming_strings = on.
package statement

import (
	"errors"

	pg "github.com/pganalyze/pg_query_go/v5"
	"github.com/pganalyze/pg_query_go/v5/parser"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
)

// Check returns an error unless sql is one statement, or empty.
func Check(sql string) error {
	// The parser recurses in C without a check, so deep nesting is refused first.
	_, err := lex.Tokenize(sql)
	if err != nil {
		return err
	}
	statements, err := pg.SplitWithParser(sql, false)
	if err != nil {
		refusal := pgerr.New(pgerr.Syntax, "%v", err)
		var cause *parser.Error
		if errors.As(err, &cause) {
			refusal.Position = int32(cause.Cursorpos)
		}
		return refusal
	}
	if len(statements) > 1 {
		return pgerr.New(pgerr.Syntax, "the text has more than one statement")
	}
	return nil
}
