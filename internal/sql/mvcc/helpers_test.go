package mvcc

import (
	"context"
	"encoding/binary"
	"encoding/json"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgslrq/pgslrq/dsp"
	"github.com/pgslrq/pgslrq/internal/sql/channel"
	"github.com/pgslrq/pgslrq/internal/sql/layout"
	"github.com/pgslrq/pgslrq/internal/sql/schema"
	"github.com/pgslrq/pgslrq/internal/sql/search"
	"github.com/pgslrq/pgslrq/internal/sql/stored"
	"github.com/pgslrq/pgslrq/internal/testkit/testcloud"
	"github.com/pgslrq/pgslrq/slrq"
)

var ctx = context.Background()

var testKeys = sync.OnceValues(func() (*slrq.Keys, []byte) {
	keys, dapKey, err := slrq.GenerateInsecureKeys()
	if err != nil {
		panic(err)
	}
	return keys, dapKey
})

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// An engine plays PostgreSQL's part. It hands out transaction ids and snapshots for one
// table, (id integer PRIMARY KEY, value integer).
type engine struct {
	*testing.T
	clouds  slrq.Config
	manager *Manager
	tableID string
	shape   *layout.Shape

	nextXid uint32
	running map[uint32]bool
}

func (e *engine) start() {
	client, err := slrq.NewClient(e.clouds)
	must(e, err)
	e.manager, e.nextXid, e.running = NewManager(stored.Open(client), slog.New(slog.DiscardHandler)), 100, map[uint32]bool{}
	e.Cleanup(func() {
		e.manager.Close()
		client.Close()
	})
}

// newEngine makes the table, with rows given as id and value.
func newEngine(t *testing.T, rows map[int]int) *engine {
	keys, dapKey := testKeys()
	e := &engine{T: t, clouds: testcloud.Start(t, keys, dsp.Config{}, dapKey)}
	e.start()
	description := &layout.Description{
		Name:    "accounts",
		Columns: []layout.ColumnDescription{{Type: pgtype.Int4OID, Referenced: true}, {Type: pgtype.Int4OID}},
		Indexes: []layout.IndexDescription{{
			OID: 1, Name: "accounts_pkey", Unique: true, Ordered: true,
			Parts: []layout.PartDescription{{Attnum: 1, Type: pgtype.Int4OID, Equality: layout.StandardEquality}},
		}},
	}
	var err error
	e.shape, err = layout.NewShape(description)
	must(t, err)
	b := e.begin()
	for _, id := range slices.Sorted(maps.Keys(rows)) {
		b.insert(id, rows[id])
	}

	table := &schema.Table{Name: "accounts", Local: schema.LocalTable{Natts: 2}, Columns: []schema.Column{
		{Name: "id", Local: schema.Local{Number: 1}}, {Name: "value", Local: schema.Local{Number: 2}},
	}}
	description.Local, err = json.Marshal(table)
	must(t, err)
	table.Follow(nil, nil)
	created := Redefinition{ID: stored.NewTableID(), Table: b.table}
	created.Now, created.KeyIDs, err = e.shape.Define(table)
	must(t, err)
	must(t, b.tx.Commit(ctx, Commit{Xid: b.xid, Redefinitions: []Redefinition{created}}))
	b.end()

	e.tableID, description.Meta = created.ID, []byte(created.Now.Meta)
	e.shape, err = layout.NewShape(description)
	must(t, err)
	return e
}

// another returns a second engine on the same store.
func (e *engine) another() *engine {
	other := &engine{T: e.T, clouds: e.clouds, tableID: e.tableID, shape: e.shape}
	other.start()
	return other
}

// A backend is one transaction. Each of its writes is a statement of its own.
type backend struct {
	*engine
	tx       *Tx
	table    *Table
	top, xid uint32
	cid      uint32
}

func (e *engine) newXid() uint32 {
	e.nextXid++
	return e.nextXid - 1
}

func (e *engine) begin() *backend {
	b := &backend{engine: e, tx: e.manager.Begin(), top: e.newXid()}
	b.xid = b.top
	b.table = b.tx.Open(e.tableID, e.shape)
	e.running[b.top] = true
	return b
}

// snapshot starts a statement, as under READ COMMITTED.
func (b *backend) snapshot() *Snapshot {
	b.tx.Epoch++
	return &Snapshot{Xmin: 100, Xmax: b.nextXid, Xip: slices.Collect(maps.Keys(b.running)), Curcid: b.cid, Epoch: b.tx.Epoch}
}

func (b *backend) nextStamp() Stamp {
	b.cid++
	return Stamp{Xid: b.xid, Cid: b.cid - 1}
}

func (b *backend) newRow(id, value int) NewRow {
	tid, err := b.table.Reserve(ctx, 1, b.top)
	must(b, err)
	var data channel.Encoder
	data.Value(binary.BigEndian.AppendUint32(nil, uint32(id)))
	data.Value(binary.BigEndian.AppendUint32(nil, uint32(value)))
	return NewRow{TID: tid, Data: data}
}

func (b *backend) insert(id, value int) { must(b, b.table.Insert(b.nextStamp(), b.newRow(id, value))) }

// read returns the value and the TID of each row that a snapshot sees, by its id.
func (b *backend) read(snapshot *Snapshot) (values map[int]int, tids map[int]TID) {
	b.Helper()
	all, err := search.Decode(ctx, nil, nil)
	must(b, err)
	cursor, err := b.table.Read(ctx, Scan{Snapshot: snapshot, Search: all, Identity: true})
	must(b, err)
	defer cursor.Close()
	values, tids = map[int]int{}, map[int]TID{}
	for {
		row, ok, err := cursor.Next()
		must(b, err)
		if !ok {
			return values, tids
		}
		in := channel.NewDecoder(row.Data)
		id := int(binary.BigEndian.Uint32(in.Value()))
		if _, repeated := values[id]; repeated {
			b.Fatalf("the snapshot sees two rows with id %d", id)
		}
		values[id], tids[id] = int(binary.BigEndian.Uint32(in.Value())), row.TID
	}
}

func (b *backend) expect(snapshot *Snapshot, want map[int]int) {
	b.Helper()
	if got, _ := b.read(snapshot); !maps.Equal(got, want) {
		b.Fatalf("the snapshot sees %v, want %v", got, want)
	}
}

func (b *backend) tidOf(id int) TID {
	_, tids := b.read(b.snapshot())
	return tids[id]
}

func (b *backend) mark(req MarkRequest) MarkResult {
	req.Stamp, req.TopXid = b.nextStamp(), b.top
	result, err := b.table.Mark(req)
	must(b, err)
	return result
}

func (b *backend) update(tid TID, id, value int) MarkResult {
	return b.mark(MarkRequest{TID: tid, Action: Update, Next: b.newRow(id, value)})
}

// commitAtDSP is the first half of a commit, and end the second.
func (b *backend) commitAtDSP() error { return b.tx.Commit(ctx, Commit{Xid: b.top}) }

func (b *backend) end() {
	delete(b.running, b.top)
	b.tx.End()
}

func (b *backend) commit() {
	b.Helper()
	must(b, b.commitAtDSP())
	b.end()
}
