package layout

import (
	"encoding/json"
	"fmt"
	"os"
	"reflect"
	"testing"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgslrq/pgslrq/internal/sql/channel"
	"github.com/pgslrq/pgslrq/internal/sql/schema"
)

func must[T any](t testing.TB) func(T, error) T {
	return func(value T, err error) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return value
	}
}

func fixture(t testing.TB, version int) []byte {
	return must[[]byte](t)(os.ReadFile(fmt.Sprintf("../schema/testdata/meta-v%d.json", version)))
}

// The expected keys and trees are those under which format 2 stored this table's rows.
func TestAReleasedDefinitionHasTheStorageOfItsRelease(t *testing.T) {
	d := must[*Definition](t)(Parse(fixture(t, 2)))
	wantKeys := []Key{
		{Kind: FromColumn, Parts: []Part{{Slot: 0, Type: pgtype.Int8OID}}},
		{Kind: FromEngine, Parts: []Part{{Slot: -1, Type: pgtype.TextOID}}, Index: "by_code"},
	}
	wantTrees := []Tree{{Name: "1", Columns: []int{0}, Unique: true}, {Name: "2", Columns: []int{1}, Unique: true}}
	if !reflect.DeepEqual(d.Keys, wantKeys) || !reflect.DeepEqual(d.Trees, wantTrees) {
		t.Errorf("got keys %+v and trees %+v", d.Keys, d.Trees)
	}
	for slot, c := range d.Columns {
		if c.Slot != slot || !c.Legacy {
			t.Errorf("column %d is stored as %+v", slot, c)
		}
	}
}

// An engine stands for a table in an engine's catalog, whose columns are integers.
type engine struct {
	*testing.T
	Description
}

func (e *engine) addColumn(missing []byte) {
	e.Columns = append(e.Columns, ColumnDescription{Type: pgtype.Int4OID, Missing: missing})
}

func (e *engine) addIndex(oid uint32, unique bool, attnums ...int) {
	index := IndexDescription{OID: oid, Name: fmt.Sprint("index", oid), Unique: unique, Ordered: true}
	for _, attnum := range attnums {
		index.Parts = append(index.Parts, PartDescription{Attnum: attnum, Type: pgtype.Int4OID, Equality: StandardEquality})
	}
	e.Indexes = append(e.Indexes, index)
}

func (e *engine) shape() *Shape { return must[*Shape](e.T)(NewShape(&e.Description)) }

// commit registers the table's present definition, as the end of a transaction does.
func (e *engine) commit() *Definition {
	table := &schema.Table{Local: schema.LocalTable{Natts: len(e.Columns)}}
	for i, c := range e.Columns {
		if !c.Dropped {
			table.Columns = append(table.Columns, schema.Column{Name: fmt.Sprint("c", i+1), Local: schema.Local{Number: i + 1}})
		}
	}
	local := must[[]byte](e.T)(json.Marshal(table))
	table.Follow(nil, nil)
	d, _, err := e.shape().Define(table)
	if err != nil {
		e.Fatal(err)
	}
	e.Meta, e.Local = []byte(d.Meta), local
	return d
}

func rowOf(values ...[]byte) (row channel.Encoder) {
	for _, value := range values {
		row.Value(value)
	}
	return row
}

func TestAnOldRowOutlivesAddedAndDroppedColumns(t *testing.T) {
	e := &engine{T: t}
	e.addColumn(nil)
	e.addColumn(nil)
	lineage := e.commit().Lineage
	old := must[[]byte](t)(e.shape().StoredRow(rowOf([]byte("a"), []byte("b"))))

	e.Columns[0].Dropped = true
	e.addColumn([]byte("default"))
	if e.commit().Lineage != lineage {
		t.Error("the lineage has changed without a rewrite")
	}
	// The catalog forgets the missing value, and the stored definition does not.
	e.Columns[2].Missing = nil
	columns := e.shape().Project()
	if columns.Add(1, nil) || !columns.Add(2, nil) || !columns.Add(3, nil) {
		t.Fatal("the wrong columns can be read")
	}
	var got channel.Encoder
	if err := columns.Append(&got, old); err != nil || string(got) != string(rowOf([]byte("b"), []byte("default"))) {
		t.Errorf("the old row reads as %q, with error %v", got, err)
	}
}

func TestTreesFollowTheIndexes(t *testing.T) {
	e := &engine{T: t}
	e.addColumn(nil)
	e.addColumn(nil)
	expect := func(want ...Tree) {
		t.Helper()
		if got := e.commit().Trees; !reflect.DeepEqual(got, want) {
			t.Errorf("got trees %+v, want %+v", got, want)
		}
	}
	primary := Tree{Name: "1", Columns: []int{0}, Unique: true}
	e.addIndex(10, true, 1)
	e.addIndex(11, false, 1)
	expect(primary)

	pair := Tree{Name: "2", Columns: []int{1, 0}}
	e.addIndex(12, false, 2, 1)
	expect(primary, pair)

	// The plain index has shared the constraint's tree, which must not go on enforcing it.
	e.Indexes = e.Indexes[1:]
	expect(pair, Tree{Name: "3", Columns: []int{0}})
}

func TestAKeyOfAnUnknownTypeIsNotExact(t *testing.T) {
	e := &engine{T: t}
	e.addColumn(nil)
	e.addIndex(10, true, 1)
	e.Indexes[0].Parts[0] = PartDescription{Attnum: 1, Type: pgtype.Int4ArrayOID, Equality: StandardEquality, Hasher: "hash_array_extended"}
	shape := e.shape()
	if index := shape.Indexes[0]; index.Exact || shape.ChecksKeys(index) || index.EngineKey() != 0 || index.Forms[0] != AsHash {
		t.Errorf("got %+v", index)
	}
	if e.commit().Trees[0].Unique {
		t.Error("the library would take two equal hashes for a duplicate")
	}
}

func FuzzParse(f *testing.F) {
	f.Add(fixture(f, 1), []byte("\x05abcd"))
	f.Add(fixture(f, 2), []byte("\x00\x02a"))
	f.Fuzz(func(t *testing.T, meta, row []byte) {
		d, err := Parse(meta)
		if err != nil {
			return
		}
		values := make([][]byte, d.Slots)
		if new(Shape).Split(values, row) != nil {
			return
		}
		for _, key := range d.Keys {
			_, _ = key.Of(values) // a value may be malformed, but every slot must exist
		}
		if spec := d.Spec(); spec.RangeColumns != len(d.Keys) {
			t.Errorf("the library is told of %d keys of %d", spec.RangeColumns, len(d.Keys))
		}
	})
}
