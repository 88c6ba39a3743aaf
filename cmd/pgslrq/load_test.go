package main

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pgslrq/pgslrq/internal/load"
	"github.com/pgslrq/pgslrq/internal/testkit/stacktest"
)

// The manual's first example is a file, a command and what the command prints.
func TestLoadAsDocumented(t *testing.T) {
	manual, err := os.ReadFile("../../docs/loading.md")
	if err != nil {
		t.Fatal(err)
	}
	example := regexp.MustCompile("(?s)\\$ cat sales.csv\n(.*?)\\$ pgslrq (.*?)\n(.*?)```").FindStringSubmatch(string(manual))
	if example == nil {
		t.Fatal("the manual has no example")
	}
	args := strings.Fields(strings.Replace(example[2], `"$(cat vault/dsn)"`, stacktest.Start(t).DSN, 1))
	cmd := pgslrq(t, args...)
	if err := os.WriteFile(filepath.Join(cmd.Dir, "sales.csv"), []byte(example[1]), 0o600); err != nil {
		t.Fatal(err)
	}
	if out, err := cmd.CombinedOutput(); err != nil || string(out) != example[3] {
		t.Errorf("got %v, and\n%s\nwant\n%s", err, out, example[3])
	}
}

func TestLoadDryRunFromStandardInput(t *testing.T) {
	cmd := pgslrq(t, "load", "--dry-run", "--delimiter", "tab", "--decimal", "comma", "--date-order", "DMY",
		"--first-year", "1950", "--skip-lines", "3-", "--type", "a=b=timestamptz", "--time-zone", "Europe/Paris", "-")
	cmd.Stdin = strings.NewReader("n\ta=b\n1.234\t03/04/26\nthe end\n")
	out, err := cmd.Output()
	if want := "1 row CREATE TABLE new_table ( n integer, a_b timestamptz"; err != nil || !strings.Contains(strings.Join(strings.Fields(string(out)), " "), want) {
		t.Errorf("got %v, and\n%s\nwant %s", err, out, want)
	}
}

func TestLoadProgressWithoutATerminal(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log strings.Builder
		p := newLoadProgress(&log, time.Second)
		time.Sleep(time.Second / 2)
		for _, step := range []func(){
			func() { p.show(load.Reading, 0.25) }, p.clear, func() { p.show(load.Encrypting, load.Unknown) }, p.close,
		} {
			step()
			time.Sleep(time.Second)
		}
		if want := "reading: 25%\nencrypting…\n"; log.String() != want {
			t.Errorf("got %q, want %q", &log, want)
		}
	})
}

func TestLoadNamesTheWayOut(t *testing.T) {
	for args, way := range map[string]string{
		"--table t -":                   "--dsn",
		"--dsn x -":                     "--table",
		"--append --upsert -":           "only one of",
		"--dry-run --escape slash -":    "backslash",
		"--dry-run --rename a -":        "column=name",
		"--dry-run --decimal day=dot -": "point or comma",
		"--dry-run a b":                 "one file",
		"--dry-run absent.csv":          "no such file",
		"--dry-run --type a -":          "column=type",
		"--dry-run --skip-lines 3-2 -":  "2,40-42",
		"--dry-run --time-zone Mars -":  "Europe/Paris",
		"--dry-run --delimiter comma -": "one ASCII character",
		"--dry-run -":                   "--date-order dmy",
	} {
		cmd := pgslrq(t, append([]string{"load"}, strings.Fields(args)...)...)
		cmd.Stdin = strings.NewReader("day\n03/04/2026\n")
		wantOneLine(t, cmd, way)
	}
}
