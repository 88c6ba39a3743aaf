package load

import (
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
	text  string
}

func (t *tally) add(line int, text string) {
	if t.count++; t.count == 1 {
		t.line, t.text = line, source.Quote(text)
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
	currency rune
	priced   tally // with a currency symbol
	repriced tally // with another

	clocks, zoned, unzoned, shortYear, nanoseconds tally
}

type numberProfile struct {
	fraction, over32, over64 bool
	grouped                  tally
	// notSerial says that some value is no spreadsheet date of recent decades.
	notSerial bool
}

// survey is the first pass.
func (p *Plan) survey(ctx context.Context) error {
	p.quotesAll = true
	return p.scan(ctx, Reading, func(r source.Row) error {
		if len(r.Cells) > len(p.columns) {
			p.addColumns()
		}
		p.rows++
		for i, cell := range r.Cells {
			c := p.columns[i]
			p.quotesAll = p.quotesAll && cell.Kind != source.Typed
			s := value.Trim(cell.Text)
			if cell.Kind == source.Typed || cell.Kind == source.Quoted {
				c.profile.changed.addIf(s != "" && value.Compose(s) != cell.Text, r.Line, cell.Text)
			}
			switch {
			case s == "" || slices.Contains(p.opts.Nulls, s):
			case c.isMissing(s):
				c.profile.missing.add(r.Line, s)
			default:
				c.observe(r.Line, s, cell.Kind == source.Native, p.opts.FirstYear)
			}
		}
		return nil
	})
}

// isMissing reports whether s means NULL if the column is not text.
func (c *column) isMissing(s string) bool {
	return value.IsMissing(s) && (c.typ.family != floatFamily || !strings.EqualFold(s, "nan"))
}

func (c *column) observe(line int, s string, native bool, firstYear int) {
	f := &c.profile
	f.values++
	var fits [readings]bool
	open := c.origin == inferred
	if open || c.typ.family.isNumber() {
		f.observeNumber(line, s, native, &fits)
	}
	if !fits[asPoint] && !fits[asComma] && (open || c.typ.family >= timeFamily) {
		f.observeMoment(line, s, firstYear, &fits)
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

func (f *profile) observeNumber(line int, s string, native bool, fits *[readings]bool) {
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
			f.numbers[r].observe(line, s, n[r])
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
	if number.Currency != 0 {
		if f.priced.add(line, s); f.currency == 0 {
			f.currency = number.Currency
		}
		f.repriced.addIf(number.Currency != f.currency, line, s)
	}
}

func (f *numberProfile) observe(line int, s string, n value.Number) {
	f.grouped.addIf(n.Grouped, line, s)
	whole, _, fraction := strings.Cut(n.Text, ".")
	f.fraction = f.fraction || fraction
	i, err := strconv.ParseInt(whole, 10, 64)
	f.over64 = f.over64 || err != nil
	f.over32 = f.over32 || i != int64(int32(i))
	f.notSerial = f.notSerial || !isRecentSerial(i)
}

// isRecentSerial reports whether a spreadsheet's day number is from 1927 to 2173.
func isRecentSerial(days int64) bool { return days >= 10000 && days <= 99999 }

func (f *profile) observeMoment(line int, s string, firstYear int, fits *[readings]bool) {
	m, ok := value.ParseMoment(s)
	if !ok {
		return
	}
	if m.HasDate || !m.Weak {
		f.plain++
	}
	f.nanoseconds.addIf(m.SinceMidnight%time.Microsecond != 0, line, s)
	if fits[asTime] = !m.HasDate; fits[asTime] {
		return
	}
	if firstYear == 0 {
		firstYear = 2000 // any will do to tell the order: the column is refused later
	}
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
	}
	f.clocks.addIf(m.HasClock, line, s)
	f.zoned.addIf(m.Zoned, line, s)
	f.unzoned.addIf(!m.Zoned, line, s)
	f.shortYear.addIf(m.ShortYear, line, s)
}
