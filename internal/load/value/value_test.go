package value

import (
	"math/big"
	"strings"
	"testing"
	"time"
)

// numberCases give each spelling's value with a decimal point and with a
// decimal comma; "" where it has none.
var numberCases = []struct{ in, point, comma string }{
	{"12", "12", "12"},
	{"-12.50", "-12.50", ""},
	{"12,50", "", "12.50"},
	{".5", "0.5", ""},
	{"0.123", "0.123", ""},
	{"1.234", "1.234", "1234"},
	{"1,234", "1234", "1.234"},
	{"1234,567", "", "1234.567"},
	{"1,234,567.89", "1234567.89", ""},
	{"1.234.567,89", "", "1234567.89"},
	{"1\u00a0234\u202f567,8", "", "1234567.8"},
	{"1’234.5", "1234.5", ""},
	{"12,34,567", "1234567", ""},
	{"1e3", "1000", "1000"},
	{"1.200E+01", "12.00", ""},
	{"2,5e-3", "", "0.0025"},
	{"−5", "-5", "-5"},
	{"(5.25)", "-5.25", ""},
	{"5.25-", "-5.25", ""},
	{"-$5", "-5", "-5"},
	{"$ (5)", "-5", "-5"},
	{"5,5 €", "", "5.5"},
	{"１２．５", "12.5", ""},
	{"-inf", "-Infinity", "-Infinity"},
	{"0.1234567890123456789012345", "0.1234567890123456789012345", ""},
	{in: "1,23,4"}, {in: "1,2345,678"}, {in: "1,234,56,789"}, {in: "1,234 567"}, {in: "12 34"}, {in: "1.2.3"},
	{in: "--5"}, {in: "(-5)"}, {in: "-"}, {in: "."}, {in: "$"}, {in: "e5"}, {in: "1e"}, {in: "1e999"},
	{"12.5%", "0.125", ""}, {"12,5 %", "", "0.125"}, {"100%", "1", "1"}, {"(7%)", "-0.07", "-0.07"}, {"%50", "0.5", "0.5"}, {"2‰", "0.002", "0.002"},
	{"EUR 5.50", "5.50", ""}, {"-R$ 5,5", "", "-5.5"}, {"5 zł", "5", "5"},
	{in: "5%%"}, {in: "$5%"}, {in: "%"}, {in: "TOP 10"}, {in: "0x10"}, {in: "1_000"}, {in: "1-2"}, {in: "$5€"}, {in: "NaN"},
}

func TestParseNumber(t *testing.T) {
	for _, c := range numberCases {
		for mark, want := range map[Mark]string{Point: c.point, Comma: c.comma} {
			if n, ok := ParseNumber(c.in, mark); ok != (want != "") || ok && n.Text != want {
				t.Errorf("ParseNumber(%q, %c) = %q, %v; want %q", c.in, mark, n.Text, ok, want)
			}
		}
	}
}

func TestCodes(t *testing.T) {
	for in, want := range map[string]bool{
		"00501": true, "-007": true, "+15551234567": true, "12E3": true, "192.168.100.200": true,
		"0": false, "0,5": false, "+15": false, "1e3": false, "1E+03": false, "1.234.567.890": false,
	} {
		if n, ok := ParseNumber(in, Comma); !ok || n.Code != want {
			t.Errorf("%q: ok = %v, Code = %v, want %v", in, ok, n.Code, want)
		}
	}
}

// FuzzParseNumber holds the parser to math/big wherever both read the text.
func FuzzParseNumber(f *testing.F) {
	for _, c := range numberCases {
		f.Add(c.in)
	}
	f.Fuzz(func(t *testing.T, s string) {
		for _, mark := range []Mark{Point, Comma} {
			n, ok := ParseNumber(s, mark)
			if !ok || strings.HasSuffix(n.Text, "Infinity") {
				continue
			}
			got, ok := new(big.Rat).SetString(n.Text)
			if !ok || strings.Trim(n.Text, "-.0123456789") != "" {
				t.Fatalf("%q gave %q, which is no plain decimal", s, n.Text)
			}
			if want, ok := new(big.Rat).SetString(s); ok && mark == Point && got.Cmp(want) != 0 {
				t.Fatalf("%q gave %s, want %s", s, got, want)
			}
		}
	})
}

// momentCases give each spelling's instant under an order; "" where it has none.
var momentCases = []struct {
	in    string
	order Order
	want  string
}{
	{"2026-03-04", DMY, "2026-03-04 00:00:00"},
	{"2026/3/4 5:06", MDY, "2026-03-04 05:06:00"},
	{"2026年3月4日", DMY, "2026-03-04 00:00:00"},
	{"03/04/2026", DMY, "2026-04-03 00:00:00"},
	{"03/04/2026", MDY, "2026-03-04 00:00:00"},
	{"03/04/2026", YMD, ""},
	{"13/04/2026", MDY, ""},
	{"3. 4. 2026", DMY, "2026-04-03 00:00:00"},
	{"03.04.49", DMY, "2049-04-03 00:00:00"},
	{"03.04.50", DMY, "1950-04-03 00:00:00"},
	{"26/03/04", YMD, "2026-03-04 00:00:00"},
	{"04-MAR-26", MDY, "2026-03-04 00:00:00"},
	{"26-Mar-04", YMD, "2026-03-04 00:00:00"},
	{"04MAR2026", YMD, "2026-03-04 00:00:00"},
	{"04OCT2026 10:00", DMY, "2026-10-04 10:00:00"},
	{"Wednesday, March 4th, 2026 at 12:05 AM", DMY, "2026-03-04 00:05:00"},
	{"Mar 4, 2026, 12:05:01 p.m.", DMY, "2026-03-04 12:05:01"},
	{"4. März 2026", MDY, "2026-03-04 00:00:00"},
	{"4 de marzo de 2026", MDY, "2026-03-04 00:00:00"},
	{"2026-03-04T05:06:07,25Z", DMY, "2026-03-04 05:06:07.25"},
	{"2026-03-04 05:06:07+05:30", DMY, "2026-03-03 23:36:07"},
	{"2026-03-04 05:06:07 -0100", DMY, "2026-03-04 06:06:07"},
	{"2024-02-29", DMY, "2024-02-29 00:00:00"},
	{"2026-02-29", DMY, ""},
	{"0000-00-00", DMY, ""},
	{"2026-03-04 24:00", DMY, "2026-03-05 00:00:00"},
	{"2026-03-04 24:01", DMY, ""},
	{"2016-12-31 23:59:60Z", DMY, "2017-01-01 00:00:00"},
	{"20260304T050607Z", DMY, "2026-03-04 05:06:07"},
	{"20260304T050607.25+0100", DMY, "2026-03-04 04:06:07.25"},
	{"20260304T0506", DMY, "2026-03-04 05:06:00"},
	{"20260304T05Z", DMY, "2026-03-04 05:00:00"},
	{"20260304T05:06:07", DMY, "2026-03-04 05:06:07"},
	{"2026-03-04T050607-03", DMY, "2026-03-04 08:06:07"},
	{"20260304 050607", DMY, "2026-03-04 05:06:07"},
	{"20260304 0506", DMY, ""},
	{"2026-03-04 05:06 CET", DMY, "2026-03-04 04:06:00"},
	{"4.7.2026 05:06 MESZ", DMY, "2026-07-04 03:06:00"},
	{"3/4/2026 5:06 PM EST", MDY, "2026-03-04 22:06:00"},
	{"2026-07-04 05:06 Europe/Paris", DMY, "2026-07-04 03:06:00"},
	{"2026-07-04T05:06+02:00[Europe/Paris]", DMY, "2026-07-04 03:06:00"},
	{"2026-03-04 05:06:07 +0100 CET", DMY, "2026-03-04 04:06:07"},
	{"2026-03-04 05:06 UTC+5:30", DMY, "2026-03-03 23:36:00"},
	{"1880-03-04 05:06:07+00:09:21", DMY, "1880-03-04 04:56:46"},
	{"Wed Mar 04 2026 05:06:07 GMT+0100 (Central European Standard Time)", DMY, "2026-03-04 04:06:07"},
	{"Wed Mar  4 05:06:07 PST 2026", DMY, "2026-03-04 13:06:07"},
	{"Wed, 04 Mar 2026 05:06:07 GMT", DMY, "2026-03-04 05:06:07"},
	{"04/Mar/2026:05:06:07 +0100", DMY, "2026-03-04 04:06:07"},
	{"2026-03-04 5:06pm+01", DMY, "2026-03-04 16:06:00"},
	{"2026-03-04 05:06 America/Lima", DMY, "2026-03-04 10:06:00"},
	{"2026-03-04 8:00-9:00", DMY, ""},
	{"2026-03-04 05:06 Mars/Olympus", DMY, ""},
	{"2026-03-04 13:00 PM", DMY, ""},
	{"2026-03-04 05:06 CST", DMY, ""},
	{"2026-03/04", DMY, ""},
	{"March 2026", DMY, ""},
	{"1.2.10", DMY, ""},
}

// inUTC spells the instant that m's zone makes of wall, or "" unless there is just one.
func inUTC(m Moment, wall time.Time) string {
	if found := m.Zone.Instants(wall, nil); len(found) == 1 {
		wall = found[0]
	} else if m.Zone.Given() {
		return ""
	}
	return wall.Format(TimestampLayout)
}

func TestMoment(t *testing.T) {
	for _, c := range momentCases {
		got := ""
		if m, ok := ParseMoment(c.in); ok {
			if at, ok := m.Time(c.order, 1950); ok {
				got = inUTC(m, at)
			}
		}
		if got != c.want {
			t.Errorf("%q as %s = %q, want %q", c.in, c.order, got, c.want)
		}
	}
}

// FuzzParseMoment holds the parser to package time wherever both read the text.
func FuzzParseMoment(f *testing.F) {
	for _, c := range momentCases {
		f.Add(c.in)
	}
	layouts := map[string]Order{
		time.RFC3339: YMD, time.DateTime: DMY, "2/1/2006": DMY, "1/2/2006 3:04 PM": MDY, "Jan 2, 2006": DMY, "2 January 2006": MDY,
	}
	f.Fuzz(func(t *testing.T, s string) {
		m, ok := ParseMoment(s)
		for layout, order := range layouts {
			got, exists := m.Time(order, 1950)
			if want, err := time.Parse(layout, s); ok && exists && err == nil && inUTC(m, got) != want.UTC().Format(TimestampLayout) {
				t.Fatalf("%q gave %v, want %v", s, got, want)
			}
		}
	})
}

func TestSerial(t *testing.T) {
	for _, c := range []struct {
		in       string
		from1904 bool
		want     string
	}{
		{"1", false, "1900-01-01 00:00:00"},
		{"61", false, "1900-03-01 00:00:00"},
		{"45355.3333333333", false, "2024-03-04 08:00:00"},
		{"45355.99999999999", false, "2024-03-05 00:00:00"},
		{"41899.395839486773", false, "2014-09-17 09:30:00.531657"},
		{"43893.5", true, "2024-03-04 12:00:00"},
		{in: "60"}, {in: "0"}, {in: "-1"}, {in: "1e9"}, {in: "NaN"},
	} {
		got := ""
		days, clock, ok := ParseSerial(c.in)
		if day, exists := SerialDay(days, c.from1904); ok && exists {
			got = day.Add(clock).Format(TimestampLayout)
		}
		if got != c.want {
			t.Errorf("serial %s = %q, want %q", c.in, got, c.want)
		}
	}
}

func TestComposeKeepsVariantIdeographs(t *testing.T) {
	if got := Compose("Jose\u0301"); got != "José" {
		t.Errorf("got %+q", got)
	}
	if got := Compose("\ufa19田"); got != "\ufa19田" {
		t.Errorf("got %+q", got)
	}
}
