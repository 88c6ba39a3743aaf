package access

import (
	"github.com/pgslrq/pgslrq/internal/sql/channel"
	"github.com/pgslrq/pgslrq/internal/sql/layout"
	"github.com/pgslrq/pgslrq/internal/sql/mvcc"
	"github.com/pgslrq/pgslrq/internal/sql/schema"
	"github.com/pgslrq/pgslrq/internal/sql/stored"
)

// define comes before the commit, for each table whose definition or file has changed.
//
// It has the table's registration, which is empty for a new table: the stored table's
// id, its sealed definition, and what the engine's catalog said of it. Then it has what
// the catalog says now, which is empty for a dropped table. For any other table there
// follow its handle, and whether a rewrite has left its rows as they were.
//
// The reply is the id and the sealed definition, for the engine to register.
func (s *session) define(in *channel.Decoder, out *channel.Encoder) (err error) {
	r := mvcc.Redefinition{ID: in.String(), Was: in.String()}
	wasLocal, now := in.Bytes(), in.Bytes()
	var t *table
	if len(now) > 0 {
		t, r.Frozen = s.tables[in.Uint32()], in.Bool()
	}
	if in.Finish() != nil || (r.ID == "") != (r.Was == "") || len(now) > 0 && t == nil || len(now) == 0 && r.ID == "" {
		return channel.ErrMalformed
	}
	if t == nil {
		err = s.defineDropped(&r)
	} else {
		err = s.defineLive(&r, t, wasLocal, now)
	}
	if err != nil {
		return err
	}
	s.redefinitions = append(s.redefinitions, r)
	out.String(r.ID)
	out.String(r.Now.Meta)
	return nil
}

func (s *session) defineDropped(r *mvcc.Redefinition) error {
	was, err := layout.Parse([]byte(r.Was))
	if err != nil {
		return err
	}
	was.Table.Leaving = s.server.catalog.EngineID()
	was.Meta = string(was.Table.Marshal())
	r.Now = was
	return nil
}

func (s *session) defineLive(r *mvcc.Redefinition, t *table, wasLocal, now []byte) error {
	definition, err := schema.ParseLocal(now)
	if err != nil {
		return err
	}
	if r.ID == "" {
		r.ID = stored.NewTableID()
		definition.Follow(nil, nil)
		if definition.Local.Temporary {
			definition.Temporary = s.server.catalog.EngineID() + "." + r.ID
		}
	} else if err := follow(definition, t, r, wasLocal); err != nil {
		return err
	}
	r.Table = t.Table
	r.Now, r.KeyIDs, err = t.Shape().Define(definition)
	return err
}

// follow completes the new definition of an existing table. An engine that lacks a part
// of the table may add that part, but may not change the table's columns, or replace its rows.
func follow(definition *schema.Table, t *table, r *mvcc.Redefinition, wasLocal []byte) error {
	old, err := schema.Parse([]byte(r.Was))
	if err != nil {
		return err
	}
	oldLocal, err := schema.ParseLocal(wasLocal)
	if err != nil {
		return err
	}
	replacesRows := t.ID() == "" && !r.Frozen
	if replacesRows || !definition.SameColumns(oldLocal) {
		if err := t.refuseIfLacking("altered", old.Lacks(oldLocal)); err != nil {
			return err
		}
	}
	definition.Follow(old, oldLocal)
	return nil
}
