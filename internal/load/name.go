package load

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/jackc/pgx/v5"
	"golang.org/x/text/unicode/norm"
)

// maxNameBytes is where PostgreSQL cuts a name short.
const maxNameBytes = 63

// reserved are the words that cannot name a column without quotes, and the
// system columns, which cannot name one at all.
var reserved = strings.Fields(`all analyse analyze and any array as asc asymmetric authorization binary both
	case cast check collate collation column concurrently constraint create cross current_catalog current_date
	current_role current_schema current_time current_timestamp current_user default deferrable desc distinct do
	else end except false fetch for foreign freeze from full grant group having ilike in initially inner
	intersect into is isnull join lateral leading left like limit localtime localtimestamp natural not notnull
	null offset on only or order outer overlaps placing primary references returning right select session_user
	similar some symmetric system_user table tablesample then to trailing true union unique user using variadic
	verbose when where window with
	cmax cmin ctid tableoid xmax xmin`)

var spellOut = strings.NewReplacer("%", " pct ", "#", " num ", "'", "", "’", "",
	"ß", "ss", "æ", "ae", "œ", "oe", "ø", "o", "ł", "l", "đ", "d", "ð", "d", "þ", "th", "ı", "i")

// plainName turns a header into a name that needs no quotes, or "" if it has
// no letter or digit. Latin letters lose their accents; other scripts stay.
func plainName(header string) string {
	name := strings.TrimRight(shorten(words(header, func(rune) bool { return false }), maxNameBytes), "_")
	if slices.Contains(reserved, name) {
		name += "_"
	}
	return name
}

// essence is a header without what only its style gives it. Unlike its name,
// it tells "Price ($)" from "Price (€)", and long headers by their ends.
func essence(header string) string {
	return cmp.Or(strings.TrimPrefix(words(header, unicode.IsSymbol), "_"), header)
}

// words joins a header's letters and digits, and what else is kept, in lower
// case with one _ for each gap.
func words(header string, kept func(rune) bool) string {
	var b strings.Builder
	gap, latin := false, false
	for _, r := range spellOut.Replace(strings.ToLower(norm.NFKD.String(header))) {
		switch {
		case unicode.IsMark(r):
			if !latin && !gap && b.Len() > 0 {
				b.WriteRune(r)
			}
		case unicode.IsLetter(r) || unicode.IsDigit(r) || kept(r):
			if gap && b.Len() > 0 || b.Len() == 0 && unicode.IsDigit(r) {
				b.WriteByte('_')
			}
			b.WriteRune(r)
			gap, latin = false, r < utf8.RuneSelf
		default:
			gap = true
		}
	}
	return norm.NFC.String(b.String())
}

func shorten(name string, bytes int) string {
	return strings.ToValidUTF8(name[:min(len(name), bytes)], "")
}

// columnNames gives each header a name of its own. A repeat is numbered, and
// never takes the name that another header has by right.
func columnNames(headers []string) []string {
	names := make([]string, len(headers))
	taken := map[string]bool{"": true}
	for i, header := range headers {
		if name := plainName(header); !taken[name] {
			names[i], taken[name] = name, true
		}
	}
	repeats := map[string]int{}
	for i, header := range headers {
		if names[i] != "" {
			continue
		}
		base := plainName(header)
		if base == "" {
			base = fmt.Sprintf("column_%d", i+1)
		}
		name := base
		for taken[name] {
			repeats[base]++
			name = numbered(base, repeats[base]+1)
		}
		names[i], taken[name] = name, true
	}
	return names
}

// numbered returns the name of the nth column whose header makes base.
func numbered(base string, n int) string {
	suffix := fmt.Sprintf("_%d", n)
	return strings.TrimRight(shorten(base, maxNameBytes-len(suffix)), "_") + suffix
}

var tableName = regexp.MustCompile(`^(?:("(?:[^"\x00]|"")+"|[^".\x00]+)\.)?("(?:[^"\x00]|"")+"|[^".\x00]+)$`)

// ParseTable reads NAME or SCHEMA.NAME as SQL does: in lower case, unless quoted.
func ParseTable(s string) (pgx.Identifier, error) {
	match := tableName.FindStringSubmatch(s)
	if match == nil {
		return nil, fmt.Errorf("--table %q is not NAME or SCHEMA.NAME", s)
	}
	var id pgx.Identifier
	for _, part := range match[1:] {
		switch {
		case part == "":
			continue
		case part[0] == '"':
			part = strings.ReplaceAll(part[1:len(part)-1], `""`, `"`)
		default:
			part = strings.Map(lowerASCII, part)
		}
		if len(part) > maxNameBytes {
			return nil, fmt.Errorf("--table: a name may have %d bytes at most", maxNameBytes)
		}
		id = append(id, part)
	}
	return id, nil
}

func lowerASCII(r rune) rune {
	if r < utf8.RuneSelf {
		return unicode.ToLower(r)
	}
	return r
}

// table returns the table's name as a statement would have it.
func (p *Plan) table() string { return sqlTable(p.opts.Table) }

func sqlTable(id pgx.Identifier) string {
	if slices.ContainsFunc(id, func(part string) bool { return plainName(part) != part }) {
		return id.Sanitize()
	}
	return strings.Join(id, ".")
}
