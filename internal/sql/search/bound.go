package search

import (
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgslrq/pgslrq/internal/sql/channel"
	"github.com/pgslrq/pgslrq/internal/sql/region"
	"github.com/pgslrq/pgslrq/internal/sql/sqltype"
	"github.com/pgslrq/pgslrq/slrq"
)

// These are the states of a bound, in the order of the extension's enum BoundState.
const (
	// The first state is a value that EXPLAIN may print.
	_ = iota
	// boundHidden is a value that the role may have no right to read, such as a value from a row.
	boundHidden
	// boundUnknown could not be evaluated, and so narrows nothing.
	boundUnknown
	// boundPending will only be known when the statement runs. Only EXPLAIN sends it.
	boundPending
)

// A bound is a parameter's value. It is encoded as a Byte state and a Count of Values.
type bound struct {
	state byte
	// elements has one value, unless the bound is the array of an ANY or an ALL.
	elements []sqltype.Value
}

func decodeBounds(d *channel.Decoder, types []uint32) []bound {
	bounds := make([]bound, len(types))
	for i, oid := range types {
		bounds[i].state = d.Byte()
		if bounds[i].state > boundPending {
			d.Fail()
		}
		for n := d.Count(); n > 0 && d.Err() == nil; n-- {
			bounds[i].elements = append(bounds[i].elements, sqltype.Value{Type: oid, Data: d.Value()})
		}
	}
	return bounds
}

const opNotDistinct = "IS NOT DISTINCT FROM"

// An evaluator turns conditions and their bounds into regions.
type evaluator struct {
	width  int
	zone   string
	labels labels

	reach      time.Duration
	knowsReach bool
}

func (e *evaluator) condition(c *condition, bounds []bound) region.Region {
	return c.Boxes(e.width, func(i int) ([]slrq.Box, bool) {
		comparison := c.comparisons[i]
		switch {
		case !comparison.usable:
			return nil, false
		case comparison.parameter < 0:
			return e.test(comparison)
		}
		return e.compare(comparison, bounds[comparison.parameter])
	})
}

// test handles IS NULL, IS TRUE and IS FALSE.
func (e *evaluator) test(c comparison) (region.Region, bool) {
	value := sqltype.Value{Type: pgtype.BoolOID}
	switch c.op {
	case "IS TRUE":
		value.Data = []byte{1}
	case "IS FALSE":
		value.Data = []byte{0}
	}
	c.op = opNotDistinct
	return e.compareOne(c, value, false), true
}

func (e *evaluator) compare(c comparison, b bound) (region.Region, bool) {
	if b.state == boundUnknown || b.state == boundPending {
		return nil, false
	}
	var boxes region.Region
	if c.all {
		boxes = region.Everything(e.width)
	}
	for _, element := range b.elements {
		matches := e.compareOne(c, element, b.state == boundHidden)
		if c.all {
			boxes = region.Intersect(boxes, matches)
		} else {
			boxes = append(boxes, matches...)
		}
	}
	return boxes, true
}

// compareOne returns where a comparison with one value may hold.
func (e *evaluator) compareOne(c comparison, value sqltype.Value, hidden bool) region.Region {
	if value.Data == nil {
		switch {
		case c.op != opNotDistinct:
			return nil // the operators are strict
		case c.KeepsNull():
			return region.Of(e.width, c.column, slrq.IsNull())
		}
		return region.Everything(e.width)
	}
	if c.op == opNotDistinct {
		c.op = "="
	}
	if sqltype.IsInstant(c.Type) {
		c.Zone = e.zoneReach()
	}
	limits, ok := c.Limits(value)
	if !ok {
		return region.Everything(e.width)
	}
	lo, hi := limits.For(c.op)
	values, ok := region.Values(lo, hi)
	if !ok {
		return nil
	}
	if e.labels != nil && !hidden {
		e.labels.note(c, lo, hi, value)
	}
	return region.Of(e.width, c.column, values)
}

func (e *evaluator) zoneReach() time.Duration {
	if !e.knowsReach {
		e.reach = zoneReach(e.zone)
		e.knowsReach = true
	}
	return e.reach
}

// zoneHours matches the hours of each offset in a zone such as <+05:30>-05:30.
var zoneHours = regexp.MustCompile(`(?:^|[^:0-9])([0-9]+)`)

// placeReach is further from UTC than any place has been.
const placeReach = 16 * time.Hour

// zoneReach bounds a time zone's distance from UTC. A zone that is spelled out as an
// offset may be a week away.
func zoneReach(zone string) time.Duration {
	switch strings.ToLower(zone) {
	case "utc", "etc/utc", "gmt", "etc/gmt":
		return 0
	}
	reach := placeReach
	for _, match := range zoneHours.FindAllStringSubmatch(zone, -1) {
		hours, _ := strconv.Atoi(match[1]) // it saturates
		reach = max(reach, time.Duration(min(hours, 168)+2)*time.Hour)
	}
	return reach
}
