package owner

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/pgslrq/pgslrq/internal/scheme/codec"
	"github.com/pgslrq/pgslrq/internal/scheme/history"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/seal"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

var errCatalog = fmt.Errorf("%w: malformed catalog", layout.ErrCorrupt)

// A Catalog is the store's root: each table's name and present version. One swap
// of it commits any number of tables.
type Catalog struct {
	Seq    uint64
	Key    *seal.Key // that it is sealed under
	Tables []table.Entry
	// Past names all roots before this one. A catalog of format 1 has none.
	Past history.Past
	// Root is the stored form, once it has been sealed or read.
	Root []byte

	places map[layout.ID]int // in Tables; catalogs with the same tables share it
	mark   history.Mark
}

// Find returns the place of the table with the given ID, or -1.
func (c *Catalog) Find(id layout.ID) int {
	if i, ok := c.places[id]; ok {
		return i
	}
	return -1
}

func placesOf(tables []table.Entry) map[layout.ID]int {
	places := make(map[layout.ID]int, len(tables))
	for i, e := range tables {
		places[e.ID] = i
	}
	return places
}

// sameTables reports whether two catalogs list the same tables, in the same order.
func (c *Catalog) sameTables(other *Catalog) bool {
	return slices.EqualFunc(c.Tables, other.Tables, func(a, b table.Entry) bool { return a.ID == b.ID })
}

// Mark returns what tells c from every other root.
func (c *Catalog) Mark() history.Mark { return c.mark }

// Next returns the catalog that follows c, sealed, and parts that its commit must put.
func (c *Catalog) Next(key *seal.Key, tables []table.Entry) (*Catalog, []layout.Part) {
	past, parts := c.Past.With(c.Mark())
	next := &Catalog{Seq: c.Seq + 1, Key: key, Tables: tables, Past: past, places: c.places}
	if !next.sameTables(c) {
		next.places = placesOf(tables)
	}
	next.seal()
	next.mark = history.MarkOf(next.Seq, next.Root, next.Past)
	return next, parts
}

// seal sets Root: the key's ID, a salt, and the sealed entries and past.
func (c *Catalog) seal() {
	w := make(codec.Writer, 0, 64*len(c.Tables)+2*table.TextPadding)
	w.Int(len(c.Tables))
	for _, e := range c.Tables {
		w.Bytes([]byte(e.Name))
		w.Raw(e.ID[:])
		w.Raw(e.Version[:])
		w.Bool(e.Format1)
	}
	w.PadTo(table.TextPadding)
	c.Past.Write(&w)
	id, salt := c.Key.Public.ID(), layout.NewID()
	c.Root = layout.Wrap(id[:], salt[:], c.Key.Sealer(seal.ForCatalog, layout.ID{}, salt).Seal(nil, 0, w, binary.BigEndian.AppendUint64(nil, c.Seq)))
}

// openCatalog unseals a stored root. A new store has an empty one.
func openCatalog(ring seal.Keyring, seq uint64, root []byte) (*Catalog, error) {
	if seq == 0 {
		return &Catalog{Key: ring[0]}, nil
	}
	payload, err := layout.Unwrap(slices.Clone(root))
	if err != nil {
		return nil, err
	}
	r := codec.NewReader(payload)
	id, salt, sealed := r.ID(), r.ID(), r.Rest()
	if !r.OK() {
		return nil, errCatalog
	}
	key, err := ring.Find(id)
	if err != nil {
		return nil, err
	}
	// Each format has its own key, so that the DSP cannot pass one off as the other.
	purpose := seal.ForCatalog
	switch root[0] {
	case 1:
		purpose = seal.ForCatalog1
	case 2:
		purpose = seal.ForCatalog2
	}
	plaintext, err := key.Sealer(purpose, layout.ID{}, salt).Open(0, sealed, binary.BigEndian.AppendUint64(nil, seq))
	if err != nil {
		return nil, err
	}
	c := &Catalog{Seq: seq, Key: key, Root: root}
	if err := c.parse(plaintext, root[0] == 1); err != nil {
		return nil, err
	}
	c.places, c.mark = placesOf(c.Tables), history.MarkOf(seq, root, c.Past)
	return c, nil
}

func (c *Catalog) parse(plaintext []byte, format1 bool) error {
	r := codec.NewReader(plaintext)
	for n := r.Int(); n > 0 && r.OK(); n-- {
		c.Tables = append(c.Tables, table.Entry{Name: string(r.Bytes()), ID: r.ID(), Version: r.ID(), Format1: format1 || r.Bool()})
	}
	if !format1 {
		r.SkipTo(table.TextPadding)
		c.Past = history.Read(r, c.Seq)
	}
	if !r.OK() {
		return errCatalog
	}
	return nil
}
