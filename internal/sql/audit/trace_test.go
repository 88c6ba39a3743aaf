package audit

import (
	"bytes"
	"log/slog"
	"strings"
	"testing"

	"github.com/pgslrq/pgslrq/slrq"
)

func TestALineNamesTheTablesAndHasNoCountOfBuckets(t *testing.T) {
	var out bytes.Buffer
	withoutClock := func(_ []string, a slog.Attr) slog.Attr {
		if a.Key == slog.TimeKey || a.Key == "duration" {
			return slog.Attr{}
		}
		return a
	}
	log, err := New(slog.New(slog.NewTextHandler(&out, &slog.HandlerOptions{ReplaceAttr: withoutClock})), nil)
	if err != nil {
		t.Fatal(err)
	}
	log.Start("nobody").End()
	if out.Len() > 0 {
		t.Errorf("a statement on no encrypted table logged %q", &out)
	}

	trace := log.Start("ana")
	trace.Command, trace.Rows = "SELECT", 3
	trace.Touch("public.trades")
	trace.Touch("public.trades")
	trace.Searched(slrq.Stats{Strategy: slrq.ByIndex, Reason: "the β ranges have at most 77 buckets, which fit one batch"})
	trace.Searched(slrq.Stats{Strategy: slrq.ByFetch, Reason: "the leaves in range have 977 buckets, and one batch 256"})
	trace.End()
	want := `role=ana command=SELECT table=public.trades rows=3 searches=2 sqlstate=00000 strategy="index; fetch"`
	if line := out.String(); !strings.Contains(line, want) || strings.Contains(line, "77") {
		t.Errorf("got the line %q", line)
	}
}
