package layout

import (
	"crypto/sha256"
	"slices"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgslrq/pgslrq/internal/sql/channel"
	"github.com/pgslrq/pgslrq/internal/sql/sqltype"
	"github.com/pgslrq/pgslrq/slrq"
)

// A KeyKind says where one of a row's keys comes from.
type KeyKind string

const (
	// FromColumn is the key of one column's value, in the column's order.
	FromColumn KeyKind = "column"
	// FromDigest is a digest of columns. It is equal for two rows exactly if a unique
	// index calls them equal.
	FromDigest KeyKind = "digest"
	// FromEngine is a digest of values that the engine computes: the results of an
	// index's expressions, or the hashes of types that the proxy does not know.
	FromEngine KeyKind = "engine"
	// Unused is a key whose index has been dropped. It is NULL in new rows.
	Unused KeyKind = "unused"
)

// A Key describes one of a row's keys.
type Key struct {
	Kind  KeyKind `json:"kind"`
	Parts []Part  `json:"parts,omitempty"`
	// NullsEqual says that a NULL part does not make the digest NULL.
	NullsEqual bool `json:"nulls_equal,omitempty"`
	// Index names the index whose expressions or predicate the key depends on, if any.
	Index string `json:"index,omitempty"`
}

// A Part is one value that goes into a key.
type Part struct {
	Slot int    `json:"slot"` // -1 for an expression
	Type uint32 `json:"type"`
	// Hasher names the engine's hash function and collation, if the part is a hash.
	Hasher string `json:"hasher,omitempty"`
}

// newPart gives varchar the type text, since ALTER TABLE changes one into the other
// without a rewrite and their keys are the same.
func newPart(slot int, oid uint32) Part {
	if oid == pgtype.VarcharOID {
		oid = pgtype.TextOID
	}
	return Part{Slot: slot, Type: oid}
}

// ColumnKey returns the key of a column of an indexable type.
func ColumnKey(c Column) Key {
	return Key{Kind: FromColumn, Parts: []Part{newPart(c.Slot, c.Type)}}
}

func (k Key) valid(slots int) bool {
	outside := func(p Part) bool { return p.Slot < 0 || p.Slot >= slots }
	switch k.Kind {
	case FromColumn:
		return len(k.Parts) == 1 && !outside(k.Parts[0])
	case FromDigest:
		return !slices.ContainsFunc(k.Parts, outside)
	}
	return k.Kind == FromEngine || k.Kind == Unused
}

// A KeyID is equal for two keys of one table exactly if they are the same function of
// its rows. It is valid within one engine.
type KeyID string

// id identifies k, given the OID of the index that k.Index names.
func (k Key) id(index uint32) KeyID {
	if k.Index == "" {
		index = 0
	}
	id := channel.Encoder(k.Kind)
	id.Bool(k.NullsEqual)
	id.Uint32(index)
	for _, part := range k.Parts {
		id.Uint32(uint32(part.Slot))
		id.Uint32(part.Type)
		id.String(part.Hasher)
	}
	return KeyID(id)
}

// ID identifies a key that depends on no index.
func (k Key) ID() KeyID { return k.id(0) }

// Of returns the key of a row, given the row's values by slot. The key of kind
// FromEngine is not a function of those, and comes from [Key.Digest].
func (k Key) Of(values [][]byte) (slrq.Key, error) {
	switch k.Kind {
	case FromColumn:
		return sqltype.Key(k.Parts[0].Type, values[k.Parts[0].Slot])
	case FromDigest:
		parts := make([][]byte, len(k.Parts))
		for i, part := range k.Parts {
			parts[i] = values[part.Slot]
		}
		digest, err := k.Digest(parts)
		return DigestKey(digest), err
	}
	return slrq.Key{}, nil
}

// digestSize keeps two different values from being taken for equal, even by design.
const digestSize = 24

// Digest returns the digest of a value for each of k.Parts. It is empty if the row can
// conflict with no other row.
func (k Key) Digest(parts [][]byte) ([]byte, error) {
	var all channel.Encoder
	for i, part := range k.Parts {
		if parts[i] == nil && !k.NullsEqual {
			return nil, nil
		}
		canonical, err := sqltype.Canonical(part.Type, parts[i])
		if err != nil {
			return nil, err
		}
		all.Value(unflagAddress(part.Type, canonical))
	}
	sum := sha256.Sum256(all)
	return sum[:digestSize], nil
}

// unflagAddress clears the flag that marks an inet value as a cidr value. The flag
// stays in stored rows when ALTER TABLE changes cidr to inet, and does not count in comparisons.
func unflagAddress(oid uint32, value []byte) []byte {
	const flagPlace = 2
	if oid != pgtype.InetOID || len(value) <= flagPlace {
		return value
	}
	value = slices.Clone(value)
	value[flagPlace] = 0
	return value
}

// DigestKey returns the key of a digest.
func DigestKey(digest []byte) slrq.Key {
	if len(digest) == 0 {
		return slrq.Key{}
	}
	return slrq.Text(string(digest))
}
