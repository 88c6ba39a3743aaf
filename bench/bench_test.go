package main

import (
	"io"
	"regexp"
	"strings"
	"testing"

	"github.com/pgslrq/pgslrq/bench/report"
)

// TestSections keeps the harness working: one section that runs the parties
// apart, and one that runs them together and the baselines beside them.
func TestSections(t *testing.T) {
	var out strings.Builder
	b := &bench{scale: scale{rows: 1000, largeRows: 2000, trades: 3000, queries: 3}, Report: report.Report{Out: &out}, only: regexp.MustCompile("count")}
	chosen, err := choose([]string{"dashboard", "alternatives"})
	if err != nil {
		t.Fatal(err)
	}
	if err := b.run(t.Context(), chosen); err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{"| `SELECT count(*) FROM trades` |", "| Plain PostgreSQL with a B-tree |"} {
		if !strings.Contains(out.String(), want) {
			t.Errorf("no %q in:\n%s", want, &out)
		}
	}
}

func TestBadArguments(t *testing.T) {
	for _, args := range [][]string{{"kernal"}, {"-rows", "5"}, {"-data", t.TempDir(), "sweeps"}} {
		if err := run(t.Context(), args, io.Discard); err == nil {
			t.Errorf("no error for %q", args)
		}
	}
}
