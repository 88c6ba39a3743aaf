package plan

import (
	"encoding/json"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/splice"
)

// A node is one of EXPLAIN's JSON.
type node struct {
	Type         string `json:"Node Type"`
	Relationship string `json:"Parent Relationship"`
	Subplan      string `json:"Subplan Name"`
	Schema       string
	Relation     string `json:"Relation Name"`
	Alias        string
	Output       []string
	Filter       string
	IndexCond    string   `json:"Index Cond"`
	RecheckCond  string   `json:"Recheck Cond"`
	OneTime      string   `json:"One-Time Filter"`
	SortKey      []string `json:"Sort Key"`
	Strategy     string
	Arbiters     []string `json:"Conflict Arbiter Indexes"`
	Plans        []*node

	parent *node
}

// A tree is the engine's plan for the statement as it was written, on the stubs.
type tree struct {
	roots []*node // a rule may add statements
	nodes []*node
	// whole says that it shows every scan that the engine would make.
	whole bool
	judge *judge
}

// plainNodes are the types of node whose sub-plans are all shown, or at least mentioned.
var plainNodes = strings.Split("Result,ProjectSet,ModifyTable,Append,Merge Append,Recursive Union,BitmapAnd,BitmapOr,Nested Loop,"+
	"Merge Join,Hash Join,Seq Scan,Sample Scan,Gather,Gather Merge,Index Scan,Index Only Scan,Bitmap Index Scan,Bitmap Heap Scan,"+
	"Tid Scan,Tid Range Scan,Subquery Scan,Function Scan,Table Function Scan,Values Scan,CTE Scan,Named Tuplestore Scan,"+
	"WorkTable Scan,Foreign Scan,Materialize,Memoize,Sort,Incremental Sort,Group,Aggregate,WindowAgg,Unique,SetOp,LockRows,Limit,Hash", ",")

var subplanName = regexp.MustCompile(`SubPlan \d+`)

func readTree(explain []byte) (*tree, error) {
	var plans []json.RawMessage
	unreadable := pgerr.New(pgerr.Internal, "cannot read the engine's plan")
	if json.Unmarshal(explain, &plans) != nil {
		return nil, unreadable
	}
	t := &tree{whole: true}
	for _, text := range plans {
		var p struct{ Plan *node }
		if text[0] == '"' { // a rule's NOTIFY
			continue
		}
		if json.Unmarshal(text, &p) != nil || p.Plan == nil {
			return nil, unreadable
		}
		shown, first := map[string]bool{}, len(t.nodes)
		t.roots, t.nodes = append(t.roots, p.Plan), append(t.nodes, p.Plan)
		for i := first; i < len(t.nodes); i++ {
			n := t.nodes[i]
			if slices.Contains(n.Plans, nil) {
				return nil, unreadable
			}
			for _, child := range n.Plans {
				child.parent = n
			}
			t.nodes, t.whole, shown[n.Subplan] = append(t.nodes, n.Plans...), t.whole && slices.Contains(plainNodes, n.Type), true
		}
		// A node that is set up late, as a recursive term's is, mentions a sub-plan without showing it.
		for _, name := range subplanName.FindAll(text, -1) {
			t.whole = t.whole && shown[string(name)]
		}
	}
	return t, nil
}

const guardPrefix = "slrq_guard_"

// guarded returns the OID of the stub whose guard the node scans, or 0.
func (n *node) guarded() uint32 {
	digits, ok := strings.CutPrefix(n.Relation, guardPrefix)
	if !ok || n.Type != "Foreign Scan" || !strings.HasPrefix(n.Schema, "pg_") {
		return 0
	}
	oid, _ := strconv.ParseUint(digits, 10, 32)
	return uint32(oid)
}

// scansStub reports whether the node scans a table's own, empty heap.
func (n *node) scansStub(r *splice.Relation) bool {
	temporary := n.Schema == "pg_temp" && strings.HasPrefix(r.Schema, "pg_temp_")
	return n.Relation == r.Name && (n.Schema == r.Schema || temporary) && n.Type != "ModifyTable"
}

// appended reports whether the node's rows go straight into an append, perhaps sorted.
func (n *node) appended() bool {
	for n = n.parent; n != nil && slices.Contains([]string{"Sort", "Incremental Sort", "Result"}, n.Type); {
		n = n.parent
	}
	return n != nil && (n.Type == "Append" || n.Type == "Merge Append")
}

// scans returns the nodes that read a table. A reference reads the stub and then its
// guard, and the guard's filter is the plainer. One with ONLY reads the stub alone.
func (t *tree) scans(r *splice.Relation, only bool) (scans []*node) {
	for _, n := range t.nodes {
		if n.guarded() == r.OID || n.scansStub(r) && (only || !n.appended()) {
			scans = append(scans, n)
		}
	}
	return scans
}

// condition is all that the node asks of a row.
func (n *node) condition() string {
	return strings.Join(slices.DeleteFunc([]string{n.IndexCond, n.RecheckCond, n.Filter}, func(c string) bool { return c == "" }), " AND ")
}

// onlyScans reports whether the node gives a row for each row of the table that passes
// a filter, in no order.
func (n *node) onlyScans(r *splice.Relation) bool {
	switch n.Type {
	case "Result":
		return n.OneTime == "" && len(n.Plans) == 1 && n.Plans[0].Relationship == "Outer" && n.Plans[0].onlyScans(r)
	case "Append":
		return len(n.Plans) == 2 && n.Plans[0].scansStub(r) && n.Plans[1].guarded() == r.OID && len(n.Plans[1].Plans) == 0
	}
	return len(n.Plans) == 0 && (n.guarded() == r.OID || n.Type == "Seq Scan" && n.scansStub(r))
}
