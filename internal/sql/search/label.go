package search

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/pgslrq/pgslrq/internal/sql/sqltype"
	"github.com/pgslrq/pgslrq/slrq"
)

// labels remembers which comparison each end of a range came from, for EXPLAIN.
type labels map[end]label

type end struct {
	column int
	upper  bool
	at     slrq.Key
}

type label struct {
	op, value, field string
}

// hiddenValue stands for a bound that EXPLAIN must not print.
const hiddenValue = "a value found beforehand"

func (l labels) note(c comparison, lo, hi slrq.Key, value sqltype.Value) {
	below, above := c.op, c.op
	if c.op == "=" {
		below, above = ">=", "<="
	}
	l[end{c.column, false, lo}] = label{below, value.String(), c.Field}
	l[end{c.column, true, hi}] = label{above, value.String(), c.Field}
}

// describeBoxes puts each box of the conditions in words. It quotes bounds: never log it.
func (r *request) describeBoxes() (lines []string) {
	known := labels{}
	boxes := r.boxes(known)
	pending := r.own.describePending(r.bounds, r.names)
	if len(r.joinKeys) == 1 {
		pending = append(pending, r.join.describePending(r.joinKeys[0], r.names)...)
	}
	for _, box := range boxes {
		var terms []string
		for column, values := range box {
			terms = append(terms, known.describe(column, r.names[column], values)...)
		}
		line := strings.Join(append(terms, pending...), " AND ")
		if line != "" && !slices.Contains(lines, line) {
			lines = append(lines, line)
		}
	}
	return lines
}

func (c *condition) describePending(bounds []bound, names []string) (terms []string) {
	for _, column := range c.pendingColumns(bounds) {
		terms = append(terms, fmt.Sprintf("%s is bounded by %s", names[column], hiddenValue))
	}
	return terms
}

// describe returns the comparisons that make up one column's range.
func (l labels) describe(column int, name string, values slrq.Range) (terms []string) {
	if values == slrq.IsNull() {
		return []string{name + " IS NULL"}
	}
	term := func(end label, op string) string {
		subject := name
		if end.field != "" {
			subject = end.field + " of " + name
		}
		return subject + " " + op + " " + cmp.Or(end.value, hiddenValue)
	}
	lo, hi := values.Bounds()
	below, above := l[end{column, false, lo}], l[end{column, true, hi}]
	if !lo.IsNull() && !hi.IsNull() && below.value == above.value && (below.value != "" || lo == hi) {
		return []string{term(below, "=")}
	}
	if !lo.IsNull() {
		terms = append(terms, term(below, cmp.Or(below.op, ">=")))
	}
	if !hi.IsNull() {
		terms = append(terms, term(above, cmp.Or(above.op, "<=")))
	}
	return terms
}

// describeWindows says where an ordered scan starts.
func (r *request) describeWindows() string {
	side := "bottom"
	if r.window.top {
		side = "top"
	}
	text := fmt.Sprintf("the %s of %s", side, r.names[r.window.column])
	if r.window.wanted == 0 {
		return text
	}
	return fmt.Sprintf("%s, until it has %d rows", text, r.window.wanted)
}
