package load

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/pgslrq/pgslrq/internal/load/source"
	"github.com/pgslrq/pgslrq/internal/load/value"
)

// settle chooses each column's reading and type from the survey.
func (p *Plan) settle() error {
	best := make([][]reading, len(p.columns))
	var shown witnesses
	for i, c := range p.columns {
		var err error
		if best[i], err = p.bestReadings(c); err != nil {
			return err
		}
		if len(best[i]) == 1 && !c.profile.misfits[best[i][0]].any() && c.decimal == 0 && c.order == "" {
			shown[best[i][0]] = c
		}
	}
	for i, c := range p.columns {
		if len(best[i]) > 0 {
			if err := p.choose(c, best[i], shown); err != nil {
				return err
			}
		}
		if c.origin == inferred {
			c.typ = parseType(c.inferType(len(best[i]) > 0))
		}
		if err := p.review(c); err != nil {
			return err
		}
	}
	return nil
}

// witnesses holds, for each reading, a column whose values allow no other.
type witnesses [readings]*column

// allows reports whether the flags and the column's type leave a reading open.
func (p *Plan) allows(c *column, r reading) bool {
	open := c.origin == inferred
	switch {
	case marks[r] != 0:
		mark := cmp.Or(c.decimal, p.opts.Decimal)
		// A column that fits only the other mark keeps it, unless its commas may be a list's.
		own := c.decimal == 0 && !c.profile.misfits[r].any() && c.profile.misfits[asPoint+asComma-r].any() &&
			(r == asPoint || !open || !p.file.CommaSeparated)
		return (open || c.typ.family.isNumber()) && (mark == 0 || mark == marks[r] || own)
	case orders[r] != "":
		order := cmp.Or(c.order, p.opts.DateOrder)
		return (open || c.typ.family.isDate()) && (order == "" || order == orders[r])
	}
	return open
}

// bestReadings returns the readings that fit the most values, or none if the
// column is text.
func (p *Plan) bestReadings(c *column) ([]reading, error) {
	f := &c.profile
	var best []reading
	for r := range readings {
		switch {
		case !p.allows(c, r):
		case best == nil || f.misfits[r].count < f.misfits[best[0]].count:
			best = []reading{r}
		case f.misfits[r].count == f.misfits[best[0]].count:
			best = append(best, r)
		}
	}
	if c.origin != inferred {
		return best, nil // the second pass names any value that does not fit
	}
	misfits, number := f.misfits[best[0]], marks[best[0]] != 0
	switch {
	case f.plain == 0:
	case number && f.codes.any():
		if !misfits.any() {
			p.note("%s is text, to keep codes such as %s as they are", c.name, f.codes)
		}
	case number && !misfits.any():
		if isText, err := p.keepsText(c, best[0]); isText {
			return nil, err
		}
		return best, nil
	case !misfits.any():
		return best, nil
	case 2*f.plain >= f.values:
		if misfits.count == f.values {
			return nil, p.keepAsText(c, misfits, "cannot be read as it is written, or as the flags say", "")
		}
		return nil, p.keepAsText(c, misfits, fmt.Sprintf("is not %s, as other values are (%s)", best[0].describe(), plural(misfits.count, "such value")), misfits.null+" if it means no value")
	}
	return nil, nil
}

// keepsText reports whether a column of numbers is text all the same, since as
// numbers its values would mean something else.
func (p *Plan) keepsText(c *column, r reading) (bool, error) {
	f := &c.profile
	asNumbers := c.flag("--type", "numeric") + " to read them as numbers"
	textKinds := []source.Kind{source.String, source.Marked}
	if p.filledKinds&bit(source.Typed) != 0 {
		textKinds = append(textKinds, source.Guarded, source.Quoted)
	}
	switch clash := f.numbers[r].clash(textKinds...); {
	case f.repriced.any():
		return true, p.keepAsText(c, f.repriced, "is in another currency or unit than "+f.priced.String(), "")
	case f.shares && f.bare.any():
		return true, p.keepAsText(c, f.bare, "is no percentage, as "+f.priced.String()+" is", asNumbers+", 7% as 0.07")
	case f.marked.count == f.values && p.filledKinds != bit(source.Marked):
		p.note("%s is text, as the file marks values such as %s; give %s", c.name, f.marked, asNumbers)
		return true, nil
	case clash.any():
		return true, p.keepAsText(c, clash, "is stored as text, and as a number could equal a value that is written otherwise", asNumbers)
	}
	return false, nil
}

// keepAsText reports a column that a few values keep from being more than
// text. Text loses nothing, but in a range column it would order 9 after 10,
// so there it is an error unless words are a third of the values or more.
func (p *Plan) keepAsText(c *column, odd tally, problem, remedy string) error {
	message := fmt.Sprintf("%s: %s %s", c.at(odd.line), odd.text, problem)
	switch f := &c.profile; {
	case slices.Contains(p.ranges, c) && 3*f.plain > 2*f.values:
		if remedy != "" {
			remedy += ", or "
		}
		return fmt.Errorf("%s: mend it, or give %s%s to keep the column as text", message, remedy, c.flag("--type", "text"))
	case remedy != "":
		p.note("%s, so the column is text; give %s", message, remedy)
	default:
		p.note("%s, so the column is text", message)
	}
	return nil
}

func (r reading) describe() string {
	return [readings]string{
		asPoint: "a number", asComma: "a number with a decimal comma",
		asDMY: "a date", asMDY: "a date with the month first", asYMD: "a date with the year first",
		asTime: "a time of day", asInterval: "a length of time", asBool: "true or false", asUUID: "a UUID",
	}[r]
}

// choose picks among a column's best readings. Where its own values leave two
// meanings it asks, since another column may have come from another source.
func (p *Plan) choose(c *column, best []reading, shown witnesses) error {
	f := &c.profile
	c.reading = best[0]
	number := marks[c.reading] != 0
	// In a comma-separated file, "1,2" beside 1.5 is more likely a list.
	if c.reading == asComma && c.origin == inferred && cmp.Or(c.decimal, p.opts.Decimal) == 0 && p.file.CommaSeparated && shown[asPoint] != nil {
		return fmt.Errorf("%s: %s seems to have a decimal comma, and %s has decimal points: say which it is with %s or %s",
			c.at(f.misfits[asPoint].line), f.misfits[asPoint].text, shown[asPoint].name, c.flag("--type", "numeric"), c.flag("--type", "text"))
	}
	if len(best) == 1 || !f.twoWays.any() || number && p.file.CommaSeparated && !f.twoWaysSep && shown[asComma] == nil {
		return nil
	}
	var choices []string
	for _, r := range best {
		flag, setting, rivals := "--date-order", string(orders[r]), []reading{asDMY, asMDY, asYMD}
		if number {
			flag, setting, rivals = "--decimal", map[value.Mark]string{value.Point: "point", value.Comma: "comma"}[marks[r]], []reading{asPoint, asComma}
		}
		choice := flag + " " + setting
		if slices.ContainsFunc(rivals, func(o reading) bool { return o != r && shown[o] != nil }) {
			choice = c.flag(flag, setting)
		}
		if shown[r] != nil {
			choices = append(choices, fmt.Sprintf("%s (%s, as %s has)", choice, r.spelling(), shown[r].name))
		} else if marks[r] != 0 || orders[r] != "" {
			choices = append(choices, fmt.Sprintf("%s (%s)", choice, r.spelling()))
		}
	}
	problem, also := "can be read as more than one date", ""
	if number {
		problem = "may have a decimal mark or a thousands separator"
	} else if f.shortYear.any() && p.opts.FirstYear == 0 {
		also = ", and " + firstYearHint
	}
	return fmt.Errorf("%s: %s %s, and no other value in the column tells which: give %s%s",
		c.at(f.twoWays.line), f.twoWays.text, problem, strings.Join(choices, " or "), also)
}

const firstYearHint = "the century of two-digit years, as in --first-year 1950 for 1950 to 2049"

func (r reading) spelling() string {
	return [readings]string{
		asPoint: "a decimal point", asComma: "a decimal comma",
		asDMY: "the day first", asMDY: "the month first", asYMD: "the year first",
	}[r]
}

// inferType returns the narrowest type that holds every value exactly.
func (c *column) inferType(fits bool) string {
	f := &c.profile
	switch {
	case !fits:
		return "text"
	case c.reading == asBool:
		return "boolean"
	case c.reading == asUUID:
		return "uuid"
	case c.reading == asTime:
		return "time"
	case c.reading == asInterval:
		return "interval"
	case f.zoned.any():
		return "timestamptz"
	case f.clocks.any():
		return "timestamp"
	case orders[c.reading] != "":
		return "date"
	}
	switch n := f.numbers[c.reading]; {
	case n.fraction || n.over64:
		return "numeric"
	case n.over32:
		return "bigint"
	}
	return "integer"
}

var namesDate = regexp.MustCompile(`date|time|datum|(^|_)(day|when|dob|ts|at)(_|$)`)

// review refuses what the column's type leaves open, and notes each way in
// which the table will not say what the file says.
func (p *Plan) review(c *column) error {
	f, family := &c.profile, c.typ.family
	orText := ""
	if c.origin == inferred {
		orText = ", or keep it as text with " + c.flag("--type", "text")
	}
	switch {
	case family.isDate() && f.shortYear.any() && p.opts.FirstYear == 0:
		return fmt.Errorf("%s: %s has a two-digit year: give %s%s", c.at(f.shortYear.line), f.shortYear.text, firstYearHint, orText)
	case family == instantFamily && f.zoneErrors[c.reading] != nil:
		return fmt.Errorf("%w%s", f.zoneErrors[c.reading], orText)
	case family == instantFamily && f.unzoned.any() && p.opts.TimeZone == nil:
		return fmt.Errorf("%s: %s %w", c.at(f.unzoned.line), f.unzoned.text, errNoZone)
	case family.isNumber() && f.repriced.any():
		return fmt.Errorf("%s: %s is in another currency or unit than %s", c.at(f.repriced.line), f.repriced.text, f.priced)
	}

	noteIf := func(is bool, t tally, what string) {
		if is && t.any() {
			p.note("%s: %s in %s, such as %s", c.name, what, plural(t.count, "row"), t)
		}
	}
	noteIf(family >= boolFamily, f.missing, "NULL for a missing value")
	noteIf(family == textFamily && c.origin != fromFile, f.missing, "kept as text (--null makes it NULL)")
	noteIf(family.isNumber() && c.reading == asComma && p.file.CommaSeparated && p.opts.Decimal == 0,
		f.misfits[asPoint], "a decimal comma")
	noteIf(family == textFamily && !p.opts.Verbatim, f.changed, "stray spaces trimmed or accents joined (--verbatim keeps them)")
	noteIf(family >= timeFamily, f.nanoseconds, "rounded to the microsecond")
	noteIf(family >= timeFamily, f.fromUTC, "an offset after UTC or GMT read as east of Greenwich where it has a plus")
	noteIf(family >= timeFamily, f.foreign, "left to PostgreSQL to read")
	noteIf(family == numericFamily, f.nan, "NaN kept as a value (--null makes it NULL)")
	noteIf(family.isNumber() && !f.shares, f.priced, "currency symbol dropped")
	noteIf(family.isNumber() && f.shares, f.priced, "a percentage read as a fraction, 7% as 0.07,")
	noteIf(family.isNumber(), f.codes, "a code read as a number")
	if family.isNumber() {
		n := f.numbers[c.reading]
		noteIf(true, n.grouped, "thousands separators dropped")
		if clash := n.clash(source.Typed, source.Guarded); c.origin == inferred && clash.any() {
			p.note("%s: as a number, %s could equal a value that is written otherwise; %s keeps them apart", c.name, clash, c.flag("--type", "text"))
		}
		if c.origin == inferred && !n.notSerial && namesDate.MatchString(c.name) {
			p.note("%s is a number; if it holds a spreadsheet's dates, give --type %[1]s=date or --type %[1]s=timestamp", c.name)
		}
	}
	if c.origin == inferred && family == textFamily && slices.Contains(p.ranges, c) && f.values > 0 {
		p.note("the range column %s is text, which is ordered by its characters: 10 comes before 9", c.name)
	}
	if c.origin == inferred && f.values == 0 && p.rows > 0 {
		p.note("%s is text, since it has no value to go by; --type gives it another type", c.name)
	}
	return nil
}

func plural(n int64, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}
