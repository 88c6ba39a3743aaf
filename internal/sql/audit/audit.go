// Package audit is the proxy's metrics, and the line that it logs for each statement
// on an encrypted table. Neither has a statement's text, a bound or a row.
package audit

import (
	"cmp"
	"errors"
	"log/slog"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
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

// A Read is one search of a table.
type Read struct {
	Table string
	slrq.Stats
}

// A Trace is what the audit line says of a statement. It is safe for concurrent use.
type Trace struct {
	Command string

	log   *Log
	role  string
	began time.Time

	mu     sync.Mutex
	tables []string // the encrypted ones; with none, there is no line
	rows   int64    // returned or changed
	reads  []Read
	logged bool
}

// Start begins a statement's trace.
func (l *Log) Start(role, command string) *Trace {
	return &Trace{Command: command, log: l, role: role, began: time.Now()}
}

// Fork begins another, on the same tables.
func (t *Trace) Fork(command string) *Trace {
	t.mu.Lock()
	defer t.mu.Unlock()
	fork := t.log.Start(t.role, command)
	fork.tables = slices.Clone(t.tables)
	return fork
}

// Touch notes an encrypted table.
func (t *Trace) Touch(table string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !slices.Contains(t.tables, table) {
		t.tables = append(t.tables, table)
	}
}

// Add counts rows that were returned or changed.
func (t *Trace) Add(rows int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.rows += rows
}

// Count takes the number of rows from a command tag that ends in one.
func (t *Trace) Count(tag string) {
	if n, err := strconv.ParseInt(tag[strings.LastIndexByte(tag, ' ')+1:], 10, 64); err == nil {
		t.Add(n)
	}
}

// maxReads is the most that a trace keeps. A table may be scanned again for each row of another.
const maxReads = 1000

// Searched notes a read that has ended.
func (t *Trace) Searched(table string, stats slrq.Stats) {
	if stats.Strategy != slrq.None {
		t.log.searches.WithLabelValues(string(stats.Strategy)).Inc()
		t.log.rows.WithLabelValues(string(stats.Strategy)).Add(float64(stats.Rows))
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.reads) < maxReads {
		t.reads = append(t.reads, Read{table, stats})
	}
}

// Reads lists those so far.
func (t *Trace) Reads() []Read {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Clone(t.reads)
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

// End writes the line, once.
func (t *Trace) End(err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.logged || len(t.tables) == 0 {
		return
	}
	t.logged = true
	code := ""
	if err != nil {
		code = pgerr.From(err).Code
	}
	code, took := cmp.Or(code, "00000"), time.Since(t.began)
	t.log.statements.WithLabelValues(t.Command, code).Inc()
	t.log.seconds.WithLabelValues(t.Command).Observe(took.Seconds())
	attributes := []any{"role", t.role, "command", t.Command, "table", strings.Join(t.tables, ","),
		"rows", t.rows, "searches", len(t.reads), "sqlstate", code, "duration", took}
	for i, name := range []string{"strategy", "reason", "dsp_learned", "dap_learned"} {
		var values []string
		for _, r := range t.reads {
			if value := []string{string(r.Strategy), r.Reason, learned[r.Strategy][0], learned[r.Strategy][1]}[i]; !slices.Contains(values, value) {
				values = append(values, value)
			}
		}
		if len(values) > 0 {
			attributes = append(attributes, name, strings.Join(values, "; "))
		}
	}
	t.log.Info("audit", attributes...)
}
