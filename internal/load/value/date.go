package value

import (
	"cmp"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// An Order says which of a date's three numbers is the day, the month and the year.
type Order string

// The date orders.
const (
	DMY Order = "dmy"
	MDY Order = "mdy"
	YMD Order = "ymd"
)

const maxMomentLength = 100

// A Moment is a date, a time of day or both, as written: its numbers become a
// day only under an Order.
type Moment struct {
	Clock
	HasDate  bool
	HasClock bool
	// ShortYear says that the year has two digits, so its century is unknown.
	ShortYear bool

	parts    [3]int
	fixed    Order // the order that the spelling itself shows, if any
	yearLast bool  // the first part cannot be the year
}

// ParseMoment reads the spelling of a date, a time of day or both. Whether the
// date exists is for Time to say.
func ParseMoment(s string) (Moment, bool) {
	var m Moment
	if len(s) < len("1:00") || len(s) > maxMomentLength {
		return m, false
	}
	s = usualLayout(plainForms(s))
	if colon := strings.IndexByte(s, ':'); colon >= 0 {
		start := colon
		for start > 0 && isDigit(s[start-1]) {
			start--
		}
		if m.Clock, m.HasClock = parseClock(s[start:]); !m.HasClock {
			return m, false
		}
		if start == 0 {
			return m, !m.Zone.Given() // 10:00-11:00 is a span
		}
		if s = s[:start]; !strings.ContainsAny(s[start-1:], "Tt ") {
			return m, false
		}
		s = strings.TrimSuffix(strings.TrimRight(s[:start-1], ", "), " at")
	}
	m.HasDate = m.parseNumbers(s) || m.parseNamed(s)
	return m, m.HasDate
}

// Layouts that programs write, and how each goes into the usual one of a date,
// a space and a time with colons.
var (
	isoBasic   = regexp.MustCompile(`^(\d{4})-?(\d\d)-?(\d\d)[Tt ](\d\d)(?::?(\d\d)(?::?(\d\d(?:[.,]\d+)?))?)?([Zz+ -].*)?$`)
	unixDate   = regexp.MustCompile(`^(\pL{3} \pL{3} +\d\d?) (\d\d?:\d\d:.*) (\d{4})$`)
	webLogDate = regexp.MustCompile(`^\[?(\d\d/\pL{3}/\d{4}):(\d\d:[^\]]*)\]?$`)
)

// usualLayout rewrites 20260304T0506Z, Wed Mar  4 05:06:07 CET 2026 and
// 04/Mar/2026:05:06:07 +0100.
func usualLayout(s string) string {
	const clockAt = len("2026-03-04T")
	switch {
	case len(s) < clockAt, len(s) > clockAt+2 && s[4] == '-' && s[clockAt+2] == ':':
	case isDigit(s[0]) && isDigit(s[2]):
		// After a space, a few digits alone may be anything.
		if m := isoBasic.FindStringSubmatch(s); m != nil && (m[6] != "" || strings.ContainsAny(s, ":Tt")) {
			return m[1] + "-" + m[2] + "-" + m[3] + " " + m[4] + ":" + cmp.Or(m[5], "00") + ":" + cmp.Or(m[6], "00") + m[7]
		}
	case !strings.Contains(s, ":"):
	case s[3] == ' ':
		return unixDate.ReplaceAllString(s, "$1 $3 $2")
	default:
		return webLogDate.ReplaceAllString(s, "$1 $2")
	}
	return s
}

var hanDate = strings.NewReplacer("年", "-", "月", "-", "日", "")

// parseNumbers reads 2026-03-04, 3/4/2026, 03.04.26 and 2026年3月4日.
func (m *Moment) parseNumbers(s string) bool {
	if strings.HasSuffix(s, "日") {
		s = hanDate.Replace(s)
	}
	a, s := cutDigits(s)
	if s == "" || !strings.Contains("-/.", s[:1]) {
		return false
	}
	separator := s[:1]
	b, s := cutDigits(strings.TrimPrefix(s[1:], " "))
	s, found := strings.CutPrefix(s, separator)
	c, s := cutDigits(strings.TrimPrefix(s, " "))
	if !found || s != "" || !isShort(b) {
		return false
	}
	switch {
	case len(a) == 4 && isShort(c):
		m.fixed = YMD
	case isShort(a) && len(c) == 4:
		m.yearLast = true
	case isShort(a) && len(c) == 2 && (separator == "/" || len(a)+len(b) == 4): // 1.2.10 is a version
		m.ShortYear, m.yearLast = true, len(a) == 1
	default:
		return false
	}
	m.parts = [3]int{atoi(a), atoi(b), atoi(c)}
	return true
}

// parseNamed reads dates that name their month: 4 Mar 2026, 04-MAR-26,
// 04MAR2026, Wednesday, March 4th, 2026.
func (m *Moment) parseNamed(s string) bool {
	var numbers [2]string
	count, month, monthAt := 0, 0, 0
	for s != "" {
		digits, rest := cutDigits(s)
		if digits != "" {
			if count == len(numbers) {
				return false
			}
			numbers[count], s = digits, rest
			count++
			continue
		}
		end := strings.IndexAny(s, "0123456789 ,-/.")
		if end == 0 {
			s = s[1:]
			continue
		} else if end < 0 {
			end = len(s)
		}
		word := strings.ToLower(s[:end])
		s = s[end:]
		switch kind := dateWords[word]; {
		case kind > 0 && month == 0:
			month, monthAt = kind, count
		case kind == weekday && count == 0, kind == ordinal && count == 1:
		default:
			return false
		}
	}
	a, c := numbers[0], numbers[1]
	switch {
	case month == 0 || monthAt == 2:
		return false
	case len(a) == 4 && isShort(c) && monthAt == 1:
		m.fixed = YMD
	case isShort(a) && (len(c) == 4 || len(c) == 2):
		m.fixed, m.ShortYear = DMY, len(c) == 2
	default:
		return false
	}
	m.parts = [3]int{atoi(a), month, atoi(c)}
	m.yearLast = len(a) == 1 || monthAt == 0
	return true
}

// The words of a date that are not months.
const (
	weekday = -1
	ordinal = -2 // or another word that follows the day
)

// dateWords maps a month's name to its number, and other words to their kind.
var dateWords = func() map[string]int {
	words := map[string]int{"sept": 9, "st": ordinal, "nd": ordinal, "rd": ordinal, "th": ordinal, "er": ordinal, "de": ordinal}
	for i, names := range [...]string{ // German, French, Spanish, Italian, Portuguese and Dutch
		"januar jänner janvier janv enero ene gennaio gen janeiro januari",
		"februar février févr febrero febbraio fevereiro fev februari",
		"märz mär mrz mars marzo março maart mrt",
		"avril avr abril abr aprile",
		"mai mayo maggio mag maio mei",
		"juni juin junio giugno giu junho",
		"juli juillet juil julio luglio lug julho",
		"août agosto ago augustus",
		"septembre septiembre settembre set setembro",
		"oktober okt octobre octubre ottobre ott outubro out",
		"novembre noviembre novembro",
		"dezember dez décembre déc diciembre dicembre dic dezembro",
	} {
		for name := range strings.FieldsSeq(names) {
			words[name] = i + 1
		}
	}
	add := func(name string, kind int) {
		name = strings.ToLower(name)
		words[name], words[name[:3]] = kind, kind
	}
	for m := time.January; m <= time.December; m++ {
		add(m.String(), int(m))
	}
	for d := time.Sunday; d <= time.Saturday; d++ {
		add(d.String(), weekday)
	}
	return words
}()

// Time returns the calendar day and wall clock, in UTC, that m names under
// order, or false if there is no such day. A two-digit year falls in the
// hundred years from firstYear.
func (m Moment) Time(order Order, firstYear int) (time.Time, bool) {
	// 24-Jan-31 names its month, and may still begin with its year.
	if m.fixed != "" && (order != YMD || !m.ShortYear || m.yearLast) {
		order = m.fixed
	}
	day, month, year := m.parts[0], m.parts[1], m.parts[2]
	switch order {
	case MDY:
		day, month = month, day
	case YMD:
		day, year = year, day
	}
	if m.ShortYear {
		year = firstYear + (year-firstYear%100+100)%100
	}
	t := time.Date(year, time.Month(month), day, 0, 0, 0, 0, time.UTC)
	_, gotMonth, gotDay := t.Date()
	exists := m.HasDate && year > 0 && int(gotMonth) == month && gotDay == day
	return t.Add(m.SinceMidnight), exists && (order != YMD || !m.yearLast)
}

// isShort reports whether digits could be a day, a month or an hour.
func isShort(digits string) bool { return len(digits) == 1 || len(digits) == 2 }

// atoi converts a few digits, which cannot fail.
func atoi(digits string) int {
	n, _ := strconv.Atoi(digits)
	return n
}
