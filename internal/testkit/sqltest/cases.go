// Package sqltest holds the tables, statements and statement generator with
// which encrypted tables are compared with plain ones. It is for tests only.
package sqltest

import (
	"embed"
	"fmt"
	"regexp"
	"strings"
)

//go:embed cases/*.sql
var files embed.FS

// A Case is one line of SQL.
type Case struct{ Name, SQL string }

// Cases reads cases/<file>.sql, where a comment line names the lines after it.
func Cases(file string) []Case {
	var cases []Case
	name, n := "", 0
	for line := range strings.Lines(read(file)) {
		line = strings.TrimSpace(line)
		if comment, ok := strings.CutPrefix(line, "-- "); ok {
			name, n = comment, 0
		} else if n++; line != "" && n == 1 {
			cases = append(cases, Case{name, line})
		} else if line != "" {
			cases = append(cases, Case{fmt.Sprintf("%s#%d", name, n), line})
		}
	}
	return cases
}

// Setup returns the statements of cases/<file>.sql, with its tables encrypted or plain.
func Setup(file string, encrypted bool) []string {
	script := read(file)
	if !encrypted {
		script = Plain(script)
	}
	return strings.Split(strings.TrimSuffix(script, ";\n"), ";\n")
}

var using = regexp.MustCompile(`USING slrq\b( WITH \([^)]*\))?`)

// Plain makes the tables that sql creates ordinary ones.
func Plain(sql string) string { return using.ReplaceAllString(sql, "") }

// Oblivious makes the encrypted tables that sql creates oblivious ones.
func Oblivious(sql string) string { return using.ReplaceAllString(sql, "USING slrq_oblivious$1") }

func read(file string) string {
	data, err := files.ReadFile("cases/" + file + ".sql")
	if err != nil {
		panic(err)
	}
	return string(data)
}
