package monitor

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net/http/httptest"
	"strings"
	"testing"
	"time"
)

func TestEndpoints(t *testing.T) {
	m := New(slog.New(slog.DiscardHandler))
	expect := func(path string, status int, text string) {
		t.Helper()
		w := httptest.NewRecorder()
		m.server.Handler.ServeHTTP(w, httptest.NewRequest("GET", path, nil))
		body, _ := io.ReadAll(w.Body)
		if w.Code != status || !strings.Contains(string(body), text) || strings.Contains(string(body), "db.internal") {
			t.Errorf("%s: %d %q, want %d with %q", path, w.Code, body, status, text)
		}
	}
	expect("/healthz", 200, "ok")
	expect("/readyz", 503, "starting")

	m.SetReady(func(context.Context) error { return nil })
	expect("/readyz", 200, "ok")

	m.SetReady(func(context.Context) error { return errors.New("db.internal is down") })
	expect("/readyz", 503, "failing")
	expect("/healthz", 200, "ok")

	m.SetReady(nil)
	expect("/readyz", 503, "draining")

	m.ReportExpiry(time.Unix(12345, 0))
	expect("/metrics", 200, "pgslrq_certificate_expiry_timestamp_seconds 12345")
	expect("/metrics", 200, "go_goroutines")
	expect("/debug/pprof/", 404, "")
}
