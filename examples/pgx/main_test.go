package main

import (
	"strings"
	"testing"

	"github.com/pgslrq/pgslrq/internal/testkit/stacktest"
)

func TestRun(t *testing.T) {
	var out strings.Builder
	if err := run(t.Context(), stacktest.Start(t).DSN, &out); err != nil {
		t.Fatal(err)
	}
	const want = "employee 910 131000\nemployee 911 131100\nemployee 955 135500\nemployee 956 135600\n"
	if out.String() != want {
		t.Errorf("got\n%swant\n%s", &out, want)
	}
}
