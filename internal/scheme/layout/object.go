// Package layout is what the DSP can read of a stored table: the names of its
// parts, and the manifest's public half with the tree's shape.
//
// A version of a table is a sealed head, which names a manifest for each index. A
// version of an index is that manifest and the objects that it names:
//
//	manifest  part 0   sizes, public key, dummy predictor, tree; then a sealed half
//	page      part 0   a subtree; then a sealed half
//	ranks     part 0   the rank maps, sealed
//	node      part 0   an SMLP_p's encrypted biases
//	          part 1   a seal over them
//	leaf      part 0   an SMLP_c's encrypted parameters; then a sealed header
//	          part i   bucket i−1: encrypted MBR, encrypted points, sealed cells
package layout

import (
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
)

// Version is the format's version, the first byte of every part. Version 2 adds
// heads, pages and the roots' history. Version 3 adds statistics, and indexes whose rows
// lack their table's later keys. Every other part of an earlier version is read as it is.
const Version = 3

// ErrCorrupt is wrapped by the error for bytes that are not what was written.
var ErrCorrupt = errors.New("stored data is damaged or was tampered with")

// An ID names an object. It is random, and an object never changes, so a leaf's
// ID is also its version.
type ID [16]byte

// NewID returns an ID that was never used.
func NewID() (id ID) {
	rand.Read(id[:])
	return id
}

// A Ref names a part of an object.
type Ref struct {
	ID   ID
	Part uint32
}

// A Part is a Ref with its stored bytes.
type Part struct {
	Ref
	Data []byte
}

// Wrap returns the stored bytes of a payload that is given in pieces.
func Wrap(payload ...[]byte) []byte { return slices.Concat(append([][]byte{{Version}}, payload...)...) }

// Unwrap returns the payload of stored bytes.
func Unwrap(data []byte) ([]byte, error) {
	switch {
	case len(data) == 0 || data[0] == 0:
		return nil, fmt.Errorf("%w: a record has no format version", ErrCorrupt)
	case data[0] > Version:
		return nil, fmt.Errorf("a record has format version %d, and this release reads up to %d: upgrade pgslrq", data[0], Version)
	}
	return data[1:], nil
}

// UnwrapAll replaces each part's stored bytes by its payload.
func UnwrapAll(parts [][]byte) (payloads [][]byte, err error) {
	for i := range parts {
		if parts[i], err = Unwrap(parts[i]); err != nil {
			return nil, err
		}
	}
	return parts, nil
}
