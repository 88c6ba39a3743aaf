package sqlrewrite

import (
	"encoding/json"
	"slices"

	"github.com/pgslrq/pgslrq/internal/sql/sqltype"
	"github.com/pgslrq/pgslrq/slrq"
)

// An Evaluator runs a SELECT, with no parameters, in the statement's session
// and transaction, and returns its one row in binary format, text in UTF-8.
type Evaluator func(sql string) ([]sqltype.Value, error)

// A Plan says which rows a query needs.
type Plan struct {
	Searches []Search // one for each of Query.Tables
	// Stream is nil if the query must run once, over all the rows.
	Stream *Stream
}

// A Search finds a superset of the rows that a query needs from one table.
// With neither Scan nor Boxes it needs none.
type Search struct {
	Scan  bool       // no range applies
	Boxes []slrq.Box // at most MaxBoxes; they may overlap
	Text  []string   // each box, for EXPLAIN. It quotes the bounds: never log it
}

// planNode is a node of EXPLAIN's JSON.
type planNode struct {
	Type     string `json:"Node Type"`
	Schema   string
	Relation string `json:"Relation Name"`
	Alias    string
	Filter   string
	Plans    []*planNode
}

// Plan reads the output of EXPLAIN (VERBOSE, FORMAT JSON) on q.Probe. It calls
// eval only if a filter compares a range column.
func (q *Query) Plan(explain []byte, eval Evaluator) (*Plan, error) {
	var plans []struct{ Plan *planNode }
	if err := json.Unmarshal(explain, &plans); err != nil || len(plans) == 0 {
		return nil, errorf(codeInternal, "cannot read the engine's plan")
	}
	filters := make([]condition, len(q.Tables)) // each an OR of its table's scans
	for i := range filters {
		filters[i].any = true
	}
	var comparisons []*comparison
	var nodes []*planNode
	for _, p := range plans { // a rule may add statements
		nodes = append(nodes, p.Plan)
	}
	for i := 0; i < len(nodes); i++ {
		node := nodes[i]
		if node == nil {
			return nil, errorf(codeInternal, "cannot read the engine's plan")
		}
		nodes = append(nodes, node.Plans...)
		if t := q.scanned(node); t >= 0 {
			r := filterReader{sql: node.Filter, alias: node.Alias, table: q.Tables[t]}
			filters[t].terms = append(filters[t].terms, r.read(slices.Collect(lex(node.Filter)), 0))
			comparisons = append(comparisons, r.comparisons...)
		}
	}
	if err := q.evaluate(comparisons, eval); err != nil {
		return nil, err
	}
	plan := &Plan{Searches: make([]Search, len(q.Tables)), Stream: q.stream(nodes[0])}
	for i, filter := range filters {
		plan.Searches[i] = filter.region().search(q.Tables[i].Relation)
	}
	if q.blind {
		plan.Searches[q.Write.Old] = Search{Scan: true}
	}
	return plan, nil
}

// scanned returns the index of the table that a node scans, or -1.
func (q *Query) scanned(node *planNode) int {
	return slices.IndexFunc(q.Tables, func(t *Table) bool {
		return node.Type == "Foreign Scan" && node.Schema == t.Schema && node.Relation == t.Name
	})
}
