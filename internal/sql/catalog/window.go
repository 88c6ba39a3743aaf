package stubs

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/pgslrq/pgslrq/internal/sql/link"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/schema"
)

// A Step is one that slrq.manage takes for the proxy.
type Step string

// A window lets the statements that follow change stubs, until it is closed or rolled back.
const (
	AllowCreate Step = "create" // opens a window for a new table
	AllowChange Step = "open"   // opens one for a stub
	Detach      Step = "detach" // takes its guard and its triggers away
	Forget      Step = "forget" // strikes a stub off the list
	Depart      Step = "depart" // has the DSP's table dropped, once the transaction has committed
	Close       Step = "close"
	attach      Step = "attach"
	funnel      Step = "funnel"
)

// Manage takes steps for a table.
func (s *Session) Manage(oid uint32, steps ...Step) error {
	r := new(link.Reply)
	for _, step := range steps {
		s.Engine.Queue(r, s.Catalog.call(step, oid, "", nil))
	}
	return pgerr.Unplaced(s.Engine.Await(r))
}

// Attach makes a table the stub of the DSP's table with the given id and definition.
func (s *Session) Attach(oid uint32, id string, meta []byte) error {
	return pgerr.Unplaced(s.Engine.Run(new(link.Reply), s.Catalog.call(attach, oid, id, meta)))
}

// A Funnel is a foreign table that reads COPY's data with some of a table's columns.
type Funnel struct {
	Columns []string          `json:"columns"`
	Options map[string]string `json:"options"` // file_fdw's, and never a user's choice of them
}

// SetFunnel makes the session's funnel, or with nil drops it.
func (s *Session) SetFunnel(oid uint32, f *Funnel) error {
	var spec []byte
	if f != nil {
		spec, _ = json.Marshal(f) // it has only strings
	}
	r := new(link.Reply)
	s.Engine.Queue(r, s.Catalog.call(funnel, oid, "", spec))
	s.Engine.Queue(r, s.Catalog.call(Close, oid, "", nil))
	return pgerr.Unplaced(s.Engine.Await(r))
}

// call has a token that is good for these arguments alone.
func (c *Catalog) call(step Step, oid uint32, id string, meta []byte) link.Call {
	arguments := sha256.Sum256(fmt.Appendf(nil, "%s %d %s %s", step, oid, id, meta))
	token := sha256.Sum256(slices.Concat(c.secret, arguments[:]))
	return link.TextCall("SELECT slrq.manage($1, $2, $3, $4, $5)", fmt.Sprintf(`\x%x`, token), string(step), fmt.Sprint(oid), id, string(meta))
}

// An Inspection is a table as a statement has left it.
type Inspection struct {
	Table *schema.Table `json:"definition"`
	// Permitted says that the session's role may make encrypted tables.
	Permitted bool
	// Old has the row type, and its array's, of the feed that Detach left.
	Old []uint32
}

// Inspect reads a table's definition, and refuses one that an encrypted table cannot
// have. was is the definition that it had, if it was a stub. Table is nil if it is gone.
func (s *Session) Inspect(oid uint32, was *schema.Table) (*Inspection, error) {
	var found struct {
		Inspection
		Temporary           bool
		Unportable, Skipper string
		Misuse              *struct{ Feature, Hint string }
	}
	if err := s.Engine.QueryJSON(&found, link.TextCall("SELECT slrq.inspect($1)", fmt.Sprint(oid))); err != nil {
		return nil, err
	}
	switch t := found.Table; {
	case t == nil:
		return &found.Inspection, nil
	case found.Misuse != nil:
		return nil, pgerr.Unsupported(found.Misuse.Feature, found.Misuse.Hint)
	case found.Unportable != "":
		return nil, pgerr.Unsupported(found.Unportable,
			"An encrypted table outlives its engine. Besides enums, domains and sequences, it may use only what is built in or comes from an extension.")
	case found.Skipper != "" && (was == nil || was.Name != t.Name):
		return nil, pgerr.New(pgerr.NotSupported, "%q cannot be an encrypted table, because function %s reads it with ONLY or COPY", t.Name, found.Skipper).
			WithHint("That would read no rows. Change the function first.")
	case !found.Temporary && (strings.HasPrefix(t.Schema, "pg_") || t.Schema == "slrq"):
		return nil, pgerr.New(pgerr.NotSupported, "an encrypted table cannot be in schema %q", t.Schema)
	case slices.ContainsFunc(t.Columns, func(c schema.Column) bool { return strings.HasPrefix(c.Name, "slrq.") }):
		return nil, pgerr.Unsupported(`a name that starts with "slrq."`, "Rename it.")
	}
	if found.Table.Follow(was); found.Temporary {
		found.Table.Temporary = fmt.Sprint(s.Catalog.id, ".", oid)
	}
	return &found.Inspection, nil
}

// Sharers returns the encrypted tables that use a type or a sequence.
func (s *Session) Sharers() (tables []*Relation, err error) {
	var listed []struct {
		OID          uint32
		Schema, Name string
		Stamp        string
	}
	err = s.Engine.QueryJSON(&listed, link.TextCall("SELECT slrq.sharers()"))
	for _, l := range listed {
		r := &Relation{OID: l.OID, Schema: l.Schema, Name: l.Name, Stamp: l.Stamp}
		if err := s.describe(r); err != nil {
			return nil, err
		}
		tables = append(tables, r)
	}
	return tables, err
}

// Changed returns those of the tables whose definitions are not as they are listed.
func (s *Session) Changed(tables []*Relation) ([]*Relation, error) {
	var oids []string
	for _, r := range tables {
		oids = append(oids, fmt.Sprint(r.OID))
	}
	var changed []uint32
	err := s.Engine.QueryJSON(&changed, link.TextCall("SELECT slrq.changed($1)", link.TextArray(oids)))
	return slices.DeleteFunc(slices.Clone(tables), func(r *Relation) bool { return !slices.Contains(changed, r.OID) }), err
}
