package prepared

import (
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/link"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/plan"
	"github.com/pgslrq/pgslrq/internal/sql/statement"
	"github.com/pgslrq/pgslrq/internal/sql/stubs"
	"github.com/pgslrq/pgslrq/internal/sql/wire"
)

// Expand turns EXECUTE into the statement that it runs, with its arguments as parameters.
// It reports false, and evaluates nothing, if that is not known or, unless always is set,
// can touch no encrypted table. It returns any other request as it is.
func (st *Statements) Expand(req plan.Request, lookups *stubs.Session, always bool) (_ plan.Request, ok bool, err error) {
	if req.Stmt.Kind != statement.Execute {
		return req, true, nil
	}
	name := req.Stmt.Label
	text := st.Get(name)
	if text == nil {
		return req, false, nil
	}
	stmt, err := st.Parse(text)
	if stmt == nil && err == nil && always {
		stmt, err = statement.Parse(text.SQL)
	}
	switch {
	case stmt == nil:
		return req, false, pgerr.Unplaced(err)
	case stmt.Kind != statement.Unparsed && stmt.Kind != statement.Empty && !stmt.IsQuery() && stmt.Kind != statement.Other && stmt.Kind != statement.Set:
		// The protocol can prepare these. They would then run behind the proxy's back.
		return req, false, pgerr.New(pgerr.NotSupported, "EXECUTE of a prepared %s is not supported", strings.ToUpper(lex.FirstWord(stmt.SQL))).
			WithHint("Run it with Bind and Execute, or as a statement of its own.")
	case !stmt.IsQuery() || !always && !st.MayTouch(stmt):
		return req, false, nil
	}
	inner := req.Derive(stmt, pgerr.Nowhere)
	inner.Source = &name

	e := st.Engine
	r := &link.Reply{Err: e.SpeakUTF8()}
	e.Link.Ask(r, &pgproto3.Describe{ObjectType: wire.ObjectStatement, Name: name})
	if err := e.Await(r); err != nil {
		return req, false, err
	}
	inner.Types, inner.Formats, inner.Params = r.Types, wire.AllBinary, nil
	if len(r.Types) == 0 {
		return inner, true, nil
	}

	// The name may be an ordinary table's. The engine then runs the EXECUTE, and its
	// arguments must not have been evaluated already.
	env, err := lookups.Lookup(stmt.Names...)
	if err != nil || !always && !slices.ContainsFunc(env.Relations, func(r *stubs.Relation) bool { return r.Encrypted() || r != nil && r.View != nil }) {
		return req, false, err
	}

	// The engine coerces the arguments, for a statement that returns them.
	columns := make([]string, len(r.Types))
	for i := range columns {
		columns[i] = "$" + strconv.Itoa(i+1)
	}
	e.Link.Parse(r, link.ArgumentsName, "SELECT "+strings.Join(columns, ", "), r.Types)
	arguments := req.With("EXECUTE " + lex.QuoteIdent(link.ArgumentsName) + " " + req.Stmt.Args)
	arguments.Results, r.OnNotice = wire.AllBinary, e.Client().Write
	err = e.Run(r, arguments)
	if e.Link.Discard(wire.ObjectStatement, link.ArgumentsName); err != nil {
		return req, false, pgerr.Rename(pgerr.Reposition(err, func(at int) int {
			// The arguments end both texts.
			text := req.Stmt.Tokens
			end := utf8.RuneCountInString(req.Stmt.SQL[:text[len(text)-1].End()])
			return req.Place(max(0, end-(utf8.RuneCountInString(arguments.SQL)-at)))
		}), link.ArgumentsName, name)
	}
	inner.Params = r.Rows[0]
	return inner, true, nil
}
