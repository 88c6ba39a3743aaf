package load

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"regexp"
	"strings"
	"time"

	"github.com/pgslrq/pgslrq/internal/load/value"
)

var (
	errNoZone   = errors.New("has no offset from UTC, and the column is timestamptz: say where it was written, as in --time-zone UTC or --time-zone Europe/Paris")
	errHasZone  = errors.New("has an offset from UTC, which the column's type would drop: give the zone to convert it to, as in --time-zone UTC, or --round to drop it")
	errDropZone = errors.New("has an offset from UTC, which the column's type would drop: give --round to drop it")
	errNoOrder  = errors.New("is read by PostgreSQL, which must be told the order: give --date-order dmy or --date-order mdy")
)

// convertMoment spells a date, a time or both.
func (c *column) convertMoment(s string, opts *Options) (string, error) {
	family := c.typ.family
	m, parsed := value.ParseMoment(s)
	t, ok := m.Time(orders[c.reading], opts.FirstYear)
	switch {
	case !parsed:
		if t, ok = c.dayNumber(s); !ok {
			return s, c.checkForeign(s, opts)
		}
	case family != timeFamily:
	case m.HasClock && !opts.Round && (m.HasDate || c.typ.rounds(m.SinceMidnight)):
		return "", c.errRounded()
	default:
		return value.SpellClock(m.SinceMidnight), c.unless(m.HasClock, s)
	}
	if !ok {
		return "", c.unless(ok, s)
	}

	var err error
	switch home := opts.TimeZone; {
	case family == instantFamily:
		t, err = instant(t, m.Zone, home)
	case m.Zone.Given() && home != nil:
		t, err = instant(t, m.Zone, home)
		t = t.In(home)
	case m.Zone.Given() && !opts.Round:
		err = errHasZone
	}
	hour, minute, second := t.Clock()
	switch {
	case err != nil:
		return "", err
	case !opts.Round && (c.typ.rounds(time.Duration(t.Nanosecond())) || family == dateFamily && hour+minute+second != 0):
		return "", c.errRounded()
	case family == dateFamily:
		return value.Spell(t, time.DateOnly), nil
	case family == timestampFamily:
		return value.Spell(t, value.TimestampLayout), nil
	}
	return value.Spell(t.UTC(), value.InstantLayout), nil
}

// rounds reports whether the type keeps fewer decimals of a second than d has,
// and than a microsecond.
func (t sqlType) rounds(d time.Duration) bool {
	return t.decimals >= 0 && t.decimals < 6 && d%time.Duration(math.Pow10(9-t.decimals)) != 0
}

// instant returns the one instant at which the clocks of a zone, or else of home, show wall.
func instant(wall time.Time, zone value.Zone, home *time.Location) (time.Time, error) {
	if !zone.Given() && home == nil {
		return wall, errNoZone
	}
	switch found := zone.Instants(wall, home); {
	case len(found) == 1:
		return found[0], nil
	case zone.Abbreviation != "":
		return wall, fmt.Errorf("is in %s, which names more than one offset from UTC: say where it was written, as in --time-zone America/Chicago", zone.Abbreviation)
	case len(found) == 0:
		return wall, fmt.Errorf("never happened in %s, where the clocks went forward: mend it", cmp.Or(zone.Place, home))
	}
	return wall, fmt.Errorf("happened twice in %s, where the clocks went back: write its offset", cmp.Or(zone.Place, home))
}

// dayNumber reads a number that the user says is a date: 20260304,
// 20260304050607, or a spreadsheet's 46085.5.
func (c *column) dayNumber(s string) (time.Time, bool) {
	for _, layout := range []string{"20060102", "20060102150405"} {
		if t, err := time.Parse(layout, s); err == nil {
			return t, c.typ.family.isDate()
		}
	}
	days, clock, ok := value.ParseSerial(strings.Replace(s, ",", ".", 1))
	day, _ := value.SerialDay(days, false)
	return day.Add(clock), ok && isRecentSerial(int64(days)) && c.asked != "" && c.typ.family.isDate()
}

var (
	momentWord = regexp.MustCompile(`(?i)^(?:([+-]?\s*infinity|epoch|now)|today|tomorrow|yesterday|allballs)$`)
	openOrder  = regexp.MustCompile(`(^|\s)\d\d?[-/. ]\d\d?[-/. ]\d\d+($|[^:\d])`)
	notAZone   = regexp.MustCompile(`(?i)\s*\b(AD|BC)\b|\s*[AP]M\b`)
	endsInZone = regexp.MustCompile(`(?i)(:\d\d?|[T\s]\d{4}|^T?\d{4}|\d{6}|allballs)(\.\d*)?\s*([+-]\s*\d[\d:]*|[a-z][\w/+:-]*(\s+DST)?)(\s+\d{4})?$`)
)

// checkForeign vets a spelling that is left to PostgreSQL, such as epoch,
// J2451187 or 0044-03-15 BC, for what the server would assume or drop unasked.
func (c *column) checkForeign(s string, opts *Options) error {
	word := momentWord.FindStringSubmatch(s)
	zoned := endsInZone.MatchString(notAZone.ReplaceAllString(s, ""))
	switch {
	case word != nil && word[1] != "":
	case word == nil && !strings.ContainsAny(s, "0123456789"):
		return c.unless(false, s)
	case c.typ.family.isDate() && opts.DateOrder == "" && openOrder.MatchString(s):
		return errNoOrder
	case c.typ.family == instantFamily && !zoned && opts.TimeZone == nil:
		return errNoZone
	case c.typ.family != instantFamily && zoned && strings.Contains(s, ":") && !opts.Round:
		return errDropZone
	}
	return checkText(s)
}
