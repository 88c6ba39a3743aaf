package audit

import (
	"cmp"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/pgslrq/pgslrq/slrq"
)

// A Trace is what the audit line says of one statement of a client, including all that
// its functions and triggers do. It is not safe for concurrent use.
type Trace struct {
	Command string
	// Rows is the number of rows that were returned or changed.
	Rows uint64
	// SQLState is empty if the statement has succeeded.
	SQLState string

	log   *Log
	role  string
	began time.Time

	tables              []string // the encrypted ones; with none, there is no line
	searches            int
	strategies, reasons []string
}

// Start begins a statement's trace.
func (l *Log) Start(role string) *Trace { return &Trace{log: l, role: role, began: time.Now()} }

// Touch notes an encrypted table.
func (t *Trace) Touch(table string) { t.tables = addOnce(t.tables, table) }

func addOnce(list []string, item string) []string {
	if item == "" || slices.Contains(list, item) {
		return list
	}
	return append(list, item)
}

// bucketCount matches the figure in a reason that would place a bound.
var bucketCount = regexp.MustCompile(`(at most |up to )?\d+ buckets(, and one batch \d+)?`)

// Searched notes a read that has started.
func (t *Trace) Searched(plan slrq.Stats) {
	t.searches++
	t.strategies = addOnce(t.strategies, string(plan.Strategy))
	if plan.Strategy != slrq.None {
		t.log.searches.WithLabelValues(string(plan.Strategy)).Inc()
	}
	size := "few buckets"
	if plan.Strategy == slrq.ByFetch {
		size = "more buckets than one batch"
	}
	if strings.Contains(plan.Reason, "buckets") {
		plan.Reason = bucketCount.ReplaceAllLiteralString(plan.Reason, size)
	}
	t.reasons = addOnce(t.reasons, plan.Reason)
}

// End writes the line.
func (t *Trace) End() {
	if len(t.tables) == 0 {
		return
	}
	code := cmp.Or(t.SQLState, "00000")
	took := time.Since(t.began)
	t.log.statements.WithLabelValues(t.Command, code).Inc()
	t.log.seconds.WithLabelValues(t.Command).Observe(took.Seconds())
	attributes := []any{"role", t.role, "command", t.Command, "table", strings.Join(t.tables, ","),
		"rows", t.Rows, "searches", t.searches, "sqlstate", code, "duration", took}
	if t.searches > 0 {
		var dspLearned, dapLearned []string
		for _, strategy := range t.strategies {
			dsp, dap := Learned(slrq.Strategy(strategy))
			dspLearned, dapLearned = addOnce(dspLearned, dsp), addOnce(dapLearned, dap)
		}
		attributes = append(attributes, "strategy", strings.Join(t.strategies, "; "), "reason", strings.Join(t.reasons, "; "),
			"dsp_learned", strings.Join(dspLearned, "; "), "dap_learned", strings.Join(dapLearned, "; "))
	}
	t.log.Info("audit", attributes...)
}
