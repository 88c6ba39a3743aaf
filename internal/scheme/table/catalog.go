package table

import (
	"encoding/binary"
	"slices"

	"github.com/pgslrq/pgslrq/internal/scheme/codec"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
)

// textPadding is what the length of names and schemas is rounded up to.
const textPadding = 1024

// A Catalog is the store's root: each table's name and present version. One swap
// of it commits any number of tables.
type Catalog struct {
	Seq    uint64
	Key    *Key // that it is sealed under
	Tables []Entry
	// Root is the stored form, once it has been sealed or read.
	Root []byte
}

// An Entry is a table in a Catalog.
type Entry struct {
	Name        string
	ID, Version layout.ID
}

// Find returns the place of the table with the given ID, or -1.
func (c *Catalog) Find(id layout.ID) int {
	return slices.IndexFunc(c.Tables, func(e Entry) bool { return e.ID == id })
}

// Seal sets Root: the key's ID, a salt, and the sealed entries.
func (c *Catalog) Seal() {
	var w codec.Writer
	w.Int(len(c.Tables))
	for _, e := range c.Tables {
		w.Bytes([]byte(e.Name))
		w.Raw(e.ID[:])
		w.Raw(e.Version[:])
	}
	w.PadTo(textPadding)
	id, salt := c.Key.Public.ID(), layout.NewID()
	c.Root = layout.Wrap(id[:], salt[:], c.Key.sealer(forCatalog, layout.ID{}, salt).seal(nil, 0, w, binary.BigEndian.AppendUint64(nil, c.Seq)))
}

// OpenCatalog unseals a stored root. A new store has an empty one.
func OpenCatalog(ring Keyring, seq uint64, root []byte) (*Catalog, error) {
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
		return nil, corrupt("the catalog is cut short")
	}
	key, err := ring.Find(id)
	if err != nil {
		return nil, err
	}
	plaintext, err := key.sealer(forCatalog, layout.ID{}, salt).open(0, sealed, binary.BigEndian.AppendUint64(nil, seq))
	if err != nil {
		return nil, err
	}
	c := &Catalog{Seq: seq, Key: key, Root: root}
	return c, c.parse(plaintext)
}

func (c *Catalog) parse(plaintext []byte) error {
	r := codec.NewReader(plaintext)
	for n := r.Int(); n > 0 && r.OK(); n-- {
		c.Tables = append(c.Tables, Entry{Name: string(r.Bytes()), ID: r.ID(), Version: r.ID()})
	}
	if !r.OK() {
		return corrupt("malformed catalog")
	}
	return nil
}
