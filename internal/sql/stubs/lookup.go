package proxy

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgslrq/pgslrq/internal/sql/sqlrewrite"
	"github.com/pgslrq/pgslrq/slrq"
)

const strategySetting = "slrq.strategy"

var errEscapes = newError(sqlrewrite.CodeUnsupported, "the proxy cannot read this statement under the session's settings").
	hint("Set standard_conforming_strings to on, and client_encoding to UTF8.")

// An environment is what slrq.lookup says: the session's settings, and what some
// names mean there.
type environment struct {
	Isolation       string
	ReadOnly        bool    `json:"read_only"`
	Timeout         float64 // in seconds
	Strategy        string
	Encoding        string
	StandardStrings bool     `json:"standard_strings"`
	ArrayNulls      bool     `json:"array_nulls"`
	Parsing         []string // the settings on which the meaning of a statement's text depends
	Schema          string   // where a new table goes
	Unsafe          []string // settings that would log rows, as they should be
	Relations       []*relation
}

// A relation is anything that a name may mean. It is an encrypted table if it
// has a TableID.
type relation struct {
	OID          uint32
	Schema, Name string
	Owned        bool // by the session's role
	View         string
	Barrier      bool
	RowSecurity  bool `json:"row_security"`
	AsCaller     bool `json:"as_caller"` // a view that has the rights of the session's role

	TableID   string `json:"table_id"`
	Meta      string
	RowType   uint32 `json:"row_type"`
	ArrayType uint32 `json:"array_type"`
	Columns   []sqlrewrite.Column

	meta *tableMeta
}

func (r *relation) encrypted() bool { return r != nil && r.TableID != "" }

func (r *relation) tableName() string { return tableName(r.Schema, r.Name) }

func (r *relation) oid() string { return strconv.FormatUint(uint64(r.OID), 10) }

// mayTouch reports whether any name in the statement is worth a lookup.
func (s *session) mayTouch(stmt *sqlrewrite.Statement) bool {
	watched := s.server.catalog.watched.Load()
	return slices.ContainsFunc(stmt.Names, func(name sqlrewrite.Name) bool {
		return watched.names[name.Relation] || isTablesView(name) || s.tx != nil && s.tx.reshaped
	})
}

func isTablesView(name sqlrewrite.Name) bool {
	return name.Schema == "slrq" && name.Relation == "tables"
}

func textArray(values []string) string {
	array, _ := pgtype.NewMap().Encode(pgtype.TextArrayOID, pgtype.TextFormatCode, append([]string{}, values...), nil) // strings always encode
	return string(array)
}

// lookup has one of Relations for each name, nil if that means nothing. It also
// starts the statement's timeout.
func (s *session) lookup(cmd *command, names ...sqlrewrite.Name) (*environment, error) {
	quoted := make([]string, len(names))
	for i, name := range names {
		quoted[i] = name.String()
	}
	if err := s.speakUTF8(); err != nil {
		return nil, err
	}
	env := new(environment)
	if err := s.queryJSON(env, textCall("SELECT slrq.lookup($1)", textArray(quoted))); err != nil {
		return nil, err
	}
	cmd.timeout = time.Duration(env.Timeout * float64(time.Second))
	s.setTimeout(cmd.timeout)
	for _, r := range env.Relations {
		if !r.encrypted() {
			continue
		}
		if !slices.Contains(cmd.trace.tables, r.tableName()) {
			cmd.trace.tables = append(cmd.trace.tables, r.tableName())
		}
		var err error
		if r.meta, err = parseMeta([]byte(r.Meta)); err != nil {
			return nil, newError(codeWrongState, "encrypted table %q: %v", r.Name, err)
		}
	}
	return env, nil
}

// usable refuses a session in which rows could not pass safely.
func (env *environment) usable() error {
	switch {
	case env.Encoding != "UTF8" && env.Encoding != "SQL_ASCII":
		return sqlrewrite.Unsupported("a change of client_encoding in the same pipeline", "Send Sync after it.")
	case !env.StandardStrings:
		return errEscapes
	case !env.ArrayNulls: // the text of views and defaults would read back differently
		return sqlrewrite.Unsupported("array_nulls = off", "Set it to on.")
	case len(env.Unsafe) > 0:
		return newError(codeWrongState, "this session's settings could put rows of an encrypted table in the engine's log").
			hint("Set %s.", strings.Join(env.Unsafe, ", "))
	case env.Strategy != "":
		return checkStrategy(env.Strategy)
	}
	return nil
}

func (env *environment) writable(command string) error {
	if env.ReadOnly {
		return newError(codeReadOnly, "cannot execute %s in a read-only transaction", command)
	}
	return nil
}

func checkStrategy(value string) error {
	if strings.EqualFold(value, strategyIndex) || strings.EqualFold(value, strategyScan) {
		return nil
	}
	return newError(codeInvalidParameter, "invalid value for parameter %q: %q", strategySetting, value).
		hint("Available values: %s, %s.", strategyIndex, strategyScan)
}

// setStrategy checks the value of a SET, as the engine takes any.
func setStrategy(_ context.Context, cmd *command) (string, error) {
	for _, arg := range cmd.stmt.Node.GetVariableSetStmt().GetArgs() {
		if err := checkStrategy(arg.GetAConst().GetSval().GetSval()); err != nil {
			return "", err
		}
	}
	return cmd.relay()
}

// A scope is all that the names of a statement reach, through views too.
type scope struct {
	env     *environment
	catalog sqlrewrite.Catalog
	tables  map[*sqlrewrite.Relation]*relation // the encrypted ones
	views   []*relation                        // those over them
}

func (s *session) resolve(cmd *command) (*scope, error) {
	sc := &scope{catalog: sqlrewrite.Catalog{}, tables: map[*sqlrewrite.Relation]*relation{}}
	byOID, asked := map[uint32]*sqlrewrite.Relation{}, map[sqlrewrite.Name]bool{}
	for names := cmd.stmt.Names; len(names) > 0; {
		env, err := s.lookup(cmd, names...)
		if err != nil {
			return nil, err
		}
		sc.env = env
		var next []sqlrewrite.Name
		for i, r := range env.Relations {
			if asked[names[i]] = true; r == nil {
				continue
			}
			if byOID[r.OID] == nil {
				if byOID[r.OID], err = sc.enter(r); err != nil {
					return nil, err
				}
				if view := byOID[r.OID].View; view != nil {
					next = append(next, view.Names...)
				}
			}
			sc.catalog[names[i]] = byOID[r.OID]
		}
		names = slices.DeleteFunc(next, func(name sqlrewrite.Name) bool { return asked[name] })
	}
	return sc, nil
}

// enter describes a relation to the rewriter.
func (sc *scope) enter(r *relation) (*sqlrewrite.Relation, error) {
	entry := &sqlrewrite.Relation{Schema: r.Schema, Name: r.Name, Barrier: r.Barrier, RowSecurity: r.RowSecurity, AsCaller: r.AsCaller}
	if r.encrypted() {
		entry.Encrypted, entry.Columns, entry.RangeColumns = true, r.Columns, r.meta.rangeIndexes()
		sc.tables[entry] = r
	}
	var err error
	if r.View != "" {
		sc.views = append(sc.views, r)
		entry.View, err = sqlrewrite.Parse(strings.TrimSuffix(r.View, ";"))
	}
	return entry, unplaced(err)
}

// expressions returns the table's defaults and checks, spelled for this session.
func (s *session) expressions(r *relation) (*tableMeta, error) {
	if len(r.meta.Checks) == 0 && !slices.ContainsFunc(r.meta.Columns, func(c column) bool { return c.Default != "" }) {
		return r.meta, nil
	}
	spelled := new(tableMeta)
	return spelled, s.queryJSON(spelled, textCall("SELECT slrq.describe($1)", r.oid()))
}

// require checks a privilege on the given columns, or with none on the table. An
// INSERT of no columns needs it on any one.
func (s *session) require(r *relation, privilege string, columns []int) error {
	test := "pg_catalog.has_table_privilege($1::pg_catalog.oid, $2::pg_catalog.text)"
	if privilege == "INSERT" {
		test = "pg_catalog.has_any_column_privilege($1::pg_catalog.oid, $2::pg_catalog.text)"
	}
	for i, column := range columns {
		if i == 0 {
			test = "true"
		}
		test += " AND pg_catalog.has_column_privilege($1::pg_catalog.oid, " + strconv.Itoa(column+1) + "::pg_catalog.int2, $2::pg_catalog.text)"
	}
	var granted bool
	if err := s.queryJSON(&granted, textCall("SELECT pg_catalog.to_json("+test+")", r.oid(), privilege)); err != nil {
		return err
	}
	if !granted {
		return newError(codeNoPrivilege, "permission denied for table %s", r.Name)
	}
	return nil
}

// confirm checks that the stub stands for the table of its name at the DSP.
// Another proxy may have replaced that a moment ago.
func (tx *transaction) confirm(ctx context.Context, r *relation) error {
	info, err := tx.Table(ctx, r.tableName())
	switch {
	case errors.Is(err, slrq.ErrNoTable):
		return newError(codeNoTable, "relation %q does not exist", r.Name)
	case err == nil && (info.ID != r.TableID || string(info.Meta) != r.Meta):
		return newError(codeSerialization, "encrypted table %q has been replaced", r.Name).hint("Run the transaction again.")
	}
	return err
}
