package proxy

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgslrq/pgslrq/internal/sql/sqlrewrite"
	"github.com/pgslrq/pgslrq/slrq"
)

// A fact is one line of EXPLAIN's output about a search.
type fact struct {
	name  string
	value any
}

// milliseconds is a duration as EXPLAIN gives it.
type milliseconds float64

func inMilliseconds(d time.Duration) milliseconds { return milliseconds(d.Microseconds()) / 1000 }

func (ms milliseconds) String() string { return fmt.Sprintf("%.3f ms", float64(ms)) }

// openExplain answers with the engine's plan on the stubs, and then the searches.
// The plan of the rewritten statement is never shown: it would quote the rows.
func (s *session) openExplain(ctx context.Context, cmd *command) (*portal, error) {
	stmt := cmd.stmt
	if stmt.Inner.Kind == sqlrewrite.CreateEncrypted {
		return nil, sqlrewrite.Unsupported("EXPLAIN of CREATE TABLE", "Explain its query.")
	}
	p, err := s.plan(ctx, cmd.inner(nil))
	if p == nil {
		return nil, err
	}
	fields, err := s.describe(cmd)
	if err != nil {
		return nil, err
	}
	if format := stmt.Explain.Format; format == "xml" || format == "yaml" {
		return nil, sqlrewrite.Unsupported("EXPLAIN in "+strings.ToUpper(format), "Use FORMAT TEXT or FORMAT JSON.")
	}
	s.begin()
	portal := s.newPortal(cmd, fields)
	portal.runner = s.once(portal, func(ctx context.Context, out rowFunc) (string, error) {
		lines, err := s.explain(ctx, stmt.Explain, p)
		for _, line := range lines {
			if err == nil { // text and json are the same in binary
				err = out(encode(&pgproto3.DataRow{Values: [][]byte{[]byte(line)}}).body)
			}
		}
		return "EXPLAIN", err
	})
	return portal, nil
}

func (s *session) explain(ctx context.Context, how *sqlrewrite.Explanation, p *plan) ([]string, error) {
	r, c := &reply{err: s.speakUTF8()}, p.cmd.call
	c.sql = how.PlanOnly + cmp.Or(p.query.Probe.SQL, "SELECT")
	if err := s.run(r, c); err != nil {
		return nil, unplaced(err)
	}
	var totals []fact
	if p.target != nil {
		totals = append(totals, fact{"Encrypted Write", p.verb() + " on " + p.target.tableName()})
	}
	if how.Analyze {
		p.cmd.alone, p.cmd.internal = false, true
		portal, began, returned := s.openPlan(p), time.Now(), 0
		_, err := portal.run(ctx, 0, func([]byte) error { returned++; return nil })
		if s.release(portal); err != nil {
			return nil, err
		}
		totals = append(totals, fact{"Rows Returned", returned}, fact{"Execution Time", inMilliseconds(time.Since(began))})
	}

	var searches [][]fact
	measured := p.cmd.trace.searches
	for _, x := range p.searches {
		facts := x.facts(p.stream != nil)
		if x.needed() && len(measured) > 0 {
			facts, measured = append(facts, statsFacts(measured[0])...), measured[1:]
		}
		searches = append(searches, facts)
	}
	if how.Format == "json" {
		return explainJSON(r.rows[0][0], searches, totals)
	}
	return explainText(r.rows, searches, totals), nil
}

// facts begins with the table's name.
func (x *search) facts(streams bool) []fact {
	facts := []fact{{"Relation", x.table.tableName()}}
	switch {
	case !x.needed():
		return append(facts, fact{"Strategy", "none"}, fact{"Reason", "no row is needed"})
	case x.forced:
		facts = append(facts, fact{"Strategy", strategyScan}, fact{"Reason", strategySetting + " is scan"})
	case x.Scan:
		facts = append(facts, fact{"Strategy", strategyScan}, fact{"Reason", "no range applies to " + strings.Join(x.table.meta.RangeColumns, ", ")})
	default:
		facts = append(facts, fact{"Strategy", strategyIndex}, fact{"Box", x.Text})
	}
	return append(facts, fact{"Streamed", streams})
}

func statsFacts(st slrq.Stats) []fact {
	facts := []fact{{"Buckets Scanned", st.Buckets}}
	if !st.Scan {
		facts = append(facts, fact{"Buckets Hit", st.Hit}, fact{"Buckets Picked", st.Picked},
			fact{"Candidates", st.Candidates}, fact{"Cells Fetched", st.Cells})
	}
	facts = append(facts, fact{"Rows", st.Rows}, fact{"Stopped Early", st.Stopped})
	if !st.Scan {
		facts = append(facts,
			fact{"Trapdoor Time", inMilliseconds(st.Trapdoor)}, fact{"SBP Time", inMilliseconds(st.SBP)},
			fact{"SPE Time", inMilliseconds(st.SPE)}, fact{"Filter Time", inMilliseconds(st.Filter)},
		)
	}
	return append(facts,
		fact{"Return Time", inMilliseconds(st.Return)}, fact{"Round Trips", st.RoundTrips},
		fact{"Bytes Between Clouds", st.BytesBetween}, fact{"Bytes From DSP", st.BytesFromDSP}, fact{"Bytes From DAP", st.BytesFromDAP},
		fact{"DSP Saw", st.DSPSaw}, fact{"DAP Saw", st.DAPSaw})
}

// namesStubFile reports whether a line of the engine's plan is only noise.
func namesStubFile(line []byte) bool {
	return bytes.Contains(line, []byte("Foreign File")) && bytes.Contains(line, []byte(stubFile))
}

func explainText(plan [][][]byte, searches [][]fact, totals []fact) []string {
	var lines []string
	for _, row := range plan {
		if !namesStubFile(row[0]) {
			lines = append(lines, string(row[0]))
		}
	}
	add := func(indent string, facts []fact) {
		for _, f := range facts {
			values, many := f.value.([]string)
			if !many {
				values = []string{fmt.Sprint(f.value)}
			}
			for _, value := range values {
				lines = append(lines, indent+f.name+": "+value)
			}
		}
	}
	for _, facts := range searches {
		lines = append(lines, fmt.Sprint("Encrypted Search on ", facts[0].value))
		add("  ", facts[1:])
	}
	add("", totals)
	return lines
}

func explainJSON(plan []byte, searches [][]fact, totals []fact) ([]string, error) {
	var plans []map[string]json.RawMessage
	if err := json.Unmarshal(plan, &plans); err != nil || len(plans) == 0 {
		return nil, errors.New("cannot read the engine's plan")
	}
	objects := make([]map[string]any, len(searches))
	for i, facts := range searches {
		objects[i] = map[string]any{}
		for _, f := range facts {
			objects[i][f.name] = f.value
		}
	}
	for _, f := range append(slices.Clone(totals), fact{"Encrypted Searches", objects}) {
		value, err := marshalPlain(f.value)
		if err != nil {
			return nil, err
		}
		plans[0][f.name] = value
	}
	text, err := marshalPlain(plans)
	return []string{string(text)}, err
}

// marshalPlain leaves < and > as they are, since filters are full of them.
func marshalPlain(v any) ([]byte, error) {
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", "  ")
	err := encoder.Encode(v)
	return bytes.TrimSpace(text.Bytes()), err
}
