package stubs

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/pgslrq/pgslrq/internal/sql/link"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/schema"
	"github.com/pgslrq/pgslrq/internal/sql/statement"
	"github.com/pgslrq/pgslrq/slrq"
)

// StrategySetting chooses how encrypted tables are read.
const StrategySetting = "slrq.strategy"

// An Environment is what slrq.lookup says: the session's settings, and what some
// names mean there.
type Environment struct {
	Isolation       string
	ReadOnly        bool    `json:"read_only"`
	Timeout         float64 // in seconds
	Strategy        slrq.Strategy
	Method          string // default_table_access_method
	Encoding        string
	StandardStrings bool `json:"standard_strings"`
	ArrayNulls      bool `json:"array_nulls"`
	FloatDigits     int  `json:"float_digits"`
	Spills          bool // the engine may write temporary files
	// Parsing has the settings on which the meaning of a statement's text depends,
	// starting with TimeZone and DateStyle.
	Parsing    []string
	Schema     string   // where a new table goes
	Unsafe     []string // settings that would log rows, as they should be
	Overloaded bool     // a user has made an operator
	Shadowed   []string // those of [SteadyWords] that may not be the built-in ones
	Relations  []*Relation
}

// SteadyWords is all that a bound may be made of, besides constants: what gives
// one value throughout a transaction. statement_timestamp() does not, nor need
// a user's function.
var SteadyWords = strings.Fields(`
	+ - * / % || = < <= > >=
	null true false array at from collate coalesce greatest least
	smallint integer bigint numeric real double precision boolean uuid text character varying bpchar
	date time timestamp interval with without zone year month day hour minute second to
	now transaction_timestamp current_timestamp current_date localtimestamp localtime
	date_trunc date_part date_bin extract timezone to_timestamp to_date to_number to_char
	make_date make_time make_timestamp make_timestamptz make_interval
	abs ceil ceiling floor round trunc min max`)

var steadyArray = link.TextArray(slices.DeleteFunc(slices.Clone(SteadyWords), func(word string) bool { return word[0] < 'a' || word == "||" }))

// A Relation is anything that a name may mean.
type Relation struct {
	OID          uint32
	Schema, Name string
	Kind         string // as relkind
	Stamp        string
	RowType      uint32 `json:"row_type"`
	ArrayType    uint32 `json:"array_type"`
	Open         bool   // the session's role may read all of it
	Indexed      string // for an index of an encrypted table, that table's name
	View         *View  // nil unless it is a view over an encrypted table

	*Stub `json:"-"` // nil unless it is an encrypted table
}

// A View is one over an encrypted table.
type View struct {
	Text     string // empty if the session could not use the names in it
	Barrier  bool
	AsCaller bool `json:"as_caller"` // it has the rights of the session's role
}

// A Stub is an encrypted table as this engine has it. It does not change.
type Stub struct {
	TableID string
	Meta    []byte
	Table   *schema.Table
	Layout  *schema.Layout

	stamp string
}

// Encrypted reports whether r, which may be nil, is an encrypted table.
func (r *Relation) Encrypted() bool { return r != nil && r.Stub != nil }

// Feed returns the name of an encrypted table's feed.
func (r *Relation) Feed() string {
	if r.Table.Temporary != "" {
		return fmt.Sprint("pg_temp.slrq_feed_", r.OID)
	}
	return fmt.Sprint("pg_slrq.slrq_feed_", r.OID)
}

// NewBatch returns an empty array of an encrypted table's rows.
func (r *Relation) NewBatch() *schema.Batch { return schema.NewBatch(r.Table, r.RowType, r.ArrayType) }

// Confirm checks that the stub stands for the table of its name at the DSP.
// Another proxy may have replaced that a moment ago.
func (r *Relation) Confirm(ctx context.Context, tx *slrq.Tx) error {
	info, err := tx.Table(ctx, r.Table.StoredName())
	switch {
	case errors.Is(err, slrq.ErrNoTable):
		return pgerr.New(pgerr.NoTable, "relation %q does not exist", r.Name)
	case err == nil && (info.ID != r.TableID || !bytes.Equal(info.Meta, r.Meta)):
		return ErrReplaced(r.Name)
	}
	return err
}

// ErrReplaced says that a stub is not of the version of its table that a statement sees.
func ErrReplaced(name string) error {
	return pgerr.New(pgerr.Serialization, "encrypted table %q has been altered or replaced", name).WithHint("Run the transaction again.")
}

// Usable refuses a session in which rows could not pass safely.
func (env *Environment) Usable() error {
	switch {
	case env.Encoding != "UTF8" && env.Encoding != "SQL_ASCII":
		return pgerr.Unsupported("a change of client_encoding in the same pipeline", "Send Sync after it.")
	case !env.StandardStrings:
		return pgerr.ErrEscapes
	case !env.ArrayNulls: // the text of views and defaults would read back differently
		return pgerr.Unsupported("array_nulls = off", "Set it to on.")
	case len(env.Unsafe) > 0:
		return pgerr.New(pgerr.WrongState, "this session's settings could put rows of an encrypted table in the engine's log").
			WithHint("Set %s.", strings.Join(env.Unsafe, ", "))
	case env.Strategy != "":
		return CheckStrategy(string(env.Strategy))
	}
	return nil
}

// Writable refuses a read-only transaction.
func (env *Environment) Writable(command string) error {
	if env.ReadOnly {
		return pgerr.New(pgerr.ReadOnly, "cannot execute %s in a read-only transaction", command)
	}
	return nil
}

// CheckStrategy refuses a value of the setting, as the engine takes any.
func CheckStrategy(value string) error {
	if slices.Contains([]slrq.Strategy{slrq.Auto, slrq.ByIndex, slrq.ByFetch, slrq.ByScan}, slrq.Strategy(strings.ToLower(value))) {
		return nil
	}
	return pgerr.New(pgerr.InvalidParameter, "invalid value for parameter %q: %q", StrategySetting, value).
		WithHint("Available values: auto, index, fetch, scan.")
}

// A Session asks about stubs, and changes them, in a client's transaction.
type Session struct {
	Catalog *Catalog
	Engine  *link.Engine
	// Seen is told of each lookup.
	Seen func(*Environment)
}

// Lookup has one of Relations for each name, nil if that means nothing.
func (s *Session) Lookup(names ...statement.Name) (*Environment, error) { return s.Queue(names...)() }

// Queue starts a lookup, which can share a round trip with other calls.
func (s *Session) Queue(names ...statement.Name) (finish func() (*Environment, error)) {
	quoted := make([]string, len(names))
	for i, name := range names {
		quoted[i] = name.String()
	}
	return s.queue(quoted)
}

func (s *Session) queue(names []string) func() (*Environment, error) {
	r := &link.Reply{Err: s.Engine.SpeakUTF8()}
	s.Engine.Queue(r, link.TextCall("SELECT slrq.lookup($1, $2)", link.TextArray(names), steadyArray))
	return func() (*Environment, error) {
		env := new(Environment)
		if err := s.Engine.Await(r); err != nil {
			return nil, pgerr.Unplaced(err)
		}
		if err := r.JSON(env); err != nil {
			return nil, err
		}
		env.Strategy = slrq.Strategy(strings.ToLower(string(env.Strategy)))
		for _, relation := range env.Relations {
			if relation != nil && relation.Stamp != "" {
				if err := s.describe(relation); err != nil {
					return nil, err
				}
				if env.Spills {
					if env.Spills = false; s.Engine.Exec("SELECT slrq.confine()") != nil {
						return nil, errors.New("cannot keep the engine from spilling rows")
					}
				}
			}
		}
		s.Seen(env)
		return env, nil
	}
}

// Indexed returns the encrypted table of an index.
func (s *Session) Indexed(index *Relation) (*Relation, error) {
	env, err := s.queue([]string{index.Indexed})()
	if err != nil {
		return nil, err
	}
	return env.Relations[0], nil
}

// Again returns an encrypted table as it is now.
func (s *Session) Again(table *Relation) (*Relation, error) {
	env, err := s.Lookup(statement.Name{Schema: table.Schema, Relation: table.Name})
	if err != nil {
		return nil, err
	}
	if now := env.Relations[0]; now.Encrypted() && now.OID == table.OID {
		return now, nil
	}
	return nil, ErrReplaced(table.Name)
}

// describe sets the Stub of an encrypted table.
func (s *Session) describe(r *Relation) error {
	if known, ok := s.Catalog.known.Load(r.OID); ok && known.(*Stub).stamp == r.Stamp {
		r.Stub = known.(*Stub)
		return nil
	}
	var listed struct {
		ID          string `json:"table_id"`
		Meta, Stamp string
		Definition  schema.Table
	}
	err := s.Engine.QueryJSON(&listed, link.TextCall("SELECT pg_catalog.to_json(r) FROM slrq.registry r WHERE relid OPERATOR(pg_catalog.=) $1", fmt.Sprint(r.OID)))
	if err != nil {
		return err
	}
	stub := &Stub{TableID: listed.ID, Meta: []byte(listed.Meta), stamp: listed.Stamp}
	if stub.Table, err = schema.Parse(stub.Meta); err == nil {
		if err = stub.Table.Localize(&listed.Definition); err == nil {
			stub.Layout, err = stub.Table.Layout()
		}
	}
	if err != nil {
		return pgerr.New(pgerr.WrongState, "encrypted table %q: %v", r.Name, err)
	}
	r.Stub = stub
	s.Catalog.known.Store(r.OID, stub)
	return nil
}

// Spell returns a table with its own expressions as this session's search_path needs them.
func (s *Session) Spell(oid uint32, t *schema.Table) (*schema.Table, error) {
	if len(t.Checks) == 0 && !slices.ContainsFunc(t.Columns, func(c schema.Column) bool { return c.Default != "" || c.Generated != "" }) &&
		!slices.ContainsFunc(t.Indexes, func(i schema.Index) bool { return i.Unique && i.Constraint == "" }) {
		return t, nil
	}
	var spelled map[string]string
	if err := s.Engine.QueryJSON(&spelled, link.TextCall("SELECT slrq.expressions($1)", fmt.Sprint(oid))); err != nil {
		return nil, err
	}
	return t.Respell(spelled), nil
}

// May reports whether the session's role has a privilege on the given columns of a
// table, or with none on any.
func (s *Session) May(r *Relation, privilege string, columns []bool) (granted bool, err error) {
	test := "pg_catalog.has_any_column_privilege($1::pg_catalog.oid, $2::pg_catalog.text)"
	for i, asked := range columns {
		if asked {
			test += fmt.Sprintf(" AND pg_catalog.has_column_privilege($1::pg_catalog.oid, %d::pg_catalog.int2, $2::pg_catalog.text)", r.Table.Columns[i].Local.Number)
		}
	}
	err = s.Engine.QueryJSON(&granted, link.TextCall("SELECT pg_catalog.to_json("+test+")", fmt.Sprint(r.OID), privilege))
	return granted, err
}
