package write

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgslrq/pgslrq/internal/sql/audit"
	"github.com/pgslrq/pgslrq/internal/sql/link"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/splice"
	"github.com/pgslrq/pgslrq/internal/sql/sqltype"
	"github.com/pgslrq/pgslrq/internal/sql/supply"
	"github.com/pgslrq/pgslrq/internal/sql/wire"
	"github.com/pgslrq/pgslrq/slrq"
)

// An upsert is an INSERT with ON CONFLICT. The engine gives the proposed rows, a batch at
// a time. The proxy finds the rows that have their keys, in the leaves that the write
// would open anyway, and the engine then evaluates DO UPDATE and RETURNING.
type upsert struct {
	*run
	view  *slrq.Tx // the table before the statement
	rows  *supply.Supplied
	trace *audit.Trace
	began bool // it has written
}

const (
	proposalsName = "pgslrq proposals"
	proposalRows  = 20_000
)

type proposal struct {
	values [][]byte
	extras []sqltype.Value
	row    slrq.Row
	keys   []conflictKey // for each arbiter in which it has no NULL
}

// A conflictKey is equal for two rows that conflict in an index.
type conflictKey struct {
	index int
	keys  [slrq.MaxRangeColumns + 1]slrq.Key
}

var errTwice = pgerr.New(pgerr.Cardinality, "ON CONFLICT DO UPDATE command cannot affect row a second time").
	WithHint("Ensure that no rows proposed for insertion within the same command have duplicate constrained values.")

func (u *upsert) all(ctx context.Context) error {
	engine, call := u.runner.Engine, u.rows.Call
	call.Results = wire.AllBinary
	var batch []proposal
	size := 0
	r := &link.Reply{OnNotice: engine.Client().Write, OnRow: func(row []byte) error {
		size += len(row)
		p, err := u.propose(bytes.Clone(row))
		batch = append(batch, p)
		return err
	}}
	engine.Link.Bind(r, proposalsName, call)
	defer engine.Link.Discard(wire.ObjectPortal, proposalsName)
	for rows := uint32(100); r.Tag == ""; {
		batch, size = batch[:0], 0
		engine.Link.Ask(r, &pgproto3.Execute{Portal: proposalsName, MaxRows: rows})
		if err := engine.Await(r); err != nil {
			return u.plan.Locate(u.rows.Query.Rewritten, err)
		}
		rows = uint32(min(proposalRows, 1+8*batchBytes*len(batch)/max(size, 1)))
		for rest := batch; len(rest) > 0; {
			n, err := u.resolve(ctx, rest)
			if err != nil {
				return err
			}
			rest = rest[n:]
		}
	}
	return nil
}

func (u *upsert) propose(row []byte) (p proposal, err error) {
	columns, err := wire.SplitRow(row)
	if err != nil {
		return p, err
	}
	if p.values, p.extras, err = u.split(columns[splice.NewColumn], columns[splice.ExtrasColumn]); err != nil {
		return p, err
	}
	p.values = slices.Clone(p.values)
	if p.row, err = u.prepare(p.values, p.extras); err != nil {
		return p, err
	}
	p.row = slrq.Row{Keys: slices.Clone(p.row.Keys), Data: bytes.Clone(p.row.Data)}
	u.data, u.keys = u.data[:0], u.keys[:0] // no insert is waiting
	for _, index := range u.plan.Arbiters {
		if key, ok := u.conflictKey(index, p.row); ok {
			p.keys = append(p.keys, key)
		}
	}
	return p, nil
}

func (u *upsert) keyPlaces(index int) []int {
	return slices.Concat(u.target.Layout.Indexes[index].Columns, u.target.Layout.Indexes[index].Also)
}

func (u *upsert) conflictKey(index int, row slrq.Row) (key conflictKey, ok bool) {
	key.index = index
	for n, place := range u.keyPlaces(index) {
		if key.keys[n] = row.Keys[place]; key.keys[n].IsNull() {
			return key, false
		}
	}
	return key, true
}

// find returns the rows that have the proposals' keys.
func (u *upsert) find(ctx context.Context, in *slrq.Tx, batch []proposal) (map[conflictKey]slrq.Row, error) {
	found := map[conflictKey]slrq.Row{}
	for _, index := range u.plan.Arbiters {
		search, places := slrq.Search{Strategy: slrq.ByFetch}, u.keyPlaces(index)
		for _, p := range batch {
			if slices.ContainsFunc(p.keys, func(k conflictKey) bool { return k.index == index }) {
				box := make(slrq.Box, len(p.row.Keys))
				for _, place := range places {
					box[place] = slrq.Equal(p.row.Keys[place])
				}
				search.Boxes = append(search.Boxes, box)
			}
		}
		rows, err := in.Read(ctx, u.name, search)
		if err != nil {
			return nil, err
		}
		for rows.Next() {
			key, _ := u.conflictKey(index, rows.Row())
			found[key] = rows.Row()
		}
		if u.trace.Searched(u.target.Table.Label(), rows.Stats()); rows.Err() != nil {
			return nil, rows.Err()
		}
	}
	u.runner.Tx.Reading(u.target.Table)
	return found, nil
}

// resolve writes the first of the proposals, and returns how many it took. It stops
// before one whose fate depends on what DO UPDATE makes of an earlier one.
func (u *upsert) resolve(ctx context.Context, batch []proposal) (taken int, err error) {
	conflict, stub := u.rows.Query.Write.Conflict, u.plan.Target()
	existing, err := u.find(ctx, u.tx.Tx, batch)
	before := existing
	// An oblivious table is read again regardless, or the clouds would see that a key exists.
	if err == nil && u.began && conflict.Updates && (len(existing) > 0 || u.target.Table.Oblivious) {
		before, err = u.find(ctx, u.view, batch)
	}
	if err != nil {
		return 0, err
	}
	proposed, stored, seen := stub.NewBatch(), stub.NewBatch(), map[conflictKey]bool{}
	var refs [][]byte
	for _, p := range batch {
		again := slices.ContainsFunc(p.keys, func(k conflictKey) bool { return seen[k] })
		if again && conflict.Updates {
			break
		}
		taken++
		old, ref := p.row, []byte(nil)
		for _, key := range p.keys {
			if row, ok := existing[key]; ok && ref == nil {
				if old, ref = row, supply.Ref(row); conflict.Updates && (before[key].Keys == nil || !bytes.Equal(ref, supply.Ref(before[key]))) {
					return 0, errTwice
				}
			}
		}
		if !conflict.Updates && (again || ref != nil) {
			continue
		}
		for _, key := range p.keys {
			seen[key] = true
		}
		if refs = append(refs, ref); conflict.Resolve.SQL == "" {
			u.count++
			err = u.Insert(ctx, p.values, p.extras)
		} else {
			err = errors.Join(proposed.Add(p.row.Data, nil), stored.Add(old.Data, nil))
		}
		if err != nil {
			return 0, err
		}
	}
	if proposed.Len() > 0 {
		call := u.rows.Call.With(conflict.Resolve.SQL, proposed.Value(), stored.Value(), sqltype.ByteaArray(refs))
		if err := u.apply(ctx, conflict.Resolve, call); err != nil {
			return 0, err
		}
	}
	u.began = true
	return taken, u.flush(ctx)
}
