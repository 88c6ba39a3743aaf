// Package prepared mirrors the statements that the engine has under a name, and decides
// which statements the proxy must look into. All others are relayed unparsed.
package prepared

import (
	"cmp"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"unicode/utf8"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/link"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/statement"
	"github.com/pgslrq/pgslrq/internal/sql/stubs"
	"github.com/pgslrq/pgslrq/internal/sql/txn"
)

// A Text is a statement as the client sent it.
type Text struct {
	SQL    string
	inUTF8 bool // SQL came from the parser, not in the client's encoding

	judgedBy *stubs.WatchList
	special  bool
	parsed   *statement.Statement
}

// Statements are one session's. The link's pump takes one out when the engine has closed
// it, or has not made it after all.
type Statements struct {
	Engine  *link.Engine
	Catalog *stubs.Catalog
	Tx      *txn.Manager
	// Plain says that the session's database is not the one with the encrypted tables.
	// Only its COPY then concerns the proxy, which must pass on the data.
	Plain bool

	mu     sync.Mutex
	byName map[string]*Text
}

// Get returns nil for a name that it does not know.
func (st *Statements) Get(name string) *Text {
	st.mu.Lock()
	defer st.mu.Unlock()
	return st.byName[name]
}

// Put replaces any statement of that name.
func (st *Statements) Put(name string, t *Text) {
	st.mu.Lock()
	defer st.mu.Unlock()
	if st.byName == nil {
		st.byName = map[string]*Text{}
	}
	st.byName[name] = t
}

// Remove forgets t, unless another statement has taken its name.
func (st *Statements) Remove(name string, t *Text) {
	st.mu.Lock()
	defer st.mu.Unlock()
	if st.byName[name] == t {
		delete(st.byName, name)
	}
}

// Track follows a PREPARE, a DEALLOCATE or a DISCARD that the engine has run.
func (st *Statements) Track(stmt *statement.Statement) {
	switch {
	case stmt.Kind == statement.Prepare:
		st.Put(stmt.Label, &Text{SQL: stmt.Inner.SQL, inUTF8: true})
	case stmt.Kind == statement.Deallocate && stmt.Label != "":
		st.Remove(stmt.Label, st.Get(stmt.Label))
	case stmt.Kind == statement.Deallocate || stmt.Label == "all":
		st.mu.Lock()
		defer st.mu.Unlock()
		maps.DeleteFunc(st.byName, func(name string, _ *Text) bool { return name != "" })
	}
}

// Concerns reports whether a string of statements has one that the proxy must look into.
func (st *Statements) Concerns(sql string) bool {
	if st.Plain {
		return lex.Mentions(sql, func(word string) bool { return word == "copy" })
	}
	return concerns(st.Catalog.Watched(), sql) || st.misread(sql)
}

// concerns looks for a name on the watch list, or a statement that the proxy follows.
func concerns(watched *stubs.WatchList, sql string) bool {
	var prev lex.Token
	several, controls := false, false
	for t := range lex.Scan(sql) {
		first := prev.Text == "" || prev.Is(";")
		several = several || prev.Is(";")
		if t.Kind == lex.Escaped {
			return true
		}
		if t.IsName() {
			switch word := t.Name(); word {
			case "slrq", "slrq_oblivious", stubs.StrategySetting, "snapshot":
				return true
			case "copy", "prepare", "execute", "deallocate", "discard", "declare", "explain", "create", "alter", "drop", "reindex", "do":
				if first {
					return true
				}
			case "commit", "end", "rollback", "abort":
				controls = controls || first
			case "into":
				if !prev.Is("insert", "merge") {
					return true
				}
			case "only": // the watch list may be behind, and this would pass over a guard
				if prev.Is("from", "join", "table", ",", "(") {
					return true
				}
			}
			if watched.Names[t.Name()] {
				return true
			}
		}
		prev = t
	}
	// A guard's scan must not be taken for one of the next transaction.
	return several && controls && len(watched.Names) > 0
}

// misread reports whether the proxy may take for a string a part of sql in which the
// engine finds a read that passes over a guard.
func (st *Statements) misread(sql string) bool {
	if st.Engine.LexesAsUsual() || !strings.Contains(sql, `\`) {
		return false
	}
	lower := strings.ToLower(sql)
	if !strings.Contains(lower, "only") && !strings.Contains(lower, "copy") {
		return false
	}
	for name := range st.Catalog.Watched().Names {
		if strings.Contains(lower, strings.ToLower(name)) {
			return true
		}
	}
	return false
}

// MentionsTable reports whether sql may name an encrypted table or a view over one.
func MentionsTable(watched *stubs.WatchList, sql string) bool {
	return lex.Mentions(sql, func(word string) bool { return statement.Encrypts(word) || watched.Names[word] })
}

// Controls reports whether a statement controls a transaction.
func Controls(sql string) bool {
	switch lex.FirstWord(sql) {
	case "begin", "start", "commit", "end", "rollback", "abort", "savepoint", "release":
		return true
	}
	return false
}

// Special reports whether the statement has to be parsed before it is run.
func (st *Statements) Special(t *Text) bool {
	if st.Plain {
		return Controls(t.SQL) || lex.FirstWord(t.SQL) == "copy"
	}
	if watched := st.Catalog.Watched(); t.judgedBy != watched {
		t.judgedBy, t.special = watched, concerns(watched, t.SQL) || Controls(t.SQL)
	}
	tx := st.Tx.Open()
	return t.special || st.misread(t.SQL) || tx != nil && (tx.Reshaped || slices.Contains([]string{"fetch", "move", "close"}, lex.FirstWord(t.SQL)))
}

// Parse returns nil for a statement that can be left to the engine unparsed.
func (st *Statements) Parse(t *Text) (*statement.Statement, error) {
	if !st.Special(t) {
		return nil, nil
	}
	if st.Plain && !Controls(t.SQL) {
		return &statement.Statement{Kind: statement.Unparsed, SQL: t.SQL, Uses: new(statement.Usage)}, nil
	}
	if st.misread(t.SQL) {
		return nil, pgerr.ErrEscapes
	}
	if t.parsed != nil {
		return t.parsed, nil
	}
	sql, err := st.inUTF8(t)
	if err != nil {
		return nil, err
	}
	stmt, err := statement.Parse(sql)
	if err == nil {
		t.parsed = stmt
		return stmt, nil
	}
	// What is too new for the parser reads through the guards, and a stub refuses any write.
	if Controls(sql) || MentionsTable(t.judgedBy, sql) && pgerr.From(err).Code != pgerr.Syntax {
		return nil, err
	}
	if MentionsTable(t.judgedBy, sql) && !st.Engine.LexesAsUsual() {
		return nil, pgerr.ErrEscapes
	}
	return &statement.Statement{Kind: statement.Unparsed, SQL: sql, Tokens: lex.All(sql), Uses: new(statement.Usage)}, nil
}

// SyntaxError returns the parser's, if it has one and the text needs no conversion.
func (st *Statements) SyntaxError(t *Text) (err error) {
	if !link.IsASCII(t.SQL) && st.Engine.Foreign() {
		return nil
	}
	if t.parsed, err = statement.Parse(t.SQL); err == nil || pgerr.From(err).Code != pgerr.Syntax {
		return nil
	}
	return err
}

// inUTF8 converts a statement for the parser.
func (st *Statements) inUTF8(t *Text) (string, error) {
	if t.inUTF8 || link.IsASCII(t.SQL) || !st.Engine.Foreign() {
		return t.SQL, nil
	}
	if Controls(t.SQL) { // the engine may be unable to run anything else
		return escapeBytes(t.SQL), nil
	}
	text := [][]byte{[]byte(t.SQL)}
	err := st.Engine.RestoreEncoding(st.Engine.Recode(link.FromClient, text, nil, nil))
	return string(text[0]), err
}

// escapeBytes makes text ASCII, and keeps different names of savepoints apart.
func escapeBytes(text string) string {
	var ascii strings.Builder
	for _, b := range []byte(text) {
		if b < utf8.RuneSelf {
			ascii.WriteByte(b)
		} else {
			ascii.WriteString("_" + strconv.FormatUint(uint64(b), 16))
		}
	}
	return ascii.String()
}

// MayTouch reports whether any name in the statement is worth a lookup.
func (st *Statements) MayTouch(stmt *statement.Statement) bool {
	watched, tx := st.Catalog.Watched(), st.Tx.Open()
	return slices.ContainsFunc(stmt.Names, func(name statement.Name) bool {
		return watched.Names[name.Relation] || name.Schema == "slrq" || tx != nil && tx.Reshaped
	}) || slices.ContainsFunc(stmt.Uses.Refs, func(r *statement.Ref) bool { return r.Read && !r.Node.Inh })
}

// Unguarded finds, in code that the proxy cannot rewrite, a read of a watched name that
// its guard would not serve rightly. It returns the name of that feature, or nothing.
func Unguarded(watched *stubs.WatchList, ts lex.Tokens) string {
	mentions := false
	feature := ""
	for i, t := range ts {
		if t.Kind == lex.String && len(t.Text) > 2 && ts.At(0).Is("do") { // its body
			body := t.Text[1 : len(t.Text)-1]
			if tag := strings.IndexByte(body, '$'); t.Text[0] == '$' && 2*tag+2 <= len(body) {
				body = body[tag+1 : len(body)-tag-1]
			}
			feature = cmp.Or(feature, Unguarded(watched, lex.All(body)))
		}
		if t.IsName() && watched.Names[t.Name()] {
			mentions = true
			for i -= 1; ts.At(i).Is("."); {
				i -= 2
			}
			if ts.At(i).Is("(") && ts.At(i-1).Is("only") {
				i--
			}
			if ts.At(i).Is("only", "copy", "binary") && !ts.At(i-2).Is("alter") {
				return strings.ToUpper(ts[i].Text)
			}
		}
	}
	for i, t := range ts {
		switch {
		case !mentions:
		case t.Is("tablesample"):
			return "TABLESAMPLE"
		case t.Is("for") && ts.At(i+1).Is("update", "share", "no", "key") && !ts.At(0).Is("create"):
			return "FOR UPDATE or FOR SHARE"
		case t.IsName() && slices.Contains([]string{"ctid", "xmin", "xmax", "cmin", "cmax", "tableoid"}, t.Name()):
			return "a system column"
		}
	}
	return feature
}
