package sql

import (
	"context"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
	"github.com/pgslrq/pgslrq/internal/testkit/sqltest"
)

func TestFeatures(t *testing.T) {
	cases := sqltest.Cases("features")
	for len(cases) > 0 {
		name := cases[0].Section()
		end := slices.IndexFunc(cases, func(c sqltest.Case) bool { return c.Section() != name })
		if end < 0 {
			end = len(cases)
		}
		t.Run(name, func(t *testing.T) { runSection(t, name, cases[:end]) })
		cases = cases[end:]
	}
}

func runSection(t *testing.T, name string, cases []sqltest.Case) {
	p := byDefault(t)
	if version, found := strings.CutPrefix(name, "syntax of version "); found {
		major, _ := strconv.Atoi(version) // it is a number
		if !p.since(major) {
			t.Skip("the servers are older")
		}
	}
	for _, c := range cases {
		p.run(c.SQL)
		if got, want := p.proxy.last.Detail, p.plain.last.Detail; got != want {
			t.Errorf("%s\nhas the detail %q, want %q", c.SQL, got, want)
		}
		if t.Failed() {
			return
		}
	}
	tables := strings.Fields(p.proxy.must("SELECT relname FROM pg_class WHERE relnamespace = current_schema::regnamespace AND relkind IN ('r', 'm') AND relname !~ '^(plain|shape)'"))
	p.mustBeEncrypted(tables...)
	for _, table := range tables {
		if err := product.Client.Verify(t.Context(), schemaOf(t)+"."+table); err != nil {
			t.Error(err)
		}
	}
}

// scriptErrors has the SQLSTATEs of the statements that fail in each script of faults.sql.
var scriptErrors = map[string]string{"11": "23505", "13": "21000", "19": "0A000"}

var psqlError = regexp.MustCompile(`ERROR:  (\w+)`)

func TestFaultScripts(t *testing.T) {
	psql := pgtest.Program(t, "psql")
	for _, script := range sqltest.Scripts("faults") {
		t.Run(script.Name, func(t *testing.T) {
			inSchema(t)
			encrypted := script.SQL
			if *oblivious {
				encrypted = sqltest.Oblivious(encrypted)
			}
			start := "SET search_path = " + schemaOf(t) + ";\n"
			var got, want string
			var both sync.WaitGroup // some scripts sleep
			both.Go(func() { got = runScript(t.Context(), psql, product.DSN, start+encrypted) })
			both.Go(func() { want = runScript(t.Context(), psql, plainURL, start+sqltest.Plain(script.SQL)) })
			both.Wait()

			if diff := sqltest.Diff(strings.Split(got, "\n"), strings.Split(want, "\n")); diff != "" {
				t.Error(diff)
			}
			var codes []string
			for _, match := range psqlError.FindAllStringSubmatch(want, -1) {
				codes = append(codes, match[1])
			}
			if strings.Join(codes, " ") != scriptErrors[script.Name] || !strings.HasPrefix(want, "SET\n") {
				t.Errorf("PostgreSQL prints\n%s", want)
			}
		})
	}
}

// runScript returns what psql prints, and how it failed if it did.
func runScript(ctx context.Context, psql, url, script string) string {
	command := exec.CommandContext(ctx, psql, "--no-psqlrc", "--set=VERBOSITY=sqlstate", "--file=-", url)
	command.Stdin = strings.NewReader(script)
	out, err := command.CombinedOutput()
	if err != nil {
		return string(out) + "ERROR:  psql " + err.Error()
	}
	return string(out)
}
