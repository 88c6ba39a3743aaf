package statement

import (
	"cmp"
	"slices"
	"strings"

	pg "github.com/pganalyze/pg_query_go/v5"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
)

// An Explanation holds the details of EXPLAIN.
type Explanation struct {
	Analyze bool
	Format  string // text, json, yaml or xml, unless the engine will refuse it
	// Generic says that the statement is planned without values for its parameters.
	Generic bool
	// PlanOnly is "EXPLAIN (…) " without the options that run the statement.
	PlanOnly string
}

func (s *Statement) classifyExplain(stmt *pg.ExplainStmt) error {
	values := options(stmt.Options)
	on := func(option string) bool {
		value, given := values[option]
		return given && !slices.Contains([]string{"false", "off", "0"}, strings.ToLower(value))
	}
	s.Kind, s.Explain = Explain, &Explanation{
		Analyze: on("analyze"), Generic: on("generic_plan"),
		Format: cmp.Or(values["format"], "text"),
	}
	kept := []string{"ANALYZE false"}
	for _, n := range stmt.Options {
		if name := n.GetDefElem().Defname; !slices.Contains([]string{"analyze", "timing", "wal", "buffers", "serialize"}, name) {
			value := optionValue(n.GetDefElem().Arg)
			if n.GetDefElem().Arg.GetInteger() == nil {
				value = lex.QuoteIdent(value)
			}
			kept = append(kept, lex.QuoteIdent(name)+" "+value)
		}
	}
	s.Explain.PlanOnly = "EXPLAIN (" + strings.Join(kept, ", ") + ") "

	inner := s.Tokens.From(1)
	if inner.At(0).Is("(") && len(stmt.Options) > 0 {
		_, inner = inner.Group()
	}
	for inner.At(0).Is("analyze", "analyse", "verbose") {
		inner = inner[1:]
	}
	return s.wrap(inner)
}
