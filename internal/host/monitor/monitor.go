// Package monitor serves a party's metrics and health over HTTP.
//
//	/metrics  Prometheus' text format
//	/healthz  200 while the process runs
//	/readyz   200 while it can do its work; 503 when starting, failing or draining
package monitor

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
)

const (
	checkTimeout = 3 * time.Second
	httpTimeout  = 10 * time.Second
)

// A Check reports whether a party can do its work now.
type Check func(context.Context) error

// A Monitor holds a party's metrics and readiness. It starts as not ready.
type Monitor struct {
	registry *prometheus.Registry
	check    atomic.Pointer[Check]
	log      *slog.Logger
	server   *http.Server
}

// New returns a monitor with the Go runtime's and the process's metrics.
func New(log *slog.Logger) *Monitor {
	m := &Monitor{registry: prometheus.NewRegistry(), log: log}
	m.registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{MaxRequestsInFlight: 8}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", m.serveReady)
	m.server = &http.Server{Handler: mux, ReadTimeout: httpTimeout, WriteTimeout: httpTimeout, MaxHeaderBytes: 16 << 10}
	return m
}

// Registerer is where the party adds its own metrics.
func (m *Monitor) Registerer() prometheus.Registerer { return m.registry }

// ReportExpiry exports when a certificate ends, for an alert to watch.
func (m *Monitor) ReportExpiry(notAfter time.Time) {
	m.registry.MustRegister(prometheus.NewGaugeFunc(prometheus.GaugeOpts{
		Name: "pgslrq_certificate_expiry_timestamp_seconds",
		Help: "When this party's certificate ends.",
	}, func() float64 { return float64(notAfter.Unix()) }))
}

// SetReady makes check decide readiness. With nil, the party is not ready.
func (m *Monitor) SetReady(check Check) { m.check.Store(&check) }

func (m *Monitor) serveReady(w http.ResponseWriter, r *http.Request) {
	check := m.check.Load()
	if check == nil || *check == nil {
		http.Error(w, "starting or draining", http.StatusServiceUnavailable)
		return
	}
	ctx, cancel := context.WithTimeout(r.Context(), checkTimeout)
	defer cancel()
	if err := (*check)(ctx); err != nil {
		// The endpoint has no login, so the cause goes to the log alone.
		m.log.Warn("not ready", "error", err)
		http.Error(w, "failing: see the log", http.StatusServiceUnavailable)
		return
	}
	fmt.Fprintln(w, "ok")
}

// Start serves on l until Close.
func (m *Monitor) Start(l net.Listener) {
	go func() {
		if err := m.server.Serve(l); !errors.Is(err, http.ErrServerClosed) {
			m.log.Error("the monitor stopped", "error", err)
		}
	}()
}

// Close stops serving.
func (m *Monitor) Close() error { return m.server.Close() }
