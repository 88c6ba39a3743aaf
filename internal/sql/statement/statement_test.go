package statement

import (
	"strings"
	"testing"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
)

func wantCode(t *testing.T, sql, want string) {
	t.Helper()
	got := ""
	err := Check(sql)
	if err != nil {
		got = pgerr.From(err).Code
	}
	if got != want {
		t.Errorf("%.50s: got %v, want SQLSTATE %q", sql, err, want)
	}
}

func TestSyntax(t *testing.T) {
	wantCode(t, "SELECT 1;", "")
	wantCode(t, "SELEC 1", pgerr.Syntax)
	wantCode(t, "SELECT 1; SELECT 2", pgerr.Syntax)
	wantCode(t, "SELECT '\xff'", pgerr.Encoding)
}

func TestDeepStatementsAreRefused(t *testing.T) {
	const many = 20_000
	for _, sql := range []string{
		"SELECT 1" + strings.Repeat("+1", many),
		"SELECT 1" + strings.Repeat("::int", many),
		"SELECT " + strings.Repeat("+-", many) + "a",
		"SELECT " + strings.Repeat("NOT ", many) + "a",
		"SELECT a" + strings.Repeat(" IS NULL", many),
		"SELECT a" + strings.Repeat(" AT TIME ZONE b", many),
		"SELECT a" + strings.Repeat(" BETWEEN 1 AND 2 ISNULL", many),
		"SELECT 1" + strings.Repeat(" + CASE WHEN t.end THEN 1 END", many),
		"SELECT 1" + strings.Repeat(" + t.and", many),
		"SELECT 1, 2" + strings.Repeat(" UNION SELECT 1, 2", many),
		"SELECT FROM a" + strings.Repeat(" JOIN a ON b AND c", many),
		"SELECT " + strings.Repeat("f(1, ", many),
		"SELECT " + strings.Repeat("(", 100) + "1" + strings.Repeat(strings.Repeat("+1", 600)+")", 100),
	} {
		wantCode(t, sql, pgerr.TooComplex)
	}
}

func TestLongStatementsAreRefused(t *testing.T) {
	wantCode(t, "SELECT '"+strings.Repeat("x", lex.MaxStatementSize)+"'", pgerr.LimitExceeded)
	wantCode(t, "SELECT "+strings.Repeat("1,", lex.MaxTokens), pgerr.LimitExceeded)
}

func TestWideStatementsPass(t *testing.T) {
	for _, sql := range []string{
		"SELECT a IN (" + strings.Repeat("-1::int,", 10000) + "1)",
		"SELECT " + strings.Repeat("a BETWEEN 1 AND 2 OR ", 10000) + "b",
		"SELECT CASE " + strings.Repeat("WHEN a = 1 THEN 1 ", 10000) + "END",
		"SELECT 1" + strings.Repeat("+1", lex.MaxDepth),
		"SELECT " + strings.Repeat("(SELECT ", lex.MaxDepth/2) + "1" + strings.Repeat(")", lex.MaxDepth/2),
	} {
		wantCode(t, sql, "")
	}
}
