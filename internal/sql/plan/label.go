package plan

import (
	"cmp"
	"strings"

	"github.com/pgslrq/pgslrq/internal/sql/sqltype"
	"github.com/pgslrq/pgslrq/slrq"
)

// labels remembers which comparison each end of a range came from, for EXPLAIN.
type labels map[end]label

type end struct {
	key   int
	upper bool
	at    slrq.Key
}

type label struct {
	op    string
	bound sqltype.Value
	field string
}

func (l labels) note(c *comparison, lo, hi slrq.Key, bound sqltype.Value) {
	below, above := c.op, c.op
	if c.op == "=" {
		below, above = ">=", "<="
	}
	l[end{c.key, false, lo}], l[end{c.key, true, hi}] = label{below, bound, c.operand.Field}, label{above, bound, c.operand.Field}
}

// Text puts each box in words. It quotes the bounds: never log it.
func (s *Search) Text() (boxes []string) {
	for _, box := range s.Boxes {
		var terms []string
		for key, r := range box {
			lo, hi := r.Bounds()
			below, above := s.labels[end{key, false, lo}], s.labels[end{key, true, hi}]
			add := func(l label, op string) {
				name := s.Table.Columns[s.Layout.Keys[key].Column].Name
				if l.field != "" {
					name = l.field + " of " + name
				}
				if l.op == "" { // an end that was found by reading rows
					terms = append(terms, name+" "+op+" a value found beforehand")
				} else {
					terms = append(terms, name+" "+op+" "+l.bound.String())
				}
			}
			switch {
			case r == slrq.IsNull():
				terms = append(terms, s.Table.Columns[s.Layout.Keys[key].Column].Name+" IS NULL")
			case !lo.IsNull() && !hi.IsNull() && below.op != "" && below.bound.String() == above.bound.String():
				add(below, "=")
			default:
				if !lo.IsNull() {
					add(below, cmp.Or(below.op, ">="))
				}
				if !hi.IsNull() {
					add(above, cmp.Or(above.op, "<="))
				}
			}
		}
		if len(terms) > 0 {
			boxes = append(boxes, strings.Join(terms, " AND "))
		}
	}
	return boxes
}
