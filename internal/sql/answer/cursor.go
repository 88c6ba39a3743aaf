package proxy

import (
	"context"
	"slices"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"
	pg "github.com/pganalyze/pg_query_go/v5"

	"github.com/pgslrq/pgslrq/internal/sql/sqlrewrite"
)

// A cursor streams a query, for a DECLARE with neither HOLD nor SCROLL. Any other
// cursor is the engine's, and holds its rows.
//
// The engine has a decoy of the same name and columns. That answers Describe and
// pg_cursors, and fails a function that tries to fetch from it.
type cursor struct {
	streamed
	position int64 // the rows gone by
}

func (s *session) cursor(name string) (*portal, *cursor) {
	if p := s.portals[name]; p != nil {
		if c, ok := p.runner.(*cursor); ok {
			return p, c
		}
	}
	return nil, nil
}

// concernsCursor reports whether a statement may be about a cursor of the proxy's.
func (s *session) concernsCursor(sql string) bool {
	return s.tx != nil && s.tx.declared && slices.Contains([]string{"fetch", "move", "close"}, sqlrewrite.FirstWord(sql))
}

func (s *session) openDeclare(ctx context.Context, cmd *command) (*portal, error) {
	stmt := cmd.stmt
	if stmt.Hold || stmt.Scroll || stmt.Binary || !s.mayTouch(stmt) {
		return s.openQuery(ctx, cmd)
	}
	if _, err := s.describe(cmd); err != nil {
		return nil, err
	}
	query, err := s.plan(ctx, cmd.inner(nil))
	if query == nil {
		return nil, err
	}
	if query.stream == nil {
		return s.openQuery(ctx, cmd)
	}
	s.begin()
	p := s.newPortal(cmd, nil)
	p.runner = s.once(p, func(ctx context.Context, _ rowFunc) (string, error) {
		return "DECLARE CURSOR", s.declare(ctx, stmt.Label, query)
	})
	return p, nil
}

func (s *session) declare(ctx context.Context, name string, query *plan) error {
	if s.portals[name] != nil {
		return newError(codeDuplicatePortal, "cursor %q already exists", name)
	}
	decoy := query.call(query.stream.Batch, newBatch(&query.searches[0]).RowArray)
	decoy.sql = "DECLARE " + sqlrewrite.QuoteIdent(name) + " NO SCROLL CURSOR FOR SELECT * FROM (" + decoy.sql + "\n) AS decoy LIMIT slrq.unreadable()"
	if err := s.run(&reply{err: s.speakUTF8()}, decoy); err != nil {
		return unplaced(err)
	}

	// The cursor's rows get an audit line of their own, when it closes.
	fetches := *query.cmd.origin
	fetches.trace = &trace{command: "FETCH", began: time.Now(), tables: query.cmd.trace.tables}
	query.cmd.origin, query.cmd.place = &fetches, nowhere

	p := s.newPortal(query.cmd, query.fields)
	c := &cursor{streamed: streamed{s: s, plan: query, portal: p.engineName(), fetching: true}}
	p.runner = c
	s.portals[name], s.begin().declared = p, true
	// The search starts now, since a cursor sees the table as it was when declared.
	if err := c.start(ctx); err != nil {
		s.closePortal(name)
		return err
	}
	c.feed.pause(suspendedPatience)
	return nil
}

// openFetch returns nil for a cursor of the engine's.
func (s *session) openFetch(cmd *command) (*portal, error) {
	of, c := s.cursor(cmd.stmt.Label)
	if c == nil {
		return nil, nil
	}
	if s.link.state().status == failedBlock {
		return nil, errAborted
	}
	var fields *pgproto3.RowDescription
	if !cmd.stmt.Fetch.Ismove {
		fields = &pgproto3.RowDescription{Fields: slices.Clone(of.fields.Fields)}
		for i := range fields.Fields {
			fields.Fields[i].Format = formatOf(cmd.results, i)
		}
	}
	p := s.newPortal(cmd, fields)
	fetch := s.once(p, func(ctx context.Context, out rowFunc) (string, error) {
		if s.portals[cmd.stmt.Label] != of {
			return "", newError(codeNoCursor, "cursor %q does not exist", cmd.stmt.Label)
		}
		if _, err := s.lookup(cmd); err != nil { // for the statement's timeout
			return "", err
		}
		c.results = cmd.results
		tag, err := c.fetch(ctx, cmd.stmt.Fetch, out)
		of.cmd.trace.count(tag)
		if err != nil { // rows may have been lost, so the decoy answers from now on
			s.audit(of.cmd.trace, err)
			s.closePortal(cmd.stmt.Label)
		}
		return tag, err
	})
	fetch.direct = true
	p.runner = fetch
	return p, nil
}

func (c *cursor) fetch(ctx context.Context, how *pg.FetchStmt, out rowFunc) (string, error) {
	skip, count := int64(0), how.HowMany
	switch {
	case how.Direction == pg.FetchDirection_FETCH_BACKWARD:
		count = -count
	case how.Direction == pg.FetchDirection_FETCH_RELATIVE && count != 0:
		skip, count = count-1, 1
	case how.Direction == pg.FetchDirection_FETCH_ABSOLUTE && (count != 0 || c.position > 0):
		skip, count = count-1-c.position, 1
	}
	if skip < 0 || count < 0 || count == 0 && c.position > 0 {
		return "", newError(codeWrongState, "cursor can only scan forward").hint("Declare it with SCROLL option to enable backward scan.")
	}
	verb, drop := "FETCH ", func([]byte) error { return nil }
	if how.Ismove {
		verb, out = "MOVE ", drop
	}
	skipped, err := c.advance(ctx, skip, drop)
	if err != nil {
		return "", err
	}
	sent, err := c.advance(ctx, count, out)
	if c.position += skipped + sent; err != nil {
		return "", err
	}
	return verb + strconv.FormatInt(sent, 10), nil
}

// closeCursor runs CLOSE.
func (s *session) closeCursor(_ context.Context, cmd *command) (string, error) {
	tag, err := cmd.relay()
	if err == nil && cmd.stmt.Label == "" {
		s.closePortalsAfter(0)
	} else if err == nil {
		s.closePortal(cmd.stmt.Label)
	}
	return tag, err
}
