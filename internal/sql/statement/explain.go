package sqlrewrite

import (
	"cmp"
	"slices"
	"strings"

	pg "github.com/pganalyze/pg_query_go/v5"
)

// An Explanation holds the details of EXPLAIN.
type Explanation struct {
	Analyze bool
	Format  string // text, json, yaml or xml, unless the engine will refuse it
	// PlanOnly is "EXPLAIN (…) " without the options that run the statement.
	PlanOnly string
}

func (s *Statement) classifyExplain(stmt *pg.ExplainStmt) error {
	values := options(stmt.Options)
	analyze, given := values["analyze"]
	s.Kind, s.Explain = Explain, &Explanation{
		Analyze: given && !slices.Contains([]string{"false", "off", "0"}, strings.ToLower(analyze)),
		Format:  cmp.Or(values["format"], "text"),
	}
	kept := []string{"ANALYZE false"}
	for _, n := range stmt.Options {
		if name := n.GetDefElem().Defname; !slices.Contains([]string{"analyze", "timing", "wal", "buffers", "serialize"}, name) {
			value := optionValue(n.GetDefElem().Arg)
			if n.GetDefElem().Arg.GetInteger() == nil {
				value = QuoteIdent(value)
			}
			kept = append(kept, QuoteIdent(name)+" "+value)
		}
	}
	s.Explain.PlanOnly = "EXPLAIN (" + strings.Join(kept, ", ") + ") "

	inner := s.tokens.from(1)
	if inner.at(0).is("(") && len(stmt.Options) > 0 {
		_, inner = inner.group()
	}
	for inner.at(0).is("analyze", "analyse", "verbose") {
		inner = inner[1:]
	}
	return s.wrap(inner)
}
