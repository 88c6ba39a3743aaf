package load

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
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
		if len(best[i]) == 1 && !c.profile.misfits[best[i][0]].any() {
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

// witnesses holds, for each reading, a column that allows no other.
type witnesses [readings]*column

// allows reports whether the flags and the column's type leave a reading open.
func (p *Plan) allows(c *column, r reading) bool {
	open := c.origin == inferred
	switch {
	case marks[r] != 0:
		return (open || c.typ.family.isNumber()) && (p.opts.Decimal == 0 || p.opts.Decimal == marks[r])
	case orders[r] != "":
		return (open || c.typ.family.isDate()) && (p.opts.DateOrder == "" || p.opts.DateOrder == orders[r])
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
	misfits := f.misfits[best[0]]
	switch {
	case f.plain == 0:
	case f.codes.any() && marks[best[0]] != 0:
		if !misfits.any() {
			p.note("%s is text, to keep codes such as %s as they are", c.name, f.codes)
		}
	case f.repriced.any() && !misfits.any():
		return nil, p.keepAsText(c, f.repriced, "is in another currency than "+f.priced.String())
	case !misfits.any():
		return best, nil
	case 2*f.plain >= f.values && misfits.count < f.values:
		return nil, p.keepAsText(c, misfits, "is not "+best[0].describe()+", as other values are")
	case 2*f.plain >= f.values:
		return nil, p.keepAsText(c, misfits, "cannot be read as it is written, or as the flags say")
	}
	return nil, nil
}

// keepAsText reports a column that a few values keep from being more than
// text. Text loses nothing, but in a range column it would order 9 after 10,
// so there it is an error unless words are a third of the values or more.
func (p *Plan) keepAsText(c *column, odd tally, problem string) error {
	message := fmt.Sprintf("%s: %s %s (%s)", c.at(odd.line), odd.text, problem, plural(odd.count, "such value"))
	if f := &c.profile; slices.Contains(p.ranges, c) && 3*f.plain > 2*f.values {
		return fmt.Errorf("%s: mend it, give --null %s if it means no value, or keep the column as text with --type %s=text", message, odd.text, c.name)
	}
	p.note("%s, so the column is text; if that means no value, give --null %s", message, odd.text)
	return nil
}

func (r reading) describe() string {
	return [readings]string{
		asPoint: "a number", asComma: "a number with a decimal comma",
		asDMY: "a date", asMDY: "a date with the month first", asYMD: "a date with the year first",
		asTime: "a time of day", asBool: "true or false", asUUID: "a UUID",
	}[r]
}

// choose picks among a column's best readings, by what other columns show.
func (p *Plan) choose(c *column, best []reading, shown witnesses) error {
	f := &c.profile
	c.reading = best[0]
	number := marks[c.reading] != 0
	// In a comma-separated file, "1,2" beside 1.5 is more likely a list.
	if c.reading == asComma && c.origin == inferred && p.opts.Decimal == 0 && p.file.CommaSeparated && shown[asPoint] != nil {
		return fmt.Errorf("%s: %s seems to have a decimal comma, and %s has decimal points: say which it is with --type %s=numeric or --type %[4]s=text",
			c.at(f.misfits[asPoint].line), f.misfits[asPoint].text, shown[asPoint].name, c.name)
	}
	if len(best) == 1 || !f.twoWays.any() || f.misfits[c.reading].any() {
		return nil
	}
	backed := filter(best, func(r reading) bool { return shown[r] != nil })
	if number && p.file.CommaSeparated && !f.twoWaysSep {
		if shown[asComma] == nil {
			return nil
		}
		backed = nil // the file's convention and another column disagree
	}
	switch {
	case len(backed) == 1:
		c.reading = backed[0]
		p.note("%s: %s was read as %s is written, with %s", c.name, f.twoWays, shown[c.reading].name, c.reading.spelling())
		return nil
	case number:
		return fmt.Errorf("%s: %s may have a decimal mark or a thousands separator, and no other value tells: give --decimal point (1,234.5) or --decimal comma (1.234,5)",
			c.at(f.twoWays.line), f.twoWays.text)
	}
	var choices []string
	for _, r := range best {
		choices = append(choices, fmt.Sprintf("--date-order %s (%s)", orders[r], r.spelling()))
	}
	also := ""
	if f.shortYear.any() && p.opts.FirstYear == 0 {
		also = ", and " + firstYearHint
	}
	return fmt.Errorf("%s: %s can be read as more than one date, and no other value tells which: give %s%s",
		c.at(f.twoWays.line), f.twoWays.text, strings.Join(choices, " or "), also)
}

const firstYearHint = "--first-year YEAR for the century of two-digit years (1950 reads them as 1950 to 2049)"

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
	switch {
	case family.isDate() && f.shortYear.any() && p.opts.FirstYear == 0:
		return fmt.Errorf("%s: %s has a two-digit year: give %s, or --type %s=text if it is no date",
			c.at(f.shortYear.line), f.shortYear.text, firstYearHint, c.name)
	case family == instantFamily && f.unzoned.any() && p.opts.TimeZone == nil:
		return fmt.Errorf("%s: %s %w", c.at(f.unzoned.line), f.unzoned.text, errNoZone)
	case family.isNumber() && f.repriced.any():
		return fmt.Errorf("%s: %s is in another currency than %s", c.at(f.repriced.line), f.repriced.text, f.priced)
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
	noteIf(family.isNumber(), f.priced, "currency symbol dropped")
	noteIf(family.isNumber(), f.codes, "a code read as a number")
	if family.isNumber() {
		n := f.numbers[c.reading]
		noteIf(true, n.grouped, "thousands separators dropped")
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
