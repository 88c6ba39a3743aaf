package access

import (
	"slices"
	"strings"

	"github.com/pgslrq/pgslrq/internal/sql/channel"
	"github.com/pgslrq/pgslrq/internal/sql/layout"
	"github.com/pgslrq/pgslrq/internal/sql/mvcc"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/schema"
)

// A table is what a handle of the backend's stands for.
type table struct {
	*mvcc.Table
	// lacking names what the table has in another engine and not in this one, such as a trigger.
	lacking []string
}

// open has a handle, the stored table's id or "" for a new file, and the table's
// description. The backend sends it again when DDL has changed the table.
//
// The reply says, for each column, whether its values are in the legacy form. For each
// index it says whether the proxy checks its keys, whether the engine must compute a key
// for each row, and the form of each part.
func (s *session) open(in *channel.Decoder, out *channel.Encoder) error {
	handle, id, description := in.Uint32(), in.String(), in.Rest()
	t := s.tables[handle]
	if t != nil && t.ID() != id {
		return mvcc.ErrEngineBehind
	}
	shape, err := s.server.shapeOf(description)
	if err != nil {
		return err
	}
	if (id == "") != (shape.Registered == nil) {
		return channel.ErrMalformed
	}
	if t == nil {
		t = &table{Table: s.tx.Open(id, shape)}
		s.tables[handle] = t
	}
	t.Reshape(shape)
	if shape.Registered != nil {
		t.lacking = shape.Registered.Table.Lacks(shape.Local)
	}

	for _, c := range shape.Columns {
		out.Bool(c.Legacy)
	}
	for _, index := range shape.Indexes {
		out.Bool(shape.ChecksKeys(index))
		out.Bool(index.EngineKey() >= 0)
		for _, form := range index.Forms {
			out.Byte(byte(form))
		}
	}
	return nil
}

// shapeOf returns the shape of a described table. Every transaction describes the tables
// that it uses, so the shapes of committed tables are cached.
func (s *Server) shapeOf(encoded []byte) (*layout.Shape, error) {
	if shape, ok := s.shapes.Get(string(encoded)); ok {
		return shape, nil
	}
	in := channel.NewDecoder(encoded)
	description := layout.DecodeDescription(in)
	if err := in.Finish(); err != nil {
		return nil, err
	}
	shape, err := layout.NewShape(description)
	if err == nil && shape.Registered != nil {
		s.shapes.Add(string(encoded), shape)
	}
	return shape, err
}

// table takes the first two fields of a request about a table: its handle, and the
// epoch of the client's statement.
func (s *session) table(in *channel.Decoder) (*table, error) {
	t := s.tables[in.Uint32()]
	s.tx.Epoch = in.Uint32()
	if t == nil || in.Err() != nil {
		return nil, channel.ErrMalformed
	}
	return t, nil
}

// checkWritable refuses a write that would get past a trigger or a constraint of another engine.
func (t *table) checkWritable() error { return t.refuseIfLacking("written", t.lacking) }

// checkReadable refuses a read that would get past the row security of another engine.
func (t *table) checkReadable() error {
	if len(t.lacking) == 0 {
		return nil
	}
	hiding := slices.DeleteFunc(slices.Clone(t.lacking), func(need string) bool { return !schema.HidesRows(need) })
	return t.refuseIfLacking("read", hiding)
}

func (t *table) refuseIfLacking(verb string, needs []string) error {
	if len(needs) == 0 {
		return nil
	}
	name := t.Shape().Name
	return pgerr.New(pgerr.WrongState, "encrypted table %s cannot be %s here, because this proxy's engine lacks its %s", name, verb, strings.Join(needs, ", ")).
		WithHint("Create what is missing, or let a superuser call slrq.waive_needs for the table.")
}

// decodeSnapshot takes a snapshot: its kind, epoch, command id, whether it is the
// transaction's, xmin, xmax, and the transactions between those that are in progress.
func decodeSnapshot(in *channel.Decoder) *mvcc.Snapshot {
	s := &mvcc.Snapshot{
		Kind: mvcc.SnapshotKind(in.Byte()), Epoch: in.Uint32(), Curcid: in.Uint32(), Repeatable: in.Bool(),
		Xmin: in.Uint32(), Xmax: in.Uint32(),
	}
	for range in.Count() {
		s.Xip = append(s.Xip, in.Uint32())
	}
	if s.Kind > mvcc.Any {
		in.Fail()
	}
	return s
}

// decodeIndex takes an index's OID.
func decodeIndex(in *channel.Decoder, shape *layout.Shape) (*layout.Index, error) {
	index := shape.Index(in.Uint32())
	if index == nil || !index.IsConstraint() {
		return nil, channel.ErrMalformed
	}
	return index, nil
}

// decodeParts takes a value for each part of an index that is not omitted.
func decodeParts(in *channel.Decoder, index *layout.Index) [][]byte {
	parts := make([][]byte, index.SentParts())
	for i := range parts {
		parts[i] = in.Value()
	}
	return parts
}
