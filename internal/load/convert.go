package load

import (
	"encoding/hex"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/pgslrq/pgslrq/internal/load/source"
	"github.com/pgslrq/pgslrq/internal/load/value"
)

// Errors here finish a sentence that begins with the value.
var (
	errNoZone  = errors.New("has no offset from UTC, and the column is timestamptz: say where it was written with --time-zone, such as UTC or Europe/Paris")
	errHasZone = errors.New("has an offset from UTC, which the column's type would drop: give the zone to convert it to with --time-zone")
)

// convert spells a cell so that PostgreSQL reads it as the column's type under
// any settings, or reports that it is NULL.
func (p *Plan) convert(c *column, cell source.Cell) (text string, null bool, err error) {
	s, family := value.Trim(cell.Text), c.typ.family
	switch {
	case cell.Kind == source.Null || slices.Contains(p.opts.Nulls, s):
		return "", true, nil
	case family == byteaFamily && (cell.Kind == source.Binary || cell.Kind == source.Exact):
		return `\x` + hex.EncodeToString([]byte(cell.Text)), false, nil
	case family == textFamily:
		kept := cell.Kind == source.Exact || cell.Kind == source.Binary || cell.Kind == source.Guarded && !p.quotesAll
		switch {
		case cell.Kind == source.Exact || cell.Kind == source.Binary || p.opts.Verbatim:
			s = cell.Text
		case kept:
			s = value.Compose(cell.Text)
		default:
			s = value.Compose(s)
		}
		return s, s == "" && !kept, checkText(s)
	case s == "" || family >= boolFamily && c.isMissing(s):
		return "", true, nil
	case family == boolFamily:
		truth, _, ok := value.ParseBool(s)
		return strconv.FormatBool(truth), false, c.unless(ok)
	case family.isNumber():
		text, err = c.convertNumber(s, cell.Kind == source.Native)
		return text, false, err
	case family >= timeFamily:
		text, err = p.convertMoment(c, s)
		return text, false, err
	}
	return s, false, checkText(s)
}

func checkText(s string) error {
	switch {
	case strings.IndexByte(s, 0) >= 0:
		return errors.New("has a NUL byte, which PostgreSQL's text cannot hold: mend it, or check --encoding")
	case !utf8.ValidString(s):
		return errors.New("is not UTF-8")
	}
	return nil
}

// unless returns the error for a value that is not of the column's type.
func (c *column) unless(ok bool) error {
	if ok {
		return nil
	}
	return fmt.Errorf("is not a value of type %s: mend it, or name it with --null if it means no value", c.typ.name)
}

func (c *column) errRounded() error {
	return fmt.Errorf("does not fit type %s without rounding", c.typ.name)
}

func (c *column) convertNumber(s string, native bool) (string, error) {
	mark := marks[c.reading]
	if native {
		mark = value.Point
	}
	if c.typ.family == floatFamily && strings.EqualFold(s, "nan") {
		return "NaN", nil
	}
	n, ok := value.ParseNumber(s, mark)
	if !ok {
		return "", c.unless(ok)
	}
	if c.typ.decimals >= 0 && n.Decimals() > c.typ.decimals {
		return "", c.errRounded()
	}
	var err error
	switch c.typ.family {
	case integerFamily:
		n.Text, _, _ = strings.Cut(n.Text, ".")
		_, err = strconv.ParseInt(n.Text, 10, c.typ.bits)
	case floatFamily:
		_, err = strconv.ParseFloat(n.Text, c.typ.bits)
	}
	if err != nil {
		return "", fmt.Errorf("is out of range for type %s", c.typ.name)
	}
	return n.Text, nil
}

func (p *Plan) convertMoment(c *column, s string) (string, error) {
	family := c.typ.family
	m, ok := value.ParseMoment(s)
	var t time.Time
	switch {
	case family == timeFamily:
		t, ok = t.Add(m.SinceMidnight), ok && !m.HasDate
	case ok:
		t, ok = m.Time(orders[c.reading], p.opts.FirstYear)
	case s == "infinity" || s == "-infinity":
		return s, nil
	case c.origin == fromFlag:
		t, ok = dayNumber(s)
	}
	if !ok {
		return "", c.unless(ok)
	}

	zone := p.opts.TimeZone
	switch {
	case m.Zoned && family == instantFamily:
		t = t.Add(-m.Offset)
	case m.Zoned && zone == nil:
		return "", errHasZone
	case m.Zoned:
		t = t.Add(-m.Offset).In(zone)
	case family == instantFamily && zone == nil:
		return "", errNoZone
	case family == instantFamily:
		var err error
		if t, err = inZone(t, zone); err != nil {
			return "", err
		}
	}
	hour, minute, second := t.Clock()
	if d := c.typ.decimals; d >= 0 && d < 6 && t.Nanosecond()%int(math.Pow10(9-d)) != 0 ||
		family == dateFamily && hour+minute+second != 0 {
		return "", c.errRounded()
	}
	switch family {
	case timeFamily:
		return t.Format(value.ClockLayout), nil
	case dateFamily:
		return t.Format(time.DateOnly), nil
	case timestampFamily:
		return t.Format(value.TimestampLayout), nil
	}
	return t.UTC().Format(value.InstantLayout), nil
}

// dayNumber reads a number that the user says is a date: 20260304, or a
// spreadsheet's 46085.5.
func dayNumber(s string) (time.Time, bool) {
	if t, err := time.Parse("20060102", s); err == nil {
		return t, true
	}
	days, clock, ok := value.ParseSerial(strings.Replace(s, ",", ".", 1))
	day, _ := value.SerialDay(days, false)
	return day.Add(clock), ok && isRecentSerial(int64(days))
}

// inZone returns the one instant at which a zone's clocks show wall.
func inZone(wall time.Time, zone *time.Location) (time.Time, error) {
	var found []time.Time
	for _, side := range []time.Duration{-24 * time.Hour, 24 * time.Hour} {
		_, offset := wall.Add(side).In(zone).Zone()
		t := wall.Add(-time.Duration(offset) * time.Second)
		if _, then := t.In(zone).Zone(); then == offset && !slices.ContainsFunc(found, t.Equal) {
			found = append(found, t)
		}
	}
	switch len(found) {
	case 0:
		return wall, fmt.Errorf("never happened in %s, where the clocks went forward", zone)
	case 2:
		return wall, fmt.Errorf("happened twice in %s, where the clocks went back: write its offset, or load the column as timestamp", zone)
	}
	return found[0], nil
}
