package sqlrewrite

import pg "github.com/pganalyze/pg_query_go/v5"

// A Stream is a query that can run once for each batch of its table's rows.
type Stream struct {
	// Batch is Rewritten without its LIMIT and OFFSET. Others may be appended.
	Batch Text
	// Limits selects the LIMIT and the OFFSET, as two bigints, each NULL if
	// absent, and perhaps negative. It takes the client's parameters. Its SQL is
	// empty if the query has neither.
	Limits Text
}

// stream returns nil unless the query's result is the sum of its results on
// any split of the rows, up to a top-level LIMIT and OFFSET.
func (q *Query) stream(root *planNode) *Stream {
	s := q.stmt
	top := s.Node.GetSelectStmt()
	if top == nil || s.uses.into || len(q.Tables) != 1 {
		return nil
	}
	limited := top.LimitCount != nil || top.LimitOffset != nil
	if root.Type == "Limit" && len(root.Plans) == 1 && limited && q.limits == 1 {
		root = root.Plans[0] // the only limit there is
	}
	if q.scanned(root) != 0 || len(root.Plans) > 0 || top.LimitOption == pg.LimitOption_LIMIT_OPTION_WITH_TIES {
		return nil
	}
	if !limited {
		return &Stream{Batch: q.Rewritten}
	}
	at := s.tokens.find("limit", "offset", "fetch")
	if at == len(s.tokens) || s.tokens.find("for") < len(s.tokens) {
		return nil
	}
	batch := newBuilder(s.SQL, q.edits)
	batch.copy(s.tokens[:at])
	return &Stream{Batch: batch.text(), Limits: limits(s.SQL, s.tokens[at:])}
}

// limits reads LIMIT n, LIMIT ALL, OFFSET n [ROWS] and FETCH FIRST [n] ROWS ONLY.
func limits(source string, clauses tokens) Text {
	var count, offset tokens
	defaultCount := "NULL"
	for len(clauses) > 0 {
		keyword, value := clauses[0], clauses[1:]
		end := value.find("limit", "offset", "fetch")
		value, clauses = value[:end], value[end:]
		switch {
		case keyword.is("fetch"):
			count, defaultCount = value[1:len(value)-2], "1"
		case keyword.is("limit") && !value.at(0).is("all"):
			count = value
		case keyword.is("offset") && value.at(end-1).is("row", "rows"):
			offset = value[:end-1]
		case keyword.is("offset"):
			offset = value
		}
	}
	b := newBuilder(source, nil)
	column := func(value tokens, absent string) {
		b.write("(")
		if b.copy(value); len(value) == 0 {
			b.write(absent)
		}
		b.write(")::pg_catalog.int8")
	}
	b.write("SELECT ")
	column(count, defaultCount)
	b.write(", ")
	column(offset, "NULL")
	return b.text()
}
