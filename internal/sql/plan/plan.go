// Package plan is the second stage. It has the engine check and plan a statement as it
// was written, on the stubs, and turns the filters in that plan into searches.
//
// Rows are left out only where a filter that was seen rules them out. What the plan
// does not show, or what is not understood, gets all rows.
package plan

import (
	"bytes"
	"cmp"
	"maps"
	"math"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/link"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/splice"
	"github.com/pgslrq/pgslrq/internal/sql/sqltype"
	"github.com/pgslrq/pgslrq/internal/sql/statement"
	"github.com/pgslrq/pgslrq/internal/sql/stubs"
	"github.com/pgslrq/pgslrq/internal/sql/wire"
	"github.com/pgslrq/pgslrq/slrq"
)

// A Request is a parsed statement with its parameters.
type Request struct {
	link.Call
	Stmt   *statement.Statement
	Source *string       // the prepared statement, if this is what an EXECUTE runs
	Place  func(int) int // maps a position in this statement to the client's
}

// Derive returns another statement with the same parameters.
func (r Request) Derive(stmt *statement.Statement, place func(int) int) Request {
	r.Stmt, r.SQL, r.Source, r.Place = stmt, stmt.SQL, nil, place
	return r
}

// Inner returns the statement that this one wraps.
func (r Request) Inner(results []int16) Request {
	outer := r.Stmt
	inner := r.Derive(outer.Inner, func(p int) int {
		if !strings.HasPrefix(r.SQL, outer.Before+outer.Inner.SQL) { // the parser made it up
			return 0
		}
		return r.Place(p + utf8.RuneCountInString(outer.Before))
	})
	inner.Results = results
	return inner
}

// Locate maps the position of an error in SQL made from the statement to the client's text.
func (r Request) Locate(text lex.Text, err error) error {
	return pgerr.Reposition(err, func(at int) int {
		if at = text.Position(at); at <= 0 {
			return 0
		}
		return r.Place(at)
	})
}

// A Plan is a query that reads or writes encrypted tables, ready to be supplied with rows.
type Plan struct {
	Request
	Env    *stubs.Environment
	Fields *pgproto3.RowDescription // nil if it returns no rows
	// Probe is the SQL that the engine planned.
	Probe    string
	Query    *splice.Query // with an array for each table
	Searches []*Search     // one for each of Query.Tables
	// Stream is nil unless the query can run once for each batch of its table's rows.
	Stream *splice.Stream
	// Arbiters are the unique indexes of ON CONFLICT, as places in the layout's.
	Arbiters []int

	scope
	tree *tree
}

// A scope is all that the names of a statement reach, through views too.
type scope struct {
	catalog splice.Catalog
	// Stubs has each encrypted table.
	Stubs map[*splice.Relation]*stubs.Relation
	views []*stubs.Relation // those that are written out
}

// Target returns the encrypted table that is written, or nil.
func (p *Plan) Target() *stubs.Relation {
	if p.Query.Write == nil {
		return nil
	}
	return p.Stubs[p.Query.Write.Relation]
}

// Relation returns what one of the statement's names means, or nil.
func (p *Plan) Relation(name statement.Name) *splice.Relation { return p.catalog[name] }

// Bind rewrites the statement for the given sources.
func (p *Plan) Bind(sources map[*splice.Relation]splice.Source) (*splice.Query, error) {
	q, err := splice.Bind(p.Stmt, p.catalog, len(p.Params), sources)
	if err == nil && len(p.Params)+len(q.Tables)+3 > math.MaxUint16 {
		err = pgerr.New(pgerr.LimitExceeded, "a statement may have %d parameters, less one for each encrypted table", math.MaxUint16-3)
	}
	return q, pgerr.Reposition(err, p.Place)
}

// A Planner asks the engine in a client's session.
type Planner struct {
	Engine *link.Engine
	Stubs  *stubs.Session
}

const explainPrefix = "EXPLAIN (VERBOSE, COSTS false, FORMAT JSON) "

// Plan returns nil if no encrypted table is involved.
func (pl Planner) Plan(req Request) (_ *Plan, err error) {
	p := &Plan{Request: req, Probe: req.SQL}
	if req.Stmt.Inner != nil { // DECLARE or CREATE TABLE AS
		p.Probe = req.Stmt.Inner.SQL
	}
	// A read's three questions share a round trip.
	described, lookup, probed := pl.queueDescribe(req), pl.Stubs.Queue(req.Stmt.Names...), new(link.Reply)
	probe := func() {
		pl.Engine.Queue(probed, link.Call{SQL: explainPrefix + p.Probe, Types: req.Types, Formats: req.Formats, Params: req.Params})
	}
	if len(req.Stmt.Writes) == 0 {
		probe()
	}
	var failed error
	p.Fields, err = described()
	if p.Env, failed = lookup(); cmp.Or(err, failed, probed.Err) != nil {
		return nil, link.Cause(err, failed, pgerr.Unplaced(probed.Err))
	}
	if involved, err := pl.resolve(p); !involved || err != nil {
		return nil, err
	}
	if err := p.Env.Usable(); err != nil {
		return nil, err
	}
	if target := p.catalog[req.Stmt.Target]; target != nil && target.Table != nil && req.Stmt.Verb() != "" && req.Stmt.Kind != statement.Delete {
		if err := pl.Spell(target); err != nil {
			return nil, err
		}
	}
	if p.Query, err = p.Bind(nil); err != nil {
		return nil, err
	}
	if len(req.Stmt.Writes) > 0 {
		if p.Query.Write != nil && req.Stmt.Kind != statement.Insert {
			p.Probe = lex.Apply(req.SQL, req.Stmt.Tokens, splice.Only(req.Stmt, req.Stmt.Uses.Target)).SQL
		}
		if probe(); pl.Engine.Await(probed) != nil {
			return nil, pgerr.Unplaced(pl.Engine.Await(probed))
		}
	}
	if p.tree, err = readTree(probed.Rows[0][0]); err != nil {
		return nil, err
	}
	return p, pl.narrow(p)
}

// Spell gives a table its own expressions as the session's search_path needs them.
func (pl Planner) Spell(r *splice.Relation) error {
	spelled, err := pl.Stubs.Spell(r.OID, r.Table)
	if err == nil && spelled != r.Table {
		r.Table = spelled
		r.Layout, err = spelled.Layout()
	}
	return err
}

func (pl Planner) narrow(p *Plan) (err error) {
	if err := p.refuseHiddenOnly(); err != nil {
		return err
	}
	if p.Searches, err = p.tree.narrow(p.Query, p.Env, pl.evaluate); err != nil {
		return pgerr.Unplaced(err)
	}
	// Tools probe for a result's columns with LIMIT 0.
	if limit := p.Stmt.Node.GetSelectStmt().GetLimitCount().GetAConst().GetIval(); limit != nil && limit.Ival == 0 && len(p.Stmt.Writes) == 0 {
		for _, s := range p.Searches {
			s.Boxes, s.Unseen = nil, false
		}
	}
	if w := p.Query.Write; w != nil && w.Conflict != nil {
		named := p.tree.roots[0].Arbiters
		for i, index := range w.Layout.Indexes {
			if index.Unique && (len(named) == 0 || slices.Contains(named, w.Layout.Source(index.Name).Name)) {
				p.Arbiters = append(p.Arbiters, i)
			}
		}
	}
	if p.Env.Strategy != slrq.ByScan { // which shows the clouds nothing, and so is made once
		if err := pl.findEnds(p); err != nil {
			return pgerr.Unplaced(err)
		}
	}
	return pl.stream(p)
}

// refuseHiddenOnly finds a scan of a stub without its guard that was not rewritten.
func (p *Plan) refuseHiddenOnly() error {
	for r := range p.Stubs {
		seen := p.Query.Write != nil && p.Query.Write.Relation == r
		for _, text := range p.Query.Texts {
			seen = seen || slices.ContainsFunc(text.Uses.Refs, func(ref *statement.Ref) bool { return !ref.Node.Inh && p.catalog[ref.Name] == r })
		}
		if !seen && slices.ContainsFunc(p.tree.scans(r, false), func(n *node) bool { return n.guarded() == 0 }) {
			return pgerr.Unsupported("ONLY in this view or function", "Leave it out.")
		}
	}
	return nil
}

func (pl Planner) evaluate(sql string) ([]sqltype.Value, error) {
	rows, err := pl.Engine.Evaluate(link.Call{SQL: sql})
	if err == nil && len(rows) != 1 {
		err = pgerr.New(pgerr.Internal, "a bound of the query has %d values", len(rows))
	}
	if err != nil {
		return nil, err
	}
	return rows[0], nil
}

// stream sets p.Stream if the query's result is the sum of its results on any split of
// the rows, up to a top-level LIMIT and OFFSET.
func (pl Planner) stream(p *Plan) error {
	stream := p.Query.Stream()
	if stream == nil || len(p.tree.roots) != 1 || p.Query.Tables[0].Locked {
		return nil
	}
	root := p.tree.roots[0]
	if root.Type == "Limit" && len(root.Plans) == 1 && stream.Limits.SQL != "" {
		root = root.Plans[0]
	}
	if !root.onlyScans(p.Query.Tables[0].Relation) {
		return nil
	}
	// To the engine each batch is a statement, with a timestamp and a snapshot of its own.
	words, calls := map[string]bool{}, p.Env.Overloaded || p.Query.Tables[0].Whole
	for _, text := range p.Query.Texts {
		calls = calls || text.Uses.Nodes["FuncCall"] || text.Uses.Nodes["A_Indirection"]
		lex.Mentions(text.SQL, func(word string) bool { words[word] = true; return false })
	}
	if calls && !words["statement_timestamp"] {
		list := link.TextArray(slices.Collect(maps.Keys(words)))
		if err := pl.Engine.QueryJSON(&calls, link.TextCall("SELECT pg_catalog.to_json(slrq.calls_users_code($1, $2))", list, stream.Batch.SQL)); err != nil {
			return err
		}
	}
	if !calls {
		p.Stream = stream
	}
	return nil
}

// Describe has the engine analyse the statement on the stubs. That raises its
// errors, and locks its relations so that their names keep their meaning.
func (pl Planner) Describe(req Request) (*pgproto3.RowDescription, error) {
	return pl.queueDescribe(req)()
}

func (pl Planner) queueDescribe(req Request) func() (*pgproto3.RowDescription, error) {
	e, r, name := pl.Engine, &link.Reply{Err: pl.Engine.SpeakUTF8()}, link.HelperName
	if req.Source != nil {
		name = *req.Source
	}
	e.Link.Parse(r, link.HelperName, req.SQL, req.Types)
	e.SpeakTheirs(r) // for the names of the columns
	e.Link.Ask(r, &pgproto3.Describe{ObjectType: wire.ObjectStatement, Name: name})
	e.Link.Discard(wire.ObjectStatement, link.HelperName)
	return func() (*pgproto3.RowDescription, error) {
		if err := e.Await(r); err != nil || r.Fields == nil {
			return nil, pgerr.Reposition(err, req.Place)
		}
		fields := r.Fields.Fields
		if n := len(req.Results); n > 1 && n != len(fields) {
			return nil, pgerr.New(pgerr.ProtocolViolation, "bind message has %d result formats but query has %d columns", n, len(fields))
		}
		for i := range fields {
			fields[i].Format = wire.FormatOf(req.Results, i)
		}
		return r.Fields, nil
	}
}

// Recheck comes before rows go to the engine, unless fresh says that nothing has run
// since the plan was made. The client may have turned on logging, changed how literals
// are read, or shadowed a function that a view or a check calls.
func (pl Planner) Recheck(p *Plan, fresh bool) error {
	if fresh && len(p.views) == 0 {
		return pl.Engine.SpeakUTF8()
	}
	names := make([]statement.Name, len(p.views))
	for i, view := range p.views {
		names[i] = statement.Name{Schema: view.Schema, Relation: view.Name}
	}
	env, err := pl.Stubs.Lookup(names...)
	if err != nil {
		return err
	}
	if !slices.Equal(env.Parsing, p.Env.Parsing) {
		return pgerr.New(pgerr.WrongState, "a setting that the statement's meaning depends on has changed since it began").
			WithHint("Set TimeZone, DateStyle and search_path before opening a cursor, or declare it with SCROLL.")
	}
	same := slices.EqualFunc(env.Relations, p.views, func(now, then *stubs.Relation) bool {
		return now != nil && now.View != nil && now.View.Text == then.View.Text
	})
	if target := p.Target(); same && target != nil && p.Stmt.Kind != statement.Delete {
		now, err := pl.Stubs.Spell(target.OID, target.Table)
		if err != nil {
			return err
		}
		same = bytes.Equal(now.Marshal(), p.Query.Write.Table.Marshal())
	}
	if !same {
		return pgerr.New(pgerr.WrongState, "a name that the statement depends on has changed its meaning").WithHint("Run the statement again.")
	}
	return env.Usable()
}
