package proxy_test

import (
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
	"github.com/pgslrq/pgslrq/proxy"
)

func TestReadme(t *testing.T) {
	runExamples(t, "../README.md", startProxy(t, startClouds(t), proxy.Config{}).url)
}

func TestReference(t *testing.T) {
	p := startProxy(t, startClouds(t), proxy.Config{})
	defer pgtest.Exec(t, p.engine, "DROP OWNED BY analyst", "DROP ROLE analyst")
	runExamples(t, "../docs/sql.md", p.url)
}

// runExamples runs a page's SQL. The text block after an example must be part of
// what psql prints for it.
func runExamples(t *testing.T, path, url string) {
	page, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	examples := regexp.MustCompile("(?s)```sql\n(.*?)```\n(?:\n```text\n(.*?)```)?").FindAllStringSubmatch(string(page), -1)
	if len(examples) == 0 {
		t.Fatal("the page has no examples")
	}
	for _, example := range examples {
		psql := exec.Command(pgtest.Program(t, "psql"), "-X", "-v", "ON_ERROR_STOP=1", "-f", "-", url)
		psql.Stdin = strings.NewReader(example[1])
		out, err := psql.CombinedOutput()
		if printed := regexp.MustCompile(" +\n").ReplaceAllString(string(out), "\n"); err != nil || !strings.Contains(printed, example[2]) {
			t.Errorf("%s\nprinted (%v)\n%s\nwant\n%s", example[1], err, printed, example[2])
		}
	}
}

// The map in the architecture page lists each package of the SQL side above all that it imports.
func TestStagesImportDownwards(t *testing.T) {
	const prefix = "github.com/pgslrq/pgslrq/internal/sql/"
	page, err := os.ReadFile("../docs/architecture.md")
	if err != nil {
		t.Fatal(err)
	}
	_, table, _ := strings.Cut(string(page), "| Package | Its job |")
	table, _, _ = strings.Cut(table, "\n\n")
	rows := map[string]int{}
	for i, line := range strings.Split(table, "\n")[1:] {
		for _, name := range regexp.MustCompile(`\w+`).FindAllString(strings.Split(line, "|")[1], -1) {
			rows[name] = i
		}
	}
	listing, err := exec.Command("go", "list", "-f", `{{.ImportPath}} {{join .Imports " "}}`, prefix+"...").Output()
	if err != nil {
		t.Fatal(err)
	}
	for line := range strings.Lines(string(listing)) {
		paths := strings.Fields(line)
		name, _, _ := strings.Cut(strings.TrimPrefix(paths[0], prefix), "/")
		if rows[name] == 0 {
			t.Errorf("the map lacks %s", name)
		}
		for _, path := range paths[1:] {
			if used, ok := strings.CutPrefix(path, prefix); ok && used != name && rows[used] <= rows[name] {
				t.Errorf("%s imports %s, which is not below it", name, used)
			}
		}
	}
}
