// Package protocol is SLRQ: the encrypted index and trapdoor that the owner
// makes, the DSP's and the DAP's halves of SBP, SPE and the point filter, and
// Return. Each step's file opens with its messages and what each side learns.
//
// It holds no secret key: the DAP's half is handed a Decrypter.
package protocol

import (
	"fmt"
	"slices"

	"github.com/pgslrq/pgslrq/internal/crypto/paillier"
	"github.com/pgslrq/pgslrq/internal/scheme/index"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
)

const (
	// MaxBoxes is the most boxes in a trapdoor.
	MaxBoxes = 16

	maxBatchBuckets = 256
	maxBatchBytes   = 8 << 20 // of cells

	// The least that a count is padded to. Above it, counts go to a power of two.
	minPicks = 4
	minCells = 32
)

// A Shape is all that the three parties share about a table.
type Shape struct {
	layout.Sizes
	Key *paillier.PublicKey
}

// BucketSizeFor returns the bucket size, of 32 to 64 points, that fills whole
// ciphertexts.
func BucketSizeFor(key *paillier.PublicKey, dims int) int {
	g := guarded(key)
	return min(64, g.count(32*dims)*g.slots/dims)
}

func (s Shape) points() vectors { return vectors{guarded(s.Key), s.BucketSize * s.Dims} }

// A model's parameters are, for each neuron, its weights; then the biases, the
// output weights, the output bias, the error bound and the last output allowed.
func (s Shape) models() vectors { return vectors{exact(s.Key), index.Hidden*(s.Dims+2) + 3} }

// ModelSize returns the bytes of an encrypted leaf predictor.
func (s Shape) ModelSize() int { return s.models().each() * s.Key.CiphertextSize() }

// IndexSize returns the bytes of a bucket's encrypted MBR and points.
func (s Shape) IndexSize() int { return (1 + s.points().each()) * s.Key.CiphertextSize() }

// CellsSize returns the bytes of a bucket's cells.
func (s Shape) CellsSize() int { return s.BucketSize * s.CellSize }

// SplitBucket returns a stored bucket's ciphertexts, the MBR's first, and its cells.
func (s Shape) SplitBucket(payload []byte) (encrypted, cells []byte, err error) {
	if len(payload) != s.IndexSize()+s.CellsSize() {
		return nil, nil, fmt.Errorf("%w: a bucket has the wrong size", layout.ErrCorrupt)
	}
	return payload[:s.IndexSize()], payload[s.IndexSize():], nil
}

// SplitHead returns the predictor and the sealed header in a leaf's first part.
func (s Shape) SplitHead(payload []byte) (model, sealed []byte, err error) {
	if len(payload) < s.ModelSize() {
		return nil, nil, fmt.Errorf("%w: a leaf predictor has the wrong size", layout.ErrCorrupt)
	}
	return payload[:s.ModelSize()], payload[s.ModelSize():], nil
}

// ciphertexts cuts bytes, of a length that the caller has checked, into ciphertexts.
func (s Shape) ciphertexts(data []byte) []paillier.Ciphertext {
	return slices.Collect(slices.Chunk(paillier.Ciphertext(data), s.Key.CiphertextSize()))
}

// batches cuts a range of n buckets into batches of nearly one size.
func (s Shape) batches(n int) []int {
	most := min(maxBatchBuckets, maxBatchBytes/s.CellsSize())
	sizes := make([]int, (n+most-1)/most)
	for i := range sizes {
		sizes[i] = n*(i+1)/len(sizes) - n*i/len(sizes)
	}
	return sizes
}

// padded returns the coarse size that a count of items, out of total, shows as.
func padded(count, least, total int) int {
	for least < count {
		least *= 2
	}
	return min(least, total)
}
