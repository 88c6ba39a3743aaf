package load

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pgslrq/pgslrq/internal/load/source"
	"github.com/pgslrq/pgslrq/internal/load/value"
)

// A reading is one way to understand a column's values.
type reading uint8

const (
	asPoint reading = iota
	asComma
	asDMY
	asMDY
	asYMD
	asTime
	asInterval
	asBool
	asUUID
	readings
)

var (
	marks  = [readings]value.Mark{asPoint: value.Point, asComma: value.Comma}
	orders = [readings]value.Order{asDMY: value.DMY, asMDY: value.MDY, asYMD: value.YMD}
)

// A tally counts the cells of some kind, and keeps the first as an example.
type tally struct {
	count int64
	line  int
	text  string // as a message quotes it
	null  string // the flag that makes it NULL
}

func (t *tally) add(line int, text string) {
	if t.count++; t.count == 1 {
		t.line, t.text, t.null = line, value.Quote(text), nullFlag(text)
	}
}

func (t *tally) addIf(is bool, line int, text string) {
	if is {
		t.add(line, text)
	}
}

func (t tally) any() bool { return t.count > 0 }

func (t tally) String() string { return fmt.Sprintf("%s on line %d", t.text, t.line) }

// A profile is what the first pass learns of a column, in constant space.
type profile struct {
	values  int64           // cells that are neither empty nor missing
	misfits [readings]tally // the values that each reading fails on
	plain   int64           // values whose spelling leaves no doubt of their family
	missing tally           // NA and the like
	changed tally           // text with stray spaces or loose accents

	twoWays    tally // a value whose readings differ, as 1,234 and 03/04/2026
	twoWaysSep bool  // one of those has a comma

	numbers  [asComma + 1]numberProfile
	codes    tally
	marked   tally  // values that a format or a formula makes text
	unit     string // the first that a value has
	shares   bool   // it is % or ‰
	priced   tally  // with a currency, or as a percentage
	repriced tally  // with another unit
	bare     tally  // typed with none, and not zero
	nan      tally

	clocks, zoned, unzoned, fromUTC, shortYear, nanoseconds tally
	// zoneErrors has, under each order, the first time whose zone does not fix it.
	zoneErrors [readings]error
	foreign    tally // dates and times that are left to PostgreSQL
}

type numberProfile struct {
	fraction, over32, over64 bool
	grouped                  tally
	// notSerial says that some value is no spreadsheet date of recent decades.
	notSerial bool
	// forms are the spellings of all values, and rivals those that would make
	// another text equal to a value in each kind of cell.
	forms  value.Spelling
	rivals [source.Marked + 1]struct {
		value.Spelling
		tally
	}
}

// clash returns a value, in one of the kinds of cell, that may equal another as
// a number but not as text: 1.10 beside 1.1.
func (f *numberProfile) clash(kinds ...source.Kind) tally {
	for _, kind := range kinds {
		if f.rivals[kind].Spelling&f.forms != 0 {
			return f.rivals[kind].tally
		}
	}
	return tally{}
}

func bit(kind source.Kind) uint16 { return 1 << kind }

// survey is the first pass.
func (p *Plan) survey(ctx context.Context) error {
	return p.scan(ctx, Reading, func(r source.Row) error {
		if len(r.Cells) > len(p.all) {
			p.addColumns()
		}
		p.rows++
		for _, cell := range r.Cells {
			if p.kinds |= bit(cell.Kind); cell.Text != "" {
				p.filledKinds |= bit(cell.Kind)
			}
		}
		for _, c := range p.columns {
			cell := r.Cells[c.index]
			s := c.trim(cell.Text)
			if cell.Kind <= source.Marked && cell.Kind != source.Guarded {
				c.profile.changed.addIf(s != "" && value.Compose(s) != cell.Text, r.Line, cell.Text)
			}
			switch {
			case s == "" || slices.Contains(p.opts.Nulls, s):
			case c.isMissing(s):
				c.profile.missing.add(r.Line, s)
			default:
				c.observe(r.Line, s, cell.Kind, &p.opts)
			}
		}
		return nil
	})
}

// isMissing reports whether s means NULL if the column is not text. NaN is a
// value in a float, and in a numeric that the user asks for.
func (c *column) isMissing(s string) bool {
	holdsNaN := c.typ.family == floatFamily || c.typ.family == numericFamily && c.asked != ""
	return value.IsMissing(s) && (!holdsNaN || !strings.EqualFold(s, "nan"))
}

func (c *column) observe(line int, s string, kind source.Kind, opts *Options) {
	f := &c.profile
	f.values++
	f.marked.addIf(kind == source.Marked, line, s)
	var fits [readings]bool
	open := c.origin == inferred
	if open || c.typ.family.isNumber() {
		f.observeNumber(line, s, kind, &fits)
		f.nan.addIf(strings.EqualFold(s, "nan"), line, s)
	}
	if !fits[asPoint] && !fits[asComma] && (open || c.typ.family >= timeFamily) {
		parsed := c.observeMoment(line, s, opts, &fits)
		if fits[asInterval] = open && value.IsElapsed(s); fits[asInterval] && !parsed {
			f.plain++
		}
		if !open && !parsed && kind != source.Native {
			_, isDay := c.dayNumber(s)
			f.foreign.addIf(!isDay, line, s)
		}
	}
	if _, fits[asBool], _ = value.ParseBool(s); fits[asBool] {
		f.plain++
	}
	if fits[asUUID] = value.IsUUID(s); fits[asUUID] {
		f.plain++
	}
	for r, fit := range fits {
		f.misfits[r].addIf(!fit, line, s)
	}
}

func (f *profile) observeNumber(line int, s string, kind source.Kind, fits *[readings]bool) {
	native := kind == source.Native
	var n [asComma + 1]value.Number
	n[asPoint], fits[asPoint] = value.ParseNumber(s, value.Point)
	if native || !strings.ContainsAny(s, ".,．，") {
		n[asComma], fits[asComma] = n[asPoint], fits[asPoint]
	} else {
		n[asComma], fits[asComma] = value.ParseNumber(s, value.Comma)
	}
	if fits[asPoint] && fits[asComma] && n[asPoint].Text != n[asComma].Text {
		f.twoWays.add(line, s)
		f.twoWaysSep = f.twoWaysSep || strings.ContainsAny(s, ",，")
	}
	for r := range n {
		if fits[r] {
			f.numbers[r].observe(line, s, n[r], kind)
		}
	}
	number := n[asPoint]
	if !fits[asPoint] {
		if number = n[asComma]; !fits[asComma] {
			return
		}
	}
	f.codes.addIf(number.Code, line, s)
	if !number.Weak {
		f.plain++
	}
	if number.Unit == "" {
		f.bare.addIf(!native && strings.Trim(number.Text, "-0.") != "", line, s)
		return
	}
	if f.priced.add(line, s); f.unit == "" {
		f.unit, f.shares = strings.Clone(number.Unit), number.IsShare()
	}
	f.repriced.addIf(number.Unit != f.unit && (!f.shares || !number.IsShare()), line, s)
}

func (f *numberProfile) observe(line int, s string, n value.Number, kind source.Kind) {
	if kind == source.Typed { // a bare 1e3 or +1 is no label
		n.Rivals &= value.DecimalCounts
	}
	if f.forms |= n.Form; n.Rivals != 0 && kind <= source.Marked {
		f.rivals[kind].Spelling |= n.Rivals
		f.rivals[kind].add(line, s)
	}
	f.grouped.addIf(n.Grouped, line, s)
	whole, _, fraction := strings.Cut(n.Text, ".")
	f.fraction = f.fraction || fraction || n.IsShare()
	i, err := strconv.ParseInt(whole, 10, 64)
	f.over64 = f.over64 || err != nil
	f.over32 = f.over32 || i != int64(int32(i))
	f.notSerial = f.notSerial || !isRecentSerial(i)
}

// isRecentSerial reports whether a spreadsheet's day number is from 1927 to 2173.
func isRecentSerial(days int64) bool { return days >= 10000 && days <= 99999 }

// observeMoment reports whether s is spelled as a date or a time.
func (c *column) observeMoment(line int, s string, opts *Options, fits *[readings]bool) bool {
	f := &c.profile
	m, ok := value.ParseMoment(s)
	if !ok {
		// A time in a zone that is not known must not become text without a word.
		if i := strings.LastIndexByte(s, ' '); i > 0 && strings.Contains(s[:i], ":") && strings.ToUpper(s[i:]) == s[i:] {
			if m, ok := value.ParseMoment(s[:i]); ok && m.HasDate {
				f.plain++
			}
		}
		return false
	}
	if m.HasDate || !m.Weak {
		f.plain++
	}
	f.nanoseconds.addIf(m.SinceMidnight%time.Microsecond != 0, line, s)
	if fits[asTime] = !m.HasDate; fits[asTime] {
		return true
	}
	firstYear := cmp.Or(opts.FirstYear, 2000) // any will do to tell the order: the column is refused later
	var first *time.Time
	for r := asDMY; r <= asYMD; r++ {
		var t time.Time
		if t, fits[r] = m.Time(orders[r], firstYear); !fits[r] {
			continue
		}
		if first == nil {
			first = &t
		}
		f.twoWays.addIf(!t.Equal(*first), line, s)
		if m.Zone.Given() && len(m.Zone.Offsets) != 1 && f.zoneErrors[r] == nil {
			if _, err := instant(t, m.Zone, opts.TimeZone); err != nil {
				f.zoneErrors[r] = c.badValue(line, s, err)
			}
		}
	}
	f.clocks.addIf(m.HasClock, line, s)
	f.zoned.addIf(m.Zone.Given(), line, s)
	f.fromUTC.addIf(m.Zone.FromUTC, line, s)
	f.unzoned.addIf(!m.Zone.Given(), line, s)
	f.shortYear.addIf(m.ShortYear, line, s)
	return true
}
