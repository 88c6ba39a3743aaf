package value

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"
)

// Layouts of dates and times that PostgreSQL reads under any DateStyle, and
// ParseMoment under any Order.
const (
	TimestampLayout = time.DateOnly + " 15:04:05.999999999"
	InstantLayout   = TimestampLayout + "Z07:00"
)

// Spell formats t by a layout that starts with its year, in either era.
func Spell(t time.Time, layout string) string {
	if t.Year() > 0 {
		return t.Format(layout)
	}
	return fmt.Sprintf("%04d%s BC", 1-t.Year(), t.Format(strings.TrimPrefix(layout, "2006")))
}

// SpellClock formats a time of day, or a length of time, as hours, minutes and seconds.
func SpellClock(d time.Duration) string {
	return fmt.Sprintf("%02d%s", d/time.Hour, time.Time{}.Add(d).Format(":04:05.999999999"))
}

// A Clock is a time of day, up to 24:00, perhaps with its zone.
type Clock struct {
	SinceMidnight time.Duration
	Zone          Zone
	// Weak says that it is a time only among plainer ones: 1:20 may be a ratio.
	Weak bool
}

// parseClock reads H:MM[:SS[.fraction]] [AM|PM] [zone].
func parseClock(s string) (Clock, bool) {
	var c Clock
	hours, rest, s, ok := cutClock(s)
	if c.Weak = len(hours) == 1 && s == "" && !rest.seconds; !ok || !isShort(hours) {
		return c, false
	}
	hour := atoi(hours)
	s = strings.TrimLeft(s, " ")
	for i, half := range [...]string{"AM", "PM", "A.M.", "P.M."} {
		if n := len(half); len(s) >= n && strings.EqualFold(s[:n], half) && (len(s) == n || s[n] < 'A') {
			if hour < 1 || hour > 12 {
				return c, false
			}
			hour, s = hour%12+i%2*12, strings.TrimLeft(s[n:], " ")
			break
		}
	}
	if c.SinceMidnight = time.Duration(hour)*time.Hour + rest.Duration; s != "" {
		c.Zone, ok = parseZone(s)
	}
	return c, ok && c.SinceMidnight <= 24*time.Hour
}

// pastHour is the minutes and seconds of a time.
type pastHour struct {
	time.Duration
	seconds bool // they were written
}

// cutClock takes H…:MM[:SS[.fraction]] off s. A leap second runs into the next minute.
func cutClock(s string) (hours string, past pastHour, rest string, ok bool) {
	hours, s = cutDigits(s)
	minutes, s := cutDigits(strings.TrimPrefix(s, ":"))
	seconds, fraction := "00", ""
	if s, past.seconds = strings.CutPrefix(s, ":"); past.seconds {
		if seconds, s = cutDigits(s); len(s) > 1 && (s[0] == '.' || s[0] == ',') {
			fraction, s = cutDigits(s[1:])
		}
	}
	past.Duration = time.Duration(atoi(minutes)*60+atoi(seconds))*time.Second + time.Duration(atoi((fraction + "000000000")[:9]))
	return hours, past, s, hours != "" && isSixtieths(minutes) && (isSixtieths(seconds) || minutes+seconds == "5960")
}

// IsElapsed reports whether s is hours, minutes and seconds, as a stopwatch
// writes them and PostgreSQL reads an interval: 36:00:00.
func IsElapsed(s string) bool {
	hours, past, rest, ok := cutClock(strings.TrimPrefix(s, "-"))
	return ok && past.seconds && rest == "" && len(hours) <= 7 && !strings.Contains(s, ",")
}

func isSixtieths(digits string) bool { return len(digits) == 2 && digits < "60" }

// ParseSerial reads a spreadsheet's count of days, and splits it into whole
// days and a time of day.
func ParseSerial(s string) (days int, clock time.Duration, ok bool) {
	const lastDay = 2958465 // 9999-12-31
	serial, err := strconv.ParseFloat(s, 64)
	if err != nil || !(serial >= 0 && serial < lastDay+1) {
		return 0, 0, false
	}
	whole, fraction := math.Modf(serial)
	clock = time.Duration(fraction * float64(24*time.Hour))
	// A day's fraction is inexact by up to a microsecond, or by five where
	// only 15 digits were saved: within that, a round time was meant.
	slack := time.Microsecond
	if len(s) <= len("45355.3333333333") {
		slack *= 5
	}
	if round := clock.Round(time.Millisecond); (clock - round).Abs() <= slack {
		clock = round
	}
	clock = clock.Round(time.Microsecond)
	return int(whole) + int(clock/(24*time.Hour)), clock % (24 * time.Hour), true
}

// SerialDay returns the day that a spreadsheet numbers days, or false for the
// two that its 1900 system has and the calendar lacks.
func SerialDay(days int, from1904 bool) (time.Time, bool) {
	const february29 = 60
	switch {
	case from1904:
		return time.Date(1904, 1, 1+days, 0, 0, 0, 0, time.UTC), true
	case days < february29:
		return time.Date(1899, 12, 31+days, 0, 0, 0, 0, time.UTC), days > 0
	}
	return time.Date(1899, 12, 30+days, 0, 0, 0, 0, time.UTC), days != february29
}
