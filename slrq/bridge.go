package slrq

import (
	"context"

	"github.com/pgslrq/pgslrq/internal/scheme/bridge"
	"github.com/pgslrq/pgslrq/internal/scheme/owner"
	"github.com/pgslrq/pgslrq/internal/scheme/retrieve"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

func init() { bridge.Library = library{} }

// library gives the SQL side this package's reads and checks without a Tx. The interface
// of the same name in internal/sql/stored describes its methods.
type library struct{}

func (library) Parts(c *Client) (*owner.Owner, *retrieve.Clouds) { return c.owner, c.clouds }

func (library) Read(ctx context.Context, c *Client, snap *owner.Snapshot, t *table.Table, s Search) (*Rows, error) {
	boxes, plan, err := c.planStored(ctx, t, s)
	if err != nil {
		return nil, err
	}
	snap.Retain()
	return c.newRows(ctx, t, t.Keys, boxes, plan, snap.Release).start(snap, s)
}

func (library) Plan(ctx context.Context, c *Client, t *table.Table, s Search) (Stats, error) {
	_, plan, err := c.planStored(ctx, t, s)
	return planStats(plan), err
}

// planStored plans a read of a table's committed rows by any of its indexes.
func (c *Client) planStored(ctx context.Context, t *table.Table, s Search) (boxes retrieve.Boxes, plan retrieve.Plan, err error) {
	if err := s.Strategy.check(); err != nil {
		return boxes, plan, err
	}
	if boxes, err = toBoxes(s.Boxes, t.Keys); err != nil {
		return boxes, plan, err
	}
	plan, err = c.plan(ctx, t, boxes, s.Strategy, false)
	return boxes, plan, err
}

func (library) Edge(ctx context.Context, c *Client, t *table.Table, key int, top bool, rows int64) (Range, bool, error) {
	return c.edge(ctx, t, t.Keys, key, top, rows)
}

func (library) Stats(plan retrieve.Plan, cost retrieve.Cost) Stats { return statsOf(plan, cost, false) }

func (library) RowID(r *Rows) table.RowID { return r.row.ID }

func (library) Boxes(boxes []Box, keys int) (retrieve.Boxes, error) { return toBoxes(boxes, keys) }

func (library) StoredKey(k Key) string { return k.enc }

func (library) KeyOf(stored []byte) Key { return Key{string(stored)} }

func (library) AppendBody(body []byte, keys []Key, data []byte, want int) ([]byte, error) {
	return appendBody(body, keys, data, want)
}

func (library) Spec(c *Client, spec TableSpec) (owner.Spec, error) {
	if err := checkLabel(spec.Name, spec.Meta); err != nil {
		return owner.Spec{}, err
	}
	schema, err := c.schemaWithin(spec, table.MaxKeys, table.MaxIndexes)
	return owner.Spec{Name: spec.Name, Meta: spec.Meta, Schema: schema}, err
}

func (library) CheckCounter(counters map[string]int64, name string) error {
	return checkCounter(counters, name)
}

func (library) Explain(err error) error { return fromOwner(err) }
