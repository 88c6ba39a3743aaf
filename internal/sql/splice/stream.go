package splice

import (
	"slices"

	pg "github.com/pganalyze/pg_query_go/v5"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/statement"
)

// A Stream is a query that can run once for each batch of its table's rows.
type Stream struct {
	// Batch is Rewritten without its LIMIT and OFFSET. Others may be appended.
	Batch lex.Text
	// Limits selects the LIMIT and the OFFSET, as two bigints, each NULL if
	// absent, and perhaps negative. It takes the client's parameters. Its SQL is
	// empty if the query has neither.
	Limits lex.Text
}

// Stream returns nil unless the query's text lets it run over its rows in batches. Its
// plan must then be one scan, under at most the Limit node of a LIMIT or an OFFSET.
func (q *Query) Stream() *Stream {
	s := q.stmt
	top := s.Node.GetSelectStmt()
	if s.Kind != statement.Select || len(q.Tables) != 1 || q.Tables[0].References != 1 || len(q.Unseen) > 0 {
		return nil
	}
	if top.LimitCount == nil && top.LimitOffset == nil {
		return &Stream{Batch: q.Rewritten}
	}
	// A Limit node may also stand for an inner query's LIMIT, or for DISTINCT.
	for _, text := range q.Texts {
		if slices.ContainsFunc(text.Uses.Selects, func(n *pg.SelectStmt) bool {
			return len(n.DistinctClause) > 0 || n != top && (n.LimitCount != nil || n.LimitOffset != nil)
		}) {
			return nil
		}
	}
	at := s.Tokens.Find("limit", "offset", "fetch")
	if at == len(s.Tokens) || s.Tokens.Find("for") < len(s.Tokens) || top.LimitOption == pg.LimitOption_LIMIT_OPTION_WITH_TIES {
		return nil
	}
	return &Stream{Batch: lex.Apply(s.SQL, s.Tokens[:at], q.edits...), Limits: limits(s.SQL, s.Tokens[at:])}
}

// limits reads LIMIT n, LIMIT ALL, OFFSET n [ROWS] and FETCH FIRST [n] ROWS ONLY.
func limits(source string, clauses lex.Tokens) lex.Text {
	var count, offset lex.Tokens
	defaultCount := "NULL"
	for len(clauses) > 0 {
		keyword, value := clauses[0], clauses[1:]
		end := value.Find("limit", "offset", "fetch")
		value, clauses = value[:end], value[end:]
		switch {
		case keyword.Is("fetch"):
			count, defaultCount = value[1:len(value)-2], "1"
		case keyword.Is("limit") && !value.At(0).Is("all"):
			count = value
		case keyword.Is("offset") && value.At(end-1).Is("row", "rows"):
			offset = value[:end-1]
		case keyword.Is("offset"):
			offset = value
		}
	}
	b := lex.NewBuilder(source, nil)
	column := func(value lex.Tokens, absent string) {
		b.Write("(")
		if b.Copy(value); len(value) == 0 {
			b.Write(absent)
		}
		b.Write(")::pg_catalog.int8")
	}
	b.Write("SELECT ")
	column(count, defaultCount)
	b.Write(", ")
	column(offset, "NULL")
	return b.Text()
}
