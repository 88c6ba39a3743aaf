package plan

import (
	"encoding/binary"
	"fmt"
	"math"
	"slices"
	"strings"

	pg "github.com/pganalyze/pg_query_go/v5"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/region"
	"github.com/pgslrq/pgslrq/internal/sql/sqltype"
)

// An End says that a scan needs only the first rows, in one column's order, that pass
// its filter: those of an ORDER BY with a LIMIT, or the one that min or max returns.
type End struct {
	Key   int  // the column's place among the keys
	Top   bool // its greatest values come first
	Nulls bool // and before those, its NULLs
	Rows  int64
	Boxes region.Region // what the filter allows
	// Count is a SELECT of how many rows of its parameter pass the filter. It is empty
	// if all do.
	Count string
}

// findEnds sets the Ends of each search whose scans all have them.
func (pl Planner) findEnds(p *Plan) error {
	j, rows := p.tree.judge, int64(-1)
	for _, s := range p.Searches {
		if s.Reason != "" || s.Use.Locked || len(s.Use.Aliases) > 0 || p.Query.Write != nil && p.Query.Write.Relation == s.Relation {
			continue
		}
		var ends []End
		for _, scan := range s.scans {
			found, limited := scan.ends(s, j)
			if limited && rows < 0 {
				var err error
				if rows, err = pl.mostRows(p); err != nil {
					return err
				}
			}
			count, hasText, ok := scan.counter(s, j)
			for i := range found {
				hasText = hasText || sqltype.IsText(s.Table.Columns[s.Layout.Keys[found[i].Key].Column].TypeOID)
				if found[i].Boxes, found[i].Count = scan.boxes, count; limited {
					found[i].Rows = rows
				}
			}
			if len(found) > 0 && ok && hasText {
				if err := pl.AskCollations(p); err != nil {
					return err
				}
			}
			if len(found) == 0 || !ok || limited && rows == 0 || hasText && j.otherCollation {
				ends = nil
				break
			}
			ends = append(ends, found...)
		}
		s.Ends = ends
	}
	return nil
}

// mostRows returns the most that any LIMIT takes, with its OFFSET, or 0 if one may take
// any number. A plan does not say which of them a Limit node stands for.
func (pl Planner) mostRows(p *Plan) (most int64, err error) {
	most = 1 // DISTINCT, min and max may become a LIMIT 1
	for _, text := range p.Query.Texts {
		for _, n := range text.Uses.Selects {
			if offset := n.LimitOffset.GetAConst().GetIval(); n.LimitCount == nil && offset != nil && offset.Ival == 0 {
				continue // it makes no Limit node
			}
			var sum int64
			for i, clause := range []*pg.Node{n.LimitCount, n.LimitOffset} {
				for clause.GetTypeCast() != nil {
					clause = clause.GetTypeCast().Arg
				}
				value := int64(clause.GetAConst().GetIval().GetIval())
				switch {
				case clause == nil && (i == 1 || n.LimitOffset == nil), clause.GetAConst().GetIval() != nil:
				case clause.GetParamRef() != nil:
					row, err := pl.Engine.Evaluate(p.With(fmt.Sprintf("SELECT $%d::pg_catalog.int8", clause.GetParamRef().Number)))
					if err != nil || row[0][0].Data == nil {
						return 0, err
					}
					value = int64(binary.BigEndian.Uint64(row[0][0].Data))
				default:
					return 0, nil
				}
				sum += min(max(value, 0), math.MaxInt32)
			}
			most = max(most, sum)
		}
	}
	return most, nil
}

// A scan is a node that reads a table, and what its filter allows.
type scan struct {
	*node
	boxes region.Region
}

// ends reads the nodes above a scan. limited says that the number of rows is a LIMIT's.
func (s scan) ends(x *Search, j *judge) (ends []End, limited bool) {
	// Under these, a column that is printed may be an outer row's.
	for n := s.node; n != nil; n = n.parent {
		if n.Relationship == "SubPlan" || n.Type == "Nested Loop" {
			return nil, false
		}
	}
	var sortKey string
	for n := s.parent; n != nil; n = n.parent {
		inputs := slices.DeleteFunc(slices.Clone(n.Plans), func(child *node) bool { return child.Subplan != "" })
		if s.Subplan != "" || n.OneTime != "" {
			break
		}
		switch n.Type {
		case "Append", "Merge Append": // of the stub, which is empty, and the guard
			if len(inputs) != 2 || !slices.ContainsFunc(inputs, func(child *node) bool { return child.leaf().scansStub(x.Relation) }) || s.guarded() == 0 {
				return nil, false
			}
		case "Result", "Gather", "Gather Merge":
			if n.Filter != "" {
				return nil, false
			}
		case "Sort", "Incremental Sort":
			sortKey = n.SortKey[0]
		case "Limit":
			if end, ok := sortedEnd(lex.All(sortKey), x); ok {
				return []End{end}, true
			}
			return nil, false
		case "Aggregate":
			if n.Strategy != "Plain" {
				return nil, false
			}
			return extremes(lex.All(strings.Join(append(slices.Clone(n.Output), n.Filter), ", ")), x, j), false
		default:
			return nil, false
		}
		if n.Subplan != "" { // the node above only uses its result
			break
		}
	}
	return nil, false
}

// leaf returns the scan under any sorts and projections.
func (n *node) leaf() *node {
	for len(n.Plans) == 1 && slices.Contains([]string{"Sort", "Incremental Sort", "Result"}, n.Type) {
		n = n.Plans[0]
	}
	return n
}

// endOf takes alias.name.
func endOf(column lex.Tokens, x *Search, top bool) (End, bool) {
	if !isColumn(column) {
		return End{}, false
	}
	i := x.Table.Column(column[2].Name())
	end := End{Key: x.Layout.KeyOf(i), Top: top, Rows: 1}
	return end, end.Key >= 0 && (!sqltype.IsText(x.Table.Columns[i].TypeOID) || x.Table.Columns[i].Local.ByteOrder)
}

func sortedEnd(key lex.Tokens, x *Search) (End, bool) {
	if len(key) < 3 {
		return End{}, false
	}
	var words []string
	for _, t := range key[3:] {
		words = append(words, t.Text)
	}
	order := strings.TrimSpace(strings.TrimPrefix(strings.Join(words, " "), `COLLATE "C"`))
	end, ok := endOf(key[:3], x, strings.HasPrefix(order, "DESC"))
	if !ok || !slices.Contains([]string{"", "DESC", "NULLS FIRST", "DESC NULLS LAST"}, order) {
		return End{}, false
	}
	end.Nulls = (order == "DESC" || order == "NULLS FIRST") && !x.Table.Columns[x.Layout.Keys[end.Key].Column].NotNull
	return end, true
}

// extremes returns nothing unless all of a node's aggregates are a min or a max of a range column.
func extremes(output lex.Tokens, x *Search, j *judge) (ends []End) {
	var rest lex.Tokens
	for i := 0; i < len(output); i++ {
		if !output[i].Is("min", "max") {
			if !output[i].Is("partial") {
				rest = append(rest, output[i])
			}
			continue
		}
		argument, _ := output[i:].Group()
		end, ok := endOf(argument, x, output[i].Is("max"))
		if !ok || !j.rereads(nil, []string{"min", "max"}) {
			return nil
		}
		ends, i = append(ends, end), i+len(argument)+2
	}
	if _, ok := boundWords(rest); !ok {
		return nil
	}
	return ends
}

// filterWords is what a filter that is evaluated again may have, besides what a bound may.
var filterWords = strings.Fields("and or not is any all distinct unknown <> ~~ !~~ ~~* !~~* ~ !~")

// counter returns the SELECT for End.Count, if the scan's filter can be evaluated again.
func (s scan) counter(x *Search, j *judge) (sql string, hasText, ok bool) {
	text := s.condition()
	if text == "" {
		return "", false, true
	}
	ts := lex.All(text)
	var rest lex.Tokens
	var words []string
	for i := 0; i < len(ts); i++ {
		switch column := ts[i:min(i+3, len(ts))]; {
		case isColumn(column):
			at := x.Table.Column(column[2].Name())
			if at < 0 || column[0].Name() != s.Alias || !x.Use.Needs[at] {
				return "", false, false
			}
			hasText, i = hasText || sqltype.MayHoldText(x.Table.Columns[at].TypeOID), i+2
		case slices.Contains(filterWords, strings.ToLower(ts[i].Text)):
			words = append(words, ts[i].Name())
		default:
			rest = append(rest, ts[i])
		}
	}
	more, ok := boundWords(rest)
	sql = "SELECT pg_catalog.count(*) FROM pg_catalog.unnest($1) AS " + lex.QuoteIdent(s.Alias) + " WHERE " + text
	return sql, hasText || slices.Contains(more, "text"), ok && j.rereads(ts, slices.Concat(words, more, []string{"="}))
}

// Confine returns where a table's column may stand in a comparison with a value, by an
// operator that the user wrote between the two. It reports false if it cannot tell.
func (p *Plan) Confine(x *Search, column int, op string, bound sqltype.Value) (region.Region, bool) {
	c := &comparison{key: x.Layout.KeyOf(column), width: len(x.Layout.Keys), column: x.Table.Columns[column], op: op, labels: labels{}}
	c.operand = sqltype.Operand{Type: c.column.TypeOID, Zone: zoneReach(p.Env.Parsing[0])}
	// A domain may have operators of its own.
	if j := p.tree.judge; c.key < 0 || !j.rereads(nil, []string{op, mirrored[op]}) || !j.orders(c) || p.Env.Overloaded && c.column.Local.OID != c.column.Local.Base {
		return nil, false
	}
	return c.againstOne(bound), true
}

// AskCollations finds out whether text can be compared by its keys. Confine needs that.
func (pl Planner) AskCollations(p *Plan) error {
	if p.tree.judge.askedCollations {
		return nil
	}
	row, err := pl.evaluate("SELECT " + collationsQuery)
	if err == nil {
		p.tree.judge.readCollations(row[0])
	}
	return err
}
