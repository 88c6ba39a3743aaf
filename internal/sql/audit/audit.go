// Package audit is the proxy's metrics, and the line that it logs for each statement
// on an encrypted table. Neither has a statement's text, a bound or a row.
package audit

import (
	"errors"
	"log/slog"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/pgslrq/pgslrq/slrq"
)

// A Log takes the traces of all sessions.
type Log struct {
	*slog.Logger
	Sessions prometheus.Gauge
	Panics   prometheus.Counter

	statements, searches, rows *prometheus.CounterVec
	seconds                    *prometheus.HistogramVec
}

// New registers the metrics, unless registry is nil.
func New(logger *slog.Logger, registry prometheus.Registerer) (*Log, error) {
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return prometheus.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
	}
	l := &Log{
		Logger:   logger,
		Sessions: prometheus.NewGauge(prometheus.GaugeOpts{Name: "pgslrq_proxy_sessions", Help: "Sessions now open."}),
		statements: counter("pgslrq_proxy_statements_total",
			"Statements on encrypted tables, by command and SQLSTATE.", "command", "sqlstate"),
		seconds: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: "pgslrq_proxy_statement_seconds", Help: "Duration of statements on encrypted tables.",
		}, []string{"command"}),
		searches: counter("pgslrq_proxy_searches_total", "Reads of an encrypted table, by strategy.", "strategy"),
		rows:     counter("pgslrq_proxy_rows_fetched_total", "Rows that came from the clouds, by strategy.", "strategy"),
		Panics:   prometheus.NewCounter(prometheus.CounterOpts{Name: "pgslrq_proxy_panics_total", Help: "Sessions ended by a bug."}),
	}
	if registry == nil {
		return l, nil
	}
	var err error
	for _, c := range []prometheus.Collector{l.Sessions, l.statements, l.seconds, l.searches, l.rows, l.Panics} {
		err = errors.Join(err, registry.Register(c))
	}
	return l, err
}

// Fetched counts the rows that a read has got from the clouds.
func (l *Log) Fetched(stats slrq.Stats) {
	if stats.Strategy != slrq.None {
		l.rows.WithLabelValues(string(stats.Strategy)).Add(float64(stats.Rows))
	}
}

// learned says, by strategy, what the DSP and the DAP learn of a read. Their figures
// would place a bound, so those are for EXPLAIN ANALYZE alone.
var learned = map[slrq.Strategy][2]string{
	slrq.ByIndex: {"the corners' paths and the range of buckets", "the range's length and the count of hits"},
	slrq.ByFetch: {"which leaves", "nothing"},
	slrq.ByScan:  {"which table", "nothing"},
	slrq.ByPIR:   {"the size class", "the size class"},
	slrq.None:    {"nothing", "nothing"},
}

// Learned says what the DSP and the DAP learn of a read.
func Learned(s slrq.Strategy) (dsp, dap string) { return learned[s][0], learned[s][1] }
