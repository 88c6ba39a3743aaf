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

// Section is the name without the number that tells a section's lines apart.
func (c Case) Section() string {
	section, _, _ := strings.Cut(c.Name, "#")
	return section
}

var expectedError = regexp.MustCompile(` -- ([0-9A-Z]{5})$`)

// ExpectedError returns the SQLSTATE in a comment that ends a statement, such as
// "-- 23505". A statement that has no such comment is expected to succeed.
func ExpectedError(sql string) string {
	if match := expectedError.FindStringSubmatch(sql); match != nil {
		return match[1]
	}
	return ""
}

var (
	scriptTitle = regexp.MustCompile(`(?m)^-- (\d+)\. .*\n`)
	placeholder = regexp.MustCompile(`\{using ?([^}]*)\}`)
)

// Scripts reads the numbered psql scripts of cases/<file>.sql. In that file,
// {using a, b} stands for USING slrq WITH (range_columns = 'a, b').
func Scripts(file string) []Case {
	text := placeholder.ReplaceAllString(read(file), "USING slrq WITH (range_columns = '$1')")
	text = strings.ReplaceAll(text, " WITH (range_columns = '')", "")
	bodies := scriptTitle.Split(text, -1)[1:]
	var scripts []Case
	for i, title := range scriptTitle.FindAllStringSubmatch(text, -1) {
		scripts = append(scripts, Case{title[1], bodies[i]})
	}
	return scripts
}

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

// Plain makes the tables that sql creates plaintext tables.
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
