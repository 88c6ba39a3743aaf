package layout

import "github.com/pgslrq/pgslrq/internal/sql/channel"

// A Description is a table as the engine's catalog has it at some point in a transaction.
// The extension's describe.c writes it.
type Description struct {
	Name      string
	Oblivious bool
	// Meta and Local are the table's sealed definition and the engine's own, as of the
	// last commit. They are empty if the transaction has made or rewritten the table.
	Meta, Local []byte
	Columns     []ColumnDescription // by attribute number, from 1
	Indexes     []IndexDescription
}

// A ColumnDescription is a column, which may have been dropped.
type ColumnDescription struct {
	Dropped bool
	Type    uint32 // behind any domain
	// Referenced says that a foreign key could refer to the column.
	Referenced bool
	Missing    []byte
}

// An IndexDescription is an index that takes new rows.
type IndexDescription struct {
	OID  uint32
	Name string

	Unique, Exclusion bool
	Deferrable        bool
	NullsEqual        bool
	Partial           bool
	// Ordered says that the access method serves a B-tree's comparisons.
	Ordered bool
	// Built says that this transaction has built the index, and Rebuilt that the
	// index existed before.
	Built, Rebuilt bool

	Parts []PartDescription
}

// An Equality says how a constraint compares one part of its key.
type Equality byte

const (
	// NoEquality is an operator such as && in an exclusion constraint.
	NoEquality Equality = iota
	// StandardEquality is the type's own, under a deterministic collation.
	StandardEquality
	// CustomEquality is any other equality.
	CustomEquality
)

// A PartDescription is a key column or an expression of an index.
type PartDescription struct {
	Attnum   int    // 0 for an expression
	Type     uint32 // behind any domain; anyenum for an enum
	Equality Equality
	// Hasher names a hash function that agrees with the equality, if there is one.
	Hasher string
}

// DecodeDescription reads a description, which then shares no bytes with the message.
func DecodeDescription(in *channel.Decoder) *Description {
	d := &Description{Name: in.String(), Oblivious: in.Bool(), Meta: []byte(in.String()), Local: []byte(in.String())}
	for range in.Count() {
		c := ColumnDescription{Dropped: in.Bool(), Type: in.Uint32(), Referenced: in.Bool()}
		if missing := in.Value(); missing != nil {
			c.Missing = append([]byte{}, missing...)
		}
		d.Columns = append(d.Columns, c)
	}
	for range in.Count() {
		d.Indexes = append(d.Indexes, decodeIndex(in, d.Columns))
	}
	return d
}

func decodeIndex(in *channel.Decoder, columns []ColumnDescription) IndexDescription {
	index := IndexDescription{
		OID: in.Uint32(), Name: in.String(), Unique: in.Bool(), Exclusion: in.Bool(), Deferrable: in.Bool(),
		NullsEqual: in.Bool(), Partial: in.Bool(), Ordered: in.Bool(), Built: in.Bool(), Rebuilt: in.Bool(),
	}
	for range in.Count() {
		part := PartDescription{Attnum: int(in.Uint16()), Type: in.Uint32(), Equality: Equality(in.Byte()), Hasher: in.String()}
		if part.Attnum > len(columns) || part.Attnum > 0 && columns[part.Attnum-1].Dropped {
			in.Fail()
		}
		index.Parts = append(index.Parts, part)
	}
	return index
}
