package proxy

import (
	"context"
	"maps"
	"strconv"
	"strings"
	"sync"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgslrq/pgslrq/internal/sql/sqlrewrite"
)

// A prepared is the text of a statement that the engine has under some name.
type prepared struct {
	sql    string
	inUTF8 bool // sql came from the parser, not in the client's encoding

	judgedBy *watchList
	special  bool
	parsed   *sqlrewrite.Statement
}

// statements mirrors the engine's prepared statements. The pump takes one out
// when the engine has closed it, or has not made it after all.
type statements struct {
	mu     sync.Mutex
	byName map[string]*prepared
}

func (st *statements) get(name string) *prepared {
	st.mu.Lock()
	defer st.mu.Unlock()
	return st.byName[name]
}

func (st *statements) put(name string, p *prepared) {
	st.mu.Lock()
	defer st.mu.Unlock()
	if st.byName == nil {
		st.byName = map[string]*prepared{}
	}
	st.byName[name] = p
}

// remove forgets p, unless another statement has taken its name.
func (st *statements) remove(name string, p *prepared) {
	st.mu.Lock()
	defer st.mu.Unlock()
	if st.byName[name] == p {
		delete(st.byName, name)
	}
}

func (st *statements) removeNamed() {
	st.mu.Lock()
	defer st.mu.Unlock()
	maps.DeleteFunc(st.byName, func(name string, _ *prepared) bool { return name != "" })
}

// mentions reports whether sql has a word that the proxy must look into: a name
// on the watch list, or a command that it follows.
func (w *watchList) mentions(sql string) bool {
	return sqlrewrite.Mentions(sql, func(word string) bool {
		switch word {
		case "slrq", "copy", "prepare", "execute", "deallocate", "discard", strategySetting:
			return true
		}
		return w.names[word]
	})
}

func (w *watchList) mentionsTable(sql string) bool {
	return sqlrewrite.Mentions(sql, func(word string) bool { return word == "slrq" || w.names[word] })
}

func controlsTransaction(sql string) bool {
	switch sqlrewrite.FirstWord(sql) {
	case "begin", "start", "commit", "end", "rollback", "abort", "savepoint", "release":
		return true
	}
	return false
}

// isSpecial reports whether the statement has to be parsed before it is run.
func (s *session) isSpecial(p *prepared) bool {
	if watched := s.server.catalog.watched.Load(); p.judgedBy != watched {
		p.judgedBy, p.special = watched, watched.mentions(p.sql) || controlsTransaction(p.sql)
	}
	return p.special || s.tx != nil && s.tx.reshaped || s.concernsCursor(p.sql)
}

// parse returns nil for a statement that can be left to the engine unparsed.
func (s *session) parse(p *prepared) (*sqlrewrite.Statement, error) {
	if !s.isSpecial(p) {
		return nil, nil
	}
	if p.parsed != nil {
		return p.parsed, nil
	}
	sql, err := s.sqlInUTF8(p)
	if err != nil {
		return nil, err
	}
	stmt, err := sqlrewrite.Parse(sql)
	if err == nil {
		p.parsed = stmt
		return stmt, nil
	}
	// What is too large or too new for the parser is the engine's affair, unless
	// the proxy has a part to play in it.
	switch word := sqlrewrite.FirstWord(p.sql); {
	case p.judgedBy.mentionsTable(p.sql), controlsTransaction(p.sql):
		return nil, err
	case word == "copy" || word == "prepare":
		return &sqlrewrite.Statement{Kind: sqlrewrite.Other, SQL: p.sql}, nil
	}
	return nil, nil
}

// trackPrepared runs PREPARE, DEALLOCATE or DISCARD.
func (s *session) trackPrepared(_ context.Context, cmd *command) (string, error) {
	tag, err := cmd.relay()
	switch stmt := cmd.stmt; {
	case err != nil:
	case stmt.Kind == sqlrewrite.Prepare:
		s.statements.put(stmt.Label, &prepared{sql: stmt.Inner.SQL, inUTF8: true})
	case stmt.Kind == sqlrewrite.Deallocate && stmt.Label != "":
		s.statements.remove(stmt.Label, s.statements.get(stmt.Label))
	case stmt.Kind == sqlrewrite.Deallocate || stmt.Label == "all":
		s.statements.removeNamed()
	}
	return tag, err
}

// argumentsName names the statement that evaluates the arguments of EXECUTE.
const argumentsName = "pgslrq arguments"

// expand turns EXECUTE into the statement that it runs, with its arguments as
// parameters. It returns nil if that can touch no encrypted table, and any other
// command as it is.
func (s *session) expand(cmd *command) (*command, error) {
	if cmd.stmt.Kind != sqlrewrite.Execute {
		return cmd, nil
	}
	name := cmd.stmt.Label
	p := s.statements.get(name)
	if p == nil {
		return nil, nil
	}
	stmt, err := s.parse(p)
	switch {
	case stmt == nil:
		return nil, unplaced(err)
	case isControl(stmt) || stmt.Kind == sqlrewrite.CopyFrom || stmt.Kind == sqlrewrite.Execute:
		// The protocol can prepare these. They would then run behind the proxy's back.
		return nil, newError(sqlrewrite.CodeUnsupported, "EXECUTE of a prepared %s is not supported", strings.ToUpper(sqlrewrite.FirstWord(stmt.SQL))).
			hint("Run it with Bind and Execute, or as a statement of its own.")
	case !isQuery(stmt) || !s.mayTouch(stmt):
		return nil, nil
	}
	inner := cmd.derive(stmt, nowhere)
	inner.source = &name

	r := &reply{err: s.speakUTF8()}
	s.link.ask(r, &pgproto3.Describe{ObjectType: objectStatement, Name: name})
	if err := s.await(r); err != nil {
		return nil, err
	}
	inner.types, inner.formats, inner.params = r.types, allBinary, nil
	if len(r.types) == 0 {
		return inner, nil
	}

	// The name may be an ordinary table's. The engine then runs the EXECUTE, and its
	// arguments must not have been evaluated already.
	if sc, err := s.resolve(inner); err != nil {
		return nil, err
	} else if len(sc.tables) == 0 {
		return inner, nil
	}

	// The engine coerces the arguments, for a statement that returns them.
	columns := make([]string, len(r.types))
	for i := range columns {
		columns[i] = "$" + strconv.Itoa(i+1)
	}
	s.link.parse(r, argumentsName, "SELECT "+strings.Join(columns, ", "), r.types)
	arguments := cmd.call
	arguments.sql, arguments.results = "EXECUTE "+sqlrewrite.QuoteIdent(argumentsName)+" "+cmd.stmt.Args, allBinary
	r.onNotice = s.client.write
	if err := s.run(r, arguments); err != nil {
		return nil, rename(unplaced(err), argumentsName, name)
	}
	s.link.discard(objectStatement, argumentsName)
	inner.params = r.rows[0]
	return inner, nil
}
