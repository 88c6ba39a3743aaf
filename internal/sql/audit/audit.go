package proxy

import (
	"cmp"
	"errors"
	"strconv"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/pgslrq/pgslrq/slrq"
)

// The two values of slrq.strategy.
const (
	strategyIndex = "index"
	strategyScan  = "scan"
)

type metrics struct {
	sessions   prometheus.Gauge
	statements *prometheus.CounterVec
	seconds    *prometheus.HistogramVec
	searches   *prometheus.CounterVec
	rows       *prometheus.CounterVec
	panics     prometheus.Counter
}

func newMetrics(registry prometheus.Registerer) (*metrics, error) {
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return prometheus.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
	}
	m := &metrics{
		sessions: prometheus.NewGauge(prometheus.GaugeOpts{Name: "pgslrq_proxy_sessions", Help: "Sessions now open."}),
		statements: counter("pgslrq_proxy_statements_total",
			"Statements on encrypted tables, by command and SQLSTATE.", "command", "sqlstate"),
		seconds: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: "pgslrq_proxy_statement_seconds", Help: "Duration of statements on encrypted tables.",
		}, []string{"command"}),
		searches: counter("pgslrq_proxy_searches_total", "Reads of an encrypted table, by strategy.", "strategy"),
		rows:     counter("pgslrq_proxy_rows_fetched_total", "Rows that came from the clouds, by strategy.", "strategy"),
		panics:   prometheus.NewCounter(prometheus.CounterOpts{Name: "pgslrq_proxy_panics_total", Help: "Sessions ended by a bug."}),
	}
	if registry == nil {
		return m, nil
	}
	var err error
	for _, c := range []prometheus.Collector{m.sessions, m.statements, m.seconds, m.searches, m.rows, m.panics} {
		err = errors.Join(err, registry.Register(c))
	}
	return m, err
}

func (m *metrics) countSearch(stats slrq.Stats) {
	strategy := strategyIndex
	if stats.Scan {
		strategy = strategyScan
	}
	m.searches.WithLabelValues(strategy).Inc()
	m.rows.WithLabelValues(strategy).Add(float64(stats.Rows))
}

// A trace is what the audit line says of a statement. It has none of its text.
type trace struct {
	command  string
	began    time.Time
	tables   []string // the encrypted ones; with none, there is no line
	rows     int64    // returned or changed
	searches []slrq.Stats
	logged   bool
}

// count takes the number of rows from a command tag that ends in one.
func (t *trace) count(tag string) {
	if n, err := strconv.ParseInt(tag[strings.LastIndexByte(tag, ' ')+1:], 10, 64); err == nil {
		t.rows += n
	}
}

// audit writes a statement's line, once.
func (s *session) audit(t *trace, err error) {
	if t.logged || len(t.tables) == 0 {
		return
	}
	t.logged = true
	code := ""
	if err != nil {
		code = toSQLError(err).Code
	}
	code, took := cmp.Or(code, "00000"), time.Since(t.began)
	s.server.metrics.statements.WithLabelValues(t.command, code).Inc()
	s.server.metrics.seconds.WithLabelValues(t.command).Observe(took.Seconds())
	s.server.cfg.Logger.Info("audit", "role", s.front.User, "command", t.command, "table", strings.Join(t.tables, ","),
		"rows", t.rows, "searches", len(t.searches), "sqlstate", code, "duration", took)
}
