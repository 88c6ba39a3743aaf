package lex

import (
	"slices"
	"strings"
	"testing"
)

func TestSplit(t *testing.T) {
	for _, pieces := range [][]string{
		{"SELECT ';', \";\", $a$;$$;$a$, E'\\';' -- ;\n", " /* ; /* ; */ ; */ SELECT 'é\\'", "SELECT a$b$, $1"},
		{"SELECT E'a' -- c\n '\\';'", "SELECT 2"},
		{"CREATE FUNCTION f() BEGIN ATOMIC SELECT CASE WHEN t.end THEN 1 END; SELECT 1 AS end; END", "BEGIN", "END"},
		{"CREATE RULE r AS ON INSERT TO t DO (SELECT 1; SELECT 2)", "/* open ;"},
	} {
		var want []Piece
		offset := 1
		for _, piece := range pieces {
			want = append(want, Piece{piece, offset})
			offset += len([]rune(piece)) + 1
		}
		if got := Split(";" + strings.Join(pieces, ";")); !slices.Equal(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
	}
}
