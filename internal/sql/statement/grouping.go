package statement

import (
	"slices"

	pg "github.com/pganalyze/pg_query_go/v5"
)

// AnyColumn stands in GroupedBy for a place in a select list at or after a star.
const AnyColumn = "\x00"

func isStar(n *pg.Node) bool {
	fields := slices.Concat(n.GetColumnRef().GetFields(), n.GetAIndirection().GetIndirection())
	return len(fields) > 0 && fields[len(fields)-1].GetAStar() != nil
}

// noteGrouping gives each relation the bare columns in GROUP BY that may be its own.
func noteGrouping(n *pg.SelectStmt, items []Item) {
	for _, it := range items {
		if it.Ref != nil {
			it.Ref.GroupedBy, it.Ref.Grouping = groupedColumns(n.GroupClause, n.TargetList, it.Name)
		}
	}
}

// groupedColumns returns an item's columns that are in every set that the keys make, and
// those that are in some.
func groupedColumns(keys, targets []*pg.Node, item string) (every, some []string) {
	for _, key := range keys {
		if row := key.GetRowExpr(); row != nil {
			e, s := groupedColumns(row.Args, targets, item)
			every, some = append(every, e...), append(some, s...)
		}
		var common []string
		for i, member := range key.GetGroupingSet().GetContent() {
			e, s := groupedColumns([]*pg.Node{member}, targets, item)
			if some = append(some, s...); i == 0 && key.GetGroupingSet().Kind == pg.GroupingSetKind_GROUPING_SET_SETS {
				common = slices.Clone(e)
			}
			common = slices.DeleteFunc(common, func(name string) bool { return !slices.Contains(e, name) })
		}
		every = append(every, common...)

		exprs := []*pg.Node{key}
		place, name := key.GetAConst().GetIval().GetIval(), Strings(key.GetColumnRef().GetFields())
		for i, target := range targets {
			if int(place) > i && isStar(target.GetResTarget().GetVal()) {
				every = append(every, AnyColumn)
			}
			if int(place) == i+1 || slices.Equal(name, []string{target.GetResTarget().GetName()}) {
				exprs = append(exprs, target.GetResTarget().GetVal())
			}
		}
		for _, expr := range exprs {
			fields := Strings(expr.GetColumnRef().GetFields())
			if n := len(fields); n == 1 || n > 1 && fields[n-2] == item {
				every, some = append(every, fields[n-1]), append(some, fields[n-1])
			}
		}
	}
	return every, some
}
