package answer

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/pgslrq/pgslrq/internal/sql/audit"
	"github.com/pgslrq/pgslrq/internal/sql/link"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/schema"
	"github.com/pgslrq/pgslrq/internal/sql/statement"
	"github.com/pgslrq/pgslrq/internal/sql/supply"
	"github.com/pgslrq/pgslrq/internal/sql/wire"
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
func (a *Answerer) openExplain(ctx context.Context, cmd *Command) (*Portal, error) {
	how, inner := cmd.Stmt.Explain, cmd.Stmt.Inner
	if inner.Kind == statement.TableAs {
		if env, err := a.DDL.Encrypts(inner); env != nil || err != nil {
			return nil, cmp.Or[error](err, pgerr.Unsupported("EXPLAIN of CREATE TABLE", "Explain its query."))
		}
	}
	if how.Generic { // with no values there are no boxes
		return nil, nil
	}
	q, err := a.plan(ctx, cmd.with(cmd.Inner(nil)))
	readable := how.Format == "text" || how.Format == "json"
	if err != nil || q == nil && (!readable || len(a.Stubs.Catalog.Watched().Names) == 0) {
		return nil, err
	}
	fields, err := a.Planner.Describe(cmd.Request)
	if err != nil {
		return nil, err
	}
	if !readable {
		return nil, pgerr.Unsupported("EXPLAIN in "+strings.ToUpper(how.Format), "Use FORMAT TEXT or FORMAT JSON.")
	}
	a.Tx.Begin()
	p := a.newPortal(cmd, fields)
	p.runner = a.once(p, func(ctx context.Context, out link.RowFunc) (string, error) {
		lines, err := a.explain(ctx, cmd, q)
		for _, line := range lines {
			if err == nil { // text and json are the same in binary
				err = out(wire.JoinRow([]byte(line)))
			}
		}
		return "EXPLAIN", err
	})
	return p, nil
}

// explain takes a nil query for a statement that names no encrypted table, though a
// function in it may read one.
func (a *Answerer) explain(ctx context.Context, cmd *Command, q *query) ([]string, error) {
	how, sql := cmd.Stmt.Explain, cmd.With(cmd.SQL)
	if q != nil {
		sql = q.With(how.PlanOnly + q.plan.Probe)
	}
	r := &link.Reply{Err: a.Engine.SpeakUTF8(), OnNotice: a.Engine.Client().Write}
	sql.Results = nil
	if err := cmp.Or(a.Tx.Advance(), a.Engine.Run(r, sql)); err != nil {
		return nil, pgerr.Unplaced(err)
	}
	var searches [][]fact
	var totals []fact
	var handled []uint32
	if q != nil {
		var err error
		if searches, totals, err = a.explainSearches(ctx, q, how.Analyze); err != nil {
			return nil, err
		}
		for _, x := range q.plan.Searches {
			if !x.Unseen && !slices.Contains(q.plan.Query.Unseen, x.Relation) {
				handled = append(handled, x.OID)
			}
		}
	}
	lines, unseen, err := nameGuards(a.Engine, r.Rows, handled)
	if err != nil {
		return nil, err
	}
	reads := a.Tx.Current().Unseen()
	for _, read := range reads {
		searches = append(searches, slices.Concat([]fact{{"Relation", read.Table}}, strategyFacts(read.Stats), statsFacts(read.Stats)))
	}
	for _, table := range unseen {
		if !slices.ContainsFunc(reads, func(read audit.Read) bool { return read.Table == table }) {
			searches = append(searches, []fact{{"Relation", table}, {"Strategy", slrq.ByScan}, {"Reason", supply.UnseenReason}})
		}
	}
	if how.Format == "json" && len(searches)+len(totals) > 0 {
		return explainJSON([]byte(lines[0]), searches, totals)
	}
	return explainText(lines, searches, totals), nil
}

var (
	guardName = regexp.MustCompile(`slrq_guard_(\d+)`)
	// programLine is noise, in either format.
	programLine = regexp.MustCompile(`(?m)^ *Foreign Program: .*pgslrq-feed-.*$|,\n *"Foreign Program": ".*pgslrq-feed-.*"`)
)

// nameGuards gives each guard in the engine's plan its table's name. It also lists the
// tables that they read, other than those which have been handled.
func nameGuards(engine *link.Engine, plan [][][]byte, handled []uint32) (lines, unseen []string, err error) {
	names := map[string]string{}
	for _, row := range plan {
		line := programLine.ReplaceAllString(string(row[0]), "")
		for _, match := range guardName.FindAllStringSubmatch(line, -1) {
			if _, ok := names[match[0]]; ok {
				continue
			}
			var name []string
			if err := engine.QueryJSON(&name, link.TextCall("SELECT pg_catalog.to_json((pg_catalog.pg_identify_object_as_address('pg_catalog.pg_class'::pg_catalog.regclass, $1, 0)).object_names)", match[1])); err != nil {
				return nil, nil, err
			}
			names[match[0]] = match[0]
			if oid, _ := strconv.ParseUint(match[1], 10, 32); len(name) == 2 && !slices.Contains(handled, uint32(oid)) {
				unseen = append(unseen, schema.Label(name[0], name[1]))
			}
			if len(name) == 2 && !strings.ContainsAny(name[1], "\"\\") {
				names[match[0]] = name[1]
			}
		}
		if line != "" {
			lines = append(lines, guardName.ReplaceAllStringFunc(line, func(guard string) string { return names[guard] }))
		}
	}
	return lines, unseen, nil
}

func (a *Answerer) explainSearches(ctx context.Context, q *query, analyze bool) (searches [][]fact, totals []fact, err error) {
	p := q.plan
	if target := p.Target(); target != nil {
		totals = append(totals, fact{"Encrypted Write", q.Stmt.Verb() + " on " + target.Table.Label()})
	}
	_, version, _ := a.Tx.Statement(p.Env, false)
	planned := make([]slrq.Stats, len(p.Searches))
	for i, x := range p.Searches {
		planned[i] = slrq.Stats{Strategy: slrq.None, Reason: "no row is needed"}
		if supply.Blank(p, x) {
			planned[i].Reason = "only the number of rows is needed, which the table's manifest has"
		} else if len(x.Boxes) > 0 {
			view, err := version.View()
			if err == nil {
				planned[i], err = view.Plan(ctx, x.Table.StoredName(), supply.ReadOf(p, x, nil).Search)
			}
			if err != nil {
				return nil, nil, err
			}
			planned[i].Reason = cmp.Or(x.Reason, planned[i].Reason)
		}
	}
	if analyze {
		q.Alone, q.internal = q.Alone && p.Target() == nil, true
		portal, began, returned := a.openPlan(q), time.Now(), 0
		_, err := portal.runner.run(ctx, 0, func([]byte) error { returned++; return nil })
		if a.Release(portal); err != nil {
			return nil, nil, err
		}
		totals = append(totals, fact{"Rows Returned", returned}, fact{"Execution Time", inMilliseconds(time.Since(began))})
	}
	reads := q.Trace.Reads()
	for i, x := range p.Searches {
		measured := slices.DeleteFunc(slices.Clone(reads), func(r audit.Read) bool { return r.Table != x.Table.Label() })
		stats := planned[i]
		if len(measured) > 0 {
			stats = measured[len(measured)-1].Stats
		}
		facts := slices.Concat([]fact{{"Relation", x.Table.Label()}}, strategyFacts(stats))
		if stats.Strategy != slrq.None && stats.Strategy != slrq.ByScan {
			facts = append(facts, fact{"Index", x.Layout.Source(stats.Index).Name})
		}
		if boxes := x.Text(); len(boxes) > 0 {
			facts = append(facts, fact{"Box", boxes})
		}
		for _, end := range x.Ends {
			side := map[bool]string{true: "top", false: "bottom"}[end.Top]
			facts = append(facts, fact{"Widened From", []string{fmt.Sprintf("the %s of %s, until it has %d rows", side, x.Table.Columns[x.Layout.Keys[end.Key].Column].Name, end.Rows)}})
		}
		if len(measured) > 0 {
			facts = slices.Concat(facts, []fact{{"Reads", len(measured)}}, statsFacts(stats))
		} else if stats.Strategy != slrq.None {
			dsp, dap := audit.Learned(stats.Strategy)
			facts = append(facts, fact{"DSP Learns", dsp}, fact{"DAP Learns", dap})
		}
		searches = append(searches, facts)
	}
	return searches, totals, nil
}

func strategyFacts(st slrq.Stats) []fact {
	return []fact{{"Strategy", st.Strategy}, {"Reason", st.Reason}}
}

func statsFacts(st slrq.Stats) []fact {
	facts := []fact{{"Buckets Scanned", st.Buckets}}
	if st.Strategy == slrq.ByIndex {
		facts = append(facts, fact{"Buckets Hit", st.Hit}, fact{"Buckets Picked", st.Picked},
			fact{"Candidates", st.Candidates}, fact{"Cells Fetched", st.Cells})
	}
	facts = append(facts, fact{"Rows", st.Rows}, fact{"Stopped Early", st.Stopped})
	if st.Strategy == slrq.ByIndex {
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

func explainText(lines []string, searches [][]fact, totals []fact) []string {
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
