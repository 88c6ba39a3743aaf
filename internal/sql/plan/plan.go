package proxy

import (
	"bytes"
	"context"
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgslrq/pgslrq/internal/sql/sqlrewrite"
	"github.com/pgslrq/pgslrq/internal/sql/sqltype"
)

// A plan is a query that reads or writes encrypted tables, ready to run.
type plan struct {
	cmd      *command
	env      *environment
	fields   *pgproto3.RowDescription
	query    *sqlrewrite.Query
	searches []search           // one for each of query.Tables
	stream   *sqlrewrite.Stream // nil if it needs all its rows at once
	target   *relation          // of a write

	// The text that the rewritten statement takes from the catalog.
	views   []*relation
	spelled *tableMeta // the target's defaults and checks
}

// A search finds the rows that a query needs from one table.
type search struct {
	sqlrewrite.Search
	table  *relation
	needs  []bool
	forced bool // slrq.strategy asks for a scan
}

func (x *search) needed() bool { return x.Scan || len(x.Boxes) > 0 }

func (s *session) openQuery(ctx context.Context, cmd *command) (*portal, error) {
	p, err := s.plan(ctx, cmd)
	if p == nil {
		return nil, err
	}
	return s.openPlan(p), nil
}

func (s *session) openPlan(p *plan) *portal {
	s.begin()
	portal := s.newPortal(p.cmd, p.fields)
	switch {
	case p.target != nil:
		portal.runner = s.once(portal, func(ctx context.Context, out rowFunc) (string, error) { return s.writeRetrying(ctx, p, out) })
	case p.stream != nil:
		portal.runner = &streamed{s: s, plan: p, portal: portal.engineName()}
	default:
		portal.runner = &held{s: s, plan: p, portal: portal.engineName()}
	}
	return portal
}

// plan has the engine check and plan a query or an EXECUTE, and makes searches of
// the plan's filters. It returns nil if no encrypted table is involved.
func (s *session) plan(ctx context.Context, cmd *command) (_ *plan, err error) {
	if cmd, err = s.expand(cmd); cmd == nil {
		return nil, err
	}
	stmt := cmd.stmt
	if !isQuery(stmt) || !s.mayTouch(stmt) || stmt.Node.GetCreateTableAsStmt().GetInto().GetSkipData() {
		return nil, nil
	}
	if slices.ContainsFunc(stmt.Names, isTablesView) {
		if err := s.server.catalog.sync(ctx, true); err != nil {
			return nil, err
		}
	}
	p := &plan{cmd: cmd}
	if p.fields, err = s.describe(cmd); err != nil {
		return nil, err
	}
	sc, err := s.resolve(cmd)
	if err != nil || len(sc.tables) == 0 {
		return nil, err
	}
	p.env, p.views = sc.env, sc.views
	if err := p.env.usable(); err != nil {
		return nil, err
	}
	if err := s.bindPlan(p, sc); err != nil || len(p.query.Tables) == 0 && p.target == nil {
		return nil, err
	}
	if err := s.probe(p, sc); err != nil {
		return nil, err
	}
	return p, nil
}

// bindPlan rewrites the statement, and checks the privilege to write.
func (s *session) bindPlan(p *plan, sc *scope) (err error) {
	stmt := p.cmd.stmt
	entry := sc.catalog[stmt.Target]
	if target := sc.tables[entry]; target != nil && stmt.Kind != sqlrewrite.Delete {
		if p.spelled, err = s.expressions(target); err != nil {
			return err
		}
		for i, c := range p.spelled.Columns {
			entry.Columns[i].Default = c.Default
		}
		for _, c := range p.spelled.Checks {
			entry.Checks = append(entry.Checks, c.Expression)
		}
	}
	if p.query, err = stmt.Bind(sc.catalog, len(p.cmd.params)); err != nil {
		return reposition(err, p.cmd.place)
	}
	if len(p.cmd.params)+len(p.query.Tables) > math.MaxUint16 {
		return newError(codeLimitExceeded, "a statement may have %d parameters, less one for each encrypted table", math.MaxUint16)
	}
	if write := p.query.Write; write != nil {
		p.target = sc.tables[write.Relation]
		return s.require(p.target, p.verb(), write.Assigned)
	}
	return nil
}

// recheck comes before rows go to the engine. Since the plan was made, the client
// may have turned on logging, changed how literals are read, or shadowed a function
// that a view or a check calls, which the engine would now spell differently.
func (s *session) recheck(p *plan) error {
	names := make([]sqlrewrite.Name, len(p.views))
	for i, view := range p.views {
		names[i] = sqlrewrite.Name{Schema: view.Schema, Relation: view.Name}
	}
	env, err := s.lookup(p.cmd, names...)
	if err != nil {
		return err
	}
	if !slices.Equal(env.Parsing, p.env.Parsing) {
		return newError(codeWrongState, "a setting that the statement's meaning depends on has changed since it began").
			hint("Set TimeZone, DateStyle and search_path before opening a cursor, or declare it with SCROLL.")
	}
	same := slices.EqualFunc(env.Relations, p.views, func(now, then *relation) bool { return now != nil && now.View == then.View })
	if same && p.spelled != nil {
		now, err := s.expressions(p.target)
		if err != nil {
			return err
		}
		same = slices.Equal(now.Columns, p.spelled.Columns) && slices.Equal(now.Checks, p.spelled.Checks)
	}
	if !same {
		return newError(codeWrongState, "a name that the statement depends on has changed its meaning").hint("Run the statement again.")
	}
	return env.usable()
}

const probePrefix = "EXPLAIN (VERBOSE, FORMAT JSON) "

// probe asks the engine's planner, which also checks the privileges to read.
func (s *session) probe(p *plan, sc *scope) error {
	probe := p.query.Probe
	if probe.SQL == "" {
		return nil
	}
	r, c := new(reply), p.cmd.call
	c.sql, c.results = probePrefix+probe.SQL, nil
	if err := s.run(r, c); err != nil {
		return asTable(reposition(err, func(at int) int { return p.position(probe, at-len(probePrefix)) }), sc)
	}
	found, err := p.query.Plan(r.rows[0][0], func(sql string) ([]sqltype.Value, error) { return s.evaluate(call{sql: sql}) })
	if err != nil {
		return unplaced(err)
	}
	if found.Stream != nil && !bytes.Contains(r.rows[0][0], []byte("statement_timestamp()")) {
		if stable, err := s.namesStableFunction(found.Stream.Batch.SQL); err != nil {
			return err
		} else if !stable {
			p.stream = found.Stream
		}
	}
	for i, t := range p.query.Tables {
		x := search{Search: found.Searches[i], table: sc.tables[t.Relation], needs: t.Needs}
		if asksForNoRows(p.cmd.stmt) {
			x.Search = sqlrewrite.Search{}
		}
		x.forced = strings.EqualFold(p.env.Strategy, strategyScan)
		p.searches = append(p.searches, x)
	}
	return nil
}

// namesStableFunction reports whether sql may call a user's STABLE function, by its
// name or an operator's. Like statement_timestamp, that keeps its value within a
// statement, and to the engine each batch of a stream is a statement.
func (s *session) namesStableFunction(sql string) (stable bool, err error) {
	words := map[string]bool{}
	sqlrewrite.Mentions(sql, func(word string) bool {
		words[word] = true
		return false
	})
	err = s.queryJSON(&stable, textCall(`SELECT pg_catalog.to_json(EXISTS (SELECT FROM pg_catalog.pg_proc f
		WHERE provolatile OPERATOR(pg_catalog.=) 's' AND oid OPERATOR(pg_catalog.>=) '16384'
		AND (proname OPERATOR(pg_catalog.=) ANY ($1::pg_catalog.name[]) OR EXISTS (SELECT FROM pg_catalog.pg_operator
			WHERE oprcode::pg_catalog.oid OPERATOR(pg_catalog.=) f.oid
			AND pg_catalog.strpos($2::pg_catalog.text, oprname::pg_catalog.text) OPERATOR(pg_catalog.>) 0))))`,
		textArray(slices.Collect(maps.Keys(words))), sql))
	return stable, err
}

// asTable words a refusal on a stub as PostgreSQL does on a table.
func asTable(err error, sc *scope) error {
	for _, r := range sc.tables {
		if toSQLError(err).Code == codeNoPrivilege {
			err = rename(err, "foreign table "+r.Name, "table "+r.Name)
		}
	}
	return err
}

// asksForNoRows recognises LIMIT 0, with which tools probe for a result's columns.
func asksForNoRows(stmt *sqlrewrite.Statement) bool {
	limit := stmt.Node.GetSelectStmt().GetLimitCount().GetAConst().GetIval()
	return limit != nil && limit.Ival == 0 && len(stmt.Writes) == 0
}

// evaluate returns the one row of a SELECT, in binary.
func (s *session) evaluate(c call) ([]sqltype.Value, error) {
	r := &reply{err: s.speakUTF8()}
	c.results = allBinary
	s.link.bind(r, helperName, c)
	s.link.ask(r, &pgproto3.Describe{ObjectType: objectPortal, Name: helperName})
	s.link.ask(r, &pgproto3.Execute{Portal: helperName})
	s.link.discard(objectPortal, helperName)
	if err := s.await(r); err != nil {
		return nil, err
	}
	if len(r.rows) != 1 {
		return nil, newError(codeInternal, "a bound of the query has %d values", len(r.rows))
	}
	values := make([]sqltype.Value, len(r.rows[0]))
	for i, data := range r.rows[0] {
		values[i] = sqltype.Value{Type: r.fields.Fields[i].DataTypeOID, Data: data}
	}
	return values, nil
}

// position maps a position in SQL made from the statement to the client's text.
func (p *plan) position(text sqlrewrite.Text, at int) int {
	if at = text.Position(at); at <= 0 {
		return 0
	}
	return p.cmd.place(at)
}

func (p *plan) locate(text sqlrewrite.Text, err error) error {
	return reposition(err, func(at int) int { return p.position(text, at) })
}

// call returns SQL made from the statement, with the client's parameters and
// then each table's rows.
func (p *plan) call(text sqlrewrite.Text, rows ...*sqltype.RowArray) call {
	c := p.cmd.call
	c.sql, c.types, c.params = text.SQL, slices.Clone(c.types), slices.Clone(c.params)
	c.formats = spell(c.formats, len(c.params))
	for i, array := range rows {
		c.types = append(c.types, p.searches[i].table.ArrayType)
		c.formats = append(c.formats, pgproto3.BinaryFormat)
		c.params = append(c.params, array.Bytes())
	}
	return c
}
