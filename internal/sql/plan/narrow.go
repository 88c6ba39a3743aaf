package plan

import (
	"slices"

	"github.com/pgslrq/pgslrq/internal/sql/region"
	"github.com/pgslrq/pgslrq/internal/sql/splice"
	"github.com/pgslrq/pgslrq/internal/sql/statement"
	"github.com/pgslrq/pgslrq/internal/sql/stubs"
)

// A Search finds a superset of the rows that a query needs from one table.
type Search struct {
	*splice.Relation
	Use *splice.Table
	// Boxes may overlap. With none, no row is needed.
	Boxes region.Region
	// Unseen says that the plan shows no scan of the table. It is left to its guard,
	// which supplies all of it if the engine asks after all.
	Unseen bool
	// Reason is set if the plan could not be used.
	Reason string

	// Ends, if there are any, say which few of the rows in Boxes are enough.
	Ends []End
	// Check, if set, is a condition that fails the statement unless Boxes still hold.
	Check string

	labels labels
	scans  []scan
}

// All reports whether every row is needed.
func (s *Search) All() bool { return region.IsEverything(s.Boxes) }

// Narrow reads the output of EXPLAIN (VERBOSE, FORMAT JSON) on the statement behind q,
// and returns a search for each of q.Tables. It calls eval only if a filter compares a
// range column.
func Narrow(explain []byte, q *splice.Query, env *stubs.Environment, eval Evaluator) ([]*Search, error) {
	t, err := readTree(explain)
	if err != nil {
		return nil, err
	}
	return t.narrow(q, env, eval)
}

func (t *tree) narrow(q *splice.Query, env *stubs.Environment, eval Evaluator) ([]*Search, error) {
	j, only := &judge{env: env}, false
	for _, text := range q.Texts {
		j.otherCollation = j.otherCollation || text.Uses.Collates
		only = only || slices.ContainsFunc(text.Uses.Refs, func(r *statement.Ref) bool { return r.Read && !r.Node.Inh })
	}
	// A view that was not written out may name a collation too.
	j.otherCollation = j.otherCollation || len(q.Unseen) > 0

	t.judge = j
	searches, filters := make([]*Search, len(q.Tables)), make([][]*filter, len(q.Tables))
	var comparisons []*comparison
	for i, table := range q.Tables {
		s := &Search{Relation: table.Relation, Use: table, labels: labels{}}
		searches[i] = s
		if !t.whole {
			s.Boxes, s.Reason = region.Everything(len(table.Layout.Keys)), "the engine's plan does not show all of the statement"
			continue
		}
		scans := t.scans(table.Relation, only)
		s.Unseen = len(scans) == 0 && !table.Locked && (q.Write == nil || q.Write.Old != i)
		for _, n := range scans {
			f := readFilter(n.condition(), n.Alias, table, s.labels)
			s.scans = append(s.scans, scan{node: n})
			filters[i], comparisons = append(filters[i], f), append(comparisons, f.comparisons...)
		}
	}
	if err := j.evaluate(comparisons, eval); err != nil {
		return nil, err
	}
	for i, s := range searches {
		for n, f := range filters[i] {
			s.scans[n].boxes = f.region()
			s.Boxes = append(s.Boxes, s.scans[n].boxes...)
		}
		s.Boxes = region.Reduce(s.Boxes, region.MaxBoxes)
	}
	return searches, nil
}
