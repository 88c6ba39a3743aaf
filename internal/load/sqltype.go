package load

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

// A family is a set of types whose values are read alike.
type family uint8

const (
	otherFamily family = iota // left to the server to read
	textFamily
	byteaFamily
	boolFamily
	uuidFamily
	intervalFamily
	integerFamily
	numericFamily
	floatFamily
	timeFamily
	dateFamily
	timestampFamily
	instantFamily
)

func (f family) isNumber() bool { return f >= integerFamily && f <= floatFamily }
func (f family) isDate() bool   { return f >= dateFamily }

// An sqlType is a column's type, with the limits that values are checked against.
type sqlType struct {
	name   string
	family family
	bits   int // of an integer or a float
	// decimals is how many digits fit after the point, or -1 for any number.
	// PostgreSQL would round the rest away without a word.
	decimals int
}

var knownTypes = func() map[string]sqlType {
	types := map[string]sqlType{}
	for names, t := range map[string]sqlType{
		"text,varchar,character varying,char,character,bpchar": {family: textFamily},
		"bytea":                                 {family: byteaFamily},
		"boolean,bool":                          {family: boolFamily},
		"uuid":                                  {family: uuidFamily},
		"interval":                              {family: intervalFamily},
		"smallint,int2":                         {family: integerFamily, bits: 16},
		"integer,int,int4":                      {family: integerFamily, bits: 32},
		"bigint,int8":                           {family: integerFamily, bits: 64},
		"numeric,decimal,dec":                   {family: numericFamily, decimals: -1},
		"real,float4":                           {family: floatFamily, bits: 32, decimals: -1},
		"double precision,float8,float":         {family: floatFamily, bits: 64, decimals: -1},
		"time,time without time zone":           {family: timeFamily, decimals: -1},
		"date":                                  {family: dateFamily},
		"timestamp,timestamp without time zone": {family: timestampFamily, decimals: -1},
		"timestamptz,timestamp with time zone":  {family: instantFamily, decimals: -1},
	} {
		for name := range strings.SplitSeq(names, ",") {
			types[name] = t
		}
	}
	return types
}()

// typeSyntax admits a type's name and nothing else, since it goes into a statement.
var typeSyntax = regexp.MustCompile(`^(double precision|(?:national )?char(?:acter)?(?: varying)?|bit varying|` +
	`interval (?:year|month|day|hour|minute|second)(?: to (?:month|hour|minute|second))?|` +
	`(?:(?:[a-z_]\w*|"[\w -]+")\.)?(?:[a-z_]\w*|"[\w -]+"))` +
	`(?: ?\( ?(\d{1,8}) ?(?:, ?(-?\d{1,4}) ?)?\))?( with(?:out)? time zone)?((?:\[\d*\])*)$`)

// parseType classifies a type. One that it does not know is of otherFamily.
func parseType(name string) sqlType {
	var t sqlType
	if m := typeSyntax.FindStringSubmatch(name); m != nil && m[5] == "" {
		t = knownTypes[strings.TrimPrefix(m[1], "pg_catalog.")+m[4]]
		switch {
		case m[2] == "":
		case t.family == numericFamily:
			scale, _ := strconv.Atoi(m[3]) // none is 0
			t.decimals = max(scale, 0)
		case t.family >= timeFamily:
			t.decimals, _ = strconv.Atoi(m[2])
		}
	}
	t.name = name
	return t
}

// userType reads the type of a --type flag.
func userType(s string) (sqlType, error) {
	parts := strings.Split(strings.Join(strings.Fields(s), " "), `"`)
	for i := 0; i < len(parts); i += 2 { // outside quotes
		parts[i] = strings.ToLower(parts[i])
	}
	name := strings.Join(parts, `"`)
	if !typeSyntax.MatchString(name) {
		return sqlType{}, fmt.Errorf("--type: %q is not the name of a type, such as text, bigint, numeric(12,2) or timestamptz", s)
	}
	return parseType(name), nil
}
