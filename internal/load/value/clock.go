package value

import (
	"math"
	"strconv"
	"strings"
	"time"
)

// Layouts of dates and times that PostgreSQL reads under any DateStyle, and
// ParseMoment under any Order.
const (
	ClockLayout     = "15:04:05.999999999"
	TimestampLayout = time.DateOnly + " " + ClockLayout
	InstantLayout   = TimestampLayout + "Z07:00"
)

// A Clock is a time of day, perhaps with its offset from UTC.
type Clock struct {
	SinceMidnight time.Duration
	Offset        time.Duration
	Zoned         bool
	// Weak says that it is a time only among plainer ones: 1:20 may be a ratio.
	Weak bool
}

// parseClock reads H:MM[:SS[.fraction]] [AM|PM] [zone].
func parseClock(s string) (Clock, bool) {
	var c Clock
	hours, s := cutDigits(s)
	minutes, s := cutDigits(strings.TrimPrefix(s, ":"))
	c.Weak = len(hours) == 1 && s == ""
	seconds, fraction := "00", ""
	if rest, found := strings.CutPrefix(s, ":"); found {
		if seconds, s = cutDigits(rest); len(s) > 1 && (s[0] == '.' || s[0] == ',') {
			fraction, s = cutDigits(s[1:])
		}
	}
	if !isShort(hours) || !isSixtieths(minutes) || !isSixtieths(seconds) || len(fraction) > 9 {
		return c, false
	}
	hour := atoi(hours)
	s = strings.ToUpper(strings.TrimLeft(s, " "))
	for i, half := range [...]string{"AM", "PM", "A.M.", "P.M."} {
		if rest, found := strings.CutPrefix(s, half); found {
			if hour < 1 || hour > 12 {
				return c, false
			}
			hour, s = hour%12+i%2*12, strings.TrimLeft(rest, " ")
			break
		}
	}
	c.SinceMidnight = time.Duration(hour*3600+atoi(minutes)*60+atoi(seconds))*time.Second +
		time.Duration(atoi((fraction + "000000000")[:9]))
	return c, hour < 24 && (s == "" || c.parseZone(s))
}

// parseZone reads Z, UTC, GMT, +01, +0100 and -03:30. Other abbreviations name
// more than one zone, and GMT+1 lies east or west according to who wrote it.
func (c *Clock) parseZone(s string) bool {
	c.Zoned = true
	if s == "Z" || s == "UTC" || s == "GMT" {
		return true
	}
	hours, rest := cutDigits(s[1:])
	minutes := "00"
	if len(hours) == 4 {
		hours, minutes = hours[:2], hours[2:]
	} else if after, found := strings.CutPrefix(rest, ":"); found {
		minutes, rest = cutDigits(after)
	}
	if s[0] != '+' && s[0] != '-' || rest != "" || len(hours) != 2 || hours > "15" || !isSixtieths(minutes) {
		return false
	}
	if c.Offset = time.Duration(atoi(hours)*60+atoi(minutes)) * time.Minute; s[0] == '-' {
		c.Offset = -c.Offset
	}
	return true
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
