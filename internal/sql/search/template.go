package search

import (
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/pgslrq/pgslrq/internal/sql/channel"
	"github.com/pgslrq/pgslrq/internal/sql/sqltype"
	"github.com/pgslrq/pgslrq/sqlrewrite"
)

// A template is the part of a search that is fixed when the statement is planned. The
// extension's template.c writes its fields:
//
//	Count   columns, each a Uint16 attribute number, a Uint32 type and a String name
//	Count   operands, each a Uint16 place among the columns and a Count of steps
//	        the scan's own condition
//	        the join condition
//
// A step is a Byte kind, the Uint32 type of its result and a String argument. A condition
// is a String such as "o1 >= $1 AND o2 = ANY ($2)", in which oN is the Nth operand, and
// then a Count of parameters, each a Uint32 type. The extension has identified the
// operators by OID, so no name in the database can change what the text means.
type template struct {
	columns   []Column
	names     []string
	own, join *condition
}

// An operand is a column, perhaps under functions that keep its order.
type operand struct {
	sqltype.Operand
	column int
	// usable is false if one of the functions is not understood.
	usable bool
}

// A condition is the parsed text, and the meaning of each of its comparisons.
type condition struct {
	*sqlrewrite.Condition
	comparisons []comparison
	types       []uint32
}

type comparison struct {
	operand
	op string
	// parameter counts from 0. It is -1 for a test such as IS NULL.
	parameter int
	// all says that the comparison must hold for every element of the bound.
	all bool
}

// These are the kinds of step. The extension's operands.c has the same constants.
const (
	stepCast     = 'c'
	stepRound    = 'r'
	stepTruncate = 't'
	stepZone     = 'z'
	stepField    = 'f'
)

const day = 24 * time.Hour

// truncations gives the longest that each unit of date_trunc lasts.
var truncations = map[string]time.Duration{
	"second": time.Second, "minute": time.Minute, "hour": time.Hour, "day": day,
	"week": 7 * day, "month": 31 * day, "quarter": 92 * day, "year": 366 * day,
}

func decodeTemplate(encoded []byte) (*template, error) {
	d := channel.NewDecoder(encoded)
	t := new(template)
	for n := d.Count(); n > 0 && d.Err() == nil; n-- {
		column := Column{Attnum: int(d.Uint16()), Type: d.Uint32()}
		if !sqltype.Indexable(column.Type) {
			d.Fail()
		}
		t.columns = append(t.columns, column)
		t.names = append(t.names, d.String())
	}
	var operands []operand
	for n := d.Count(); n > 0 && d.Err() == nil; n-- {
		operands = append(operands, decodeOperand(d, t.columns))
	}
	t.own = decodeCondition(d, operands)
	t.join = decodeCondition(d, operands)
	return t, d.Finish()
}

func decodeOperand(d *channel.Decoder, columns []Column) operand {
	o := operand{column: int(d.Uint16()), usable: true}
	if o.column >= len(columns) {
		d.Fail()
		return o
	}
	o.Type = columns[o.column].Type
	for n := d.Count(); n > 0 && d.Err() == nil; n-- {
		kind := d.Byte()
		cast := sqltype.Cast{To: d.Uint32()}
		argument := strings.ToLower(d.String())
		understood := o.Field == "" // nothing may follow the extraction of a field
		switch kind {
		case stepCast:
		case stepRound:
			cast.Rounds = true
		case stepTruncate:
			cast.Truncates = truncations[argument]
			understood = understood && cast.Truncates > 0
		case stepZone:
			cast.Shifts = max(time.Second, zoneReach(argument))
		case stepField:
			o.Field = argument
			understood = understood && (argument == "year" || argument == "epoch")
		default:
			d.Fail()
		}
		if kind != stepField {
			o.Casts = append(o.Casts, cast)
		}
		o.usable = o.usable && understood
	}
	return o
}

func decodeCondition(d *channel.Decoder, operands []operand) *condition {
	c := &condition{Condition: sqlrewrite.Parse(d.String())}
	for n := d.Count(); n > 0 && d.Err() == nil; n-- {
		c.types = append(c.types, d.Uint32())
	}
	for _, text := range c.Comparisons() {
		place := numberAfter(text.Left, "o") - 1
		parameter := numberAfter(strings.TrimSuffix(text.Right, ")"), "$") - 1
		isTest := strings.HasPrefix(text.Op, "IS ") && text.Op != opNotDistinct
		if place < 0 || place >= len(operands) || parameter >= len(c.types) || isTest != (parameter < 0) {
			d.Fail()
			break
		}
		all := strings.HasPrefix(text.Right, "ALL")
		c.comparisons = append(c.comparisons, comparison{operands[place], text.Op, parameter, all})
	}
	return c
}

// numberAfter returns the number that follows a mark and ends the text, or else 0.
func numberAfter(text, mark string) int {
	_, digits, _ := strings.Cut(text, mark)
	n, err := strconv.Atoi(digits)
	if err != nil {
		return 0
	}
	return max(n, 0)
}

// pendingColumns lists the columns that are compared with a pending bound.
func (c *condition) pendingColumns(bounds []bound) (columns []int) {
	for _, comparison := range c.comparisons {
		pending := comparison.parameter >= 0 && bounds[comparison.parameter].state == boundPending
		if pending && comparison.usable && !slices.Contains(columns, comparison.column) {
			columns = append(columns, comparison.column)
		}
	}
	return columns
}

// maxCachedBytes bounds the encoded size of the cached templates.
const maxCachedBytes = 1 << 20

// A templateCache saves parsing a condition again for each row of a nested loop, and for
// each execution of a statement. It starts afresh when it is full.
type templateCache struct {
	mu     sync.Mutex
	parsed map[string]*template
	size   int
}

var templates = templateCache{parsed: map[string]*template{}}

func (c *templateCache) get(encoded []byte) (*template, error) {
	c.mu.Lock()
	t := c.parsed[string(encoded)]
	c.mu.Unlock()
	if t != nil {
		return t, nil
	}
	t, err := decodeTemplate(encoded)
	if err != nil || len(encoded) > maxCachedBytes {
		return t, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.size+len(encoded) > maxCachedBytes {
		clear(c.parsed)
		c.size = 0
	}
	c.parsed[string(encoded)] = t
	c.size += len(encoded)
	return t, nil
}
