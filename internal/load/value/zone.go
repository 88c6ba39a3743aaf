package value

import (
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"
	_ "time/tzdata" // zones are known by name on a machine with no zone files
)

// A Zone is what a time says of where it was written. The zero Zone says nothing.
type Zone struct {
	// Offsets are those that it may stand for, east of Greenwich: one, or for
	// an abbreviation such as CST several.
	Offsets      []time.Duration
	Abbreviation string
	// Place is set in place of Offsets by a name such as Europe/Paris.
	Place *time.Location
	// FromUTC says that it is written as UTC+1, which POSIX reads the other way round.
	FromUTC bool
}

// Given reports whether the time had a zone.
func (z Zone) Given() bool { return z.Offsets != nil || z.Place != nil }

var abbreviations = func() map[string][]time.Duration {
	offsets := map[string][]time.Duration{}
	for _, zone := range []struct {
		hours float64
		names string
	}{
		{0, "Z UT UTC GMT WET"}, {1, "CET MET MEZ BST WEST WAT"}, {2, "CEST MEST MESZ EET SAST CAT"}, {3, "EEST EAT MSK IDT TRT"},
		{4, "MSK MSD GST"}, {5, "PKT"}, {5.5, "IST"}, {5.75, "NPT"}, {7, "ICT WIB"}, {8, "HKT SGT PHT MYT AWST WITA"},
		{9, "JST KST WIT"}, {9.5, "ACST"}, {10, "AEST"}, {10.5, "ACDT"}, {11, "AEDT"}, {12, "NZST"}, {13, "NZDT"},
		{-2, "BRST GST"}, {-2.5, "NDT"}, {-3, "ADT BRT ART CLST"}, {-3.5, "NST"}, {-4, "EDT AST CLT"}, {-5, "EST CDT COT PET"},
		{-6, "CST MDT"}, {-7, "MST PDT"}, {-8, "PST AKDT"}, {-9, "AKST"}, {-10, "HST"},
		{8, "CST"}, {3, "AST"}, {1, "IST"}, {2, "IST"},
	} {
		for name := range strings.FieldsSeq(zone.names) {
			offsets[name] = append(offsets[name], time.Duration(zone.hours*float64(time.Hour)))
		}
	}
	return offsets
}()

// An offset may be followed by its zone's name, which adds nothing to it.
var offsetSyntax = regexp.MustCompile(`^(?i)(?:(?:UTC|GMT)?([+-])(\d\d?)(?::?([0-5]\d)(?::([0-5]\d))?)?|Z)(?: ?\[.+\]| \(.+\)| [A-Z]{3,5}| [+-]\d+)?$`)

// parseZone reads Z, +01, +0100, -03:30, GMT+1, CET and Europe/Paris.
func parseZone(s string) (Zone, bool) {
	if name := strings.ToUpper(s); abbreviations[name] != nil {
		return Zone{Offsets: abbreviations[name], Abbreviation: name}, true
	}
	if m := offsetSyntax.FindStringSubmatch(s); m != nil {
		offset := time.Duration(atoi(m[2])*3600+atoi(m[3])*60+atoi(m[4])) * time.Second
		if m[1] == "-" {
			offset = -offset
		}
		span := s[0] == '-' && len(m[2]) == 1 && m[3] != "" // as in 8:00-9:00
		return Zone{Offsets: []time.Duration{offset}, FromUTC: offset != 0 && s[:1] != m[1]}, offset.Abs() < 16*time.Hour && !span
	}
	place := findPlace(strings.Trim(s, "[]"))
	return Zone{Place: place}, place != nil
}

var (
	placeSyntax = regexp.MustCompile(`^[A-Z][A-Za-z]+(/[A-Z][\w+-]*){1,2}$`)
	places      sync.Map // by name; only those that exist, so it stays small
)

func findPlace(name string) *time.Location {
	if place, ok := places.Load(name); ok {
		return place.(*time.Location)
	}
	if !placeSyntax.MatchString(name) {
		return nil
	}
	place, err := time.LoadLocation(name)
	if err != nil {
		return nil
	}
	places.Store(name, place)
	return place
}

// Instants returns each instant at which clocks in the zone may have shown
// wall. Home, which may be nil, is the place of a time that has no zone, and
// has the first word on what an abbreviation means.
func (z Zone) Instants(wall time.Time, home *time.Location) []time.Time {
	if z.Place != nil {
		return instantsIn(z.Place, wall)
	}
	if home != nil && (z.Offsets == nil || z.Abbreviation != "") {
		local := slices.DeleteFunc(instantsIn(home, wall), func(t time.Time) bool {
			name, _ := t.In(home).Zone()
			return z.Offsets != nil && name != z.Abbreviation && !slices.Contains(z.Offsets, wall.Sub(t))
		})
		if len(local) > 0 || z.Offsets == nil {
			return local
		}
	}
	instants := make([]time.Time, len(z.Offsets))
	for i, offset := range z.Offsets {
		instants[i] = wall.Add(-offset)
	}
	return instants
}

// instantsIn finds none where the clocks went forward, and two where they went back.
func instantsIn(place *time.Location, wall time.Time) (found []time.Time) {
	for _, side := range []time.Duration{-24 * time.Hour, 24 * time.Hour} {
		_, offset := wall.Add(side).In(place).Zone()
		t := wall.Add(-time.Duration(offset) * time.Second)
		if _, then := t.In(place).Zone(); then == offset && !slices.ContainsFunc(found, t.Equal) {
			found = append(found, t)
		}
	}
	return found
}
