package protocol

// Return, for each batch. The DAP holds the batch's cells, in an order and under
// a keystream that come from the DSP's seed, and that have nothing to do with the
// order of the buckets.
//
//	DSP → proxy  the batch's buckets, the seed, its share of the marks
//	DAP → proxy  its picks, its share of the marks
//	proxy → DAP  the places of the marked cells, and of random others, sorted
//	DAP → proxy  those cells
//
// The DAP learns the padded count of cells, and the DSP nothing.

import (
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/pgslrq/pgslrq/internal/crypto/block"
	"github.com/pgslrq/pgslrq/internal/crypto/mpc"
)

// A DSPResult is the DSP's part of a batch's result.
type DSPResult struct {
	Box     int
	Range   Range // the box's whole β range
	Buckets []int // the batch, in the order that the DAP saw
	Seed    block.Block
	Marks   []byte
}

// A DAPResult is the DAP's part of a batch's result.
type DAPResult struct {
	Hits  int
	Picks []int
	Marks []byte
	Cells []byte // stays at the DAP
}

// keystream returns the cipher that pads a batch's cells. Its key is a block of
// the seed's stream that no permutation reaches.
func keystream(seed block.Block) cipher.Block {
	key := make([]block.Block, 1)
	block.NewCipher(seed).Stream(key, 1<<63)
	c, err := aes.NewCipher(block.Bytes(key))
	if err != nil {
		panic(err) // the key has 16 bytes
	}
	return c
}

// pad XORs the keystream onto cells that start at the given place.
func (s Shape) pad(c cipher.Block, cells []byte, place int) {
	var iv [aes.BlockSize]byte
	binary.BigEndian.PutUint64(iv[8:], uint64(place*s.CellSize/aes.BlockSize))
	cipher.NewCTR(c, iv[:]).XORKeyStream(cells, cells)
}

func (s Shape) padCells(buckets [][]byte, seed block.Block) []byte {
	out := make([]byte, len(buckets)*s.CellsSize())
	for i, place := range permutation(len(buckets)*s.BucketSize, seed) {
		copy(out[place*s.CellSize:], buckets[i/s.BucketSize][i%s.BucketSize*s.CellSize:][:s.CellSize])
	}
	s.pad(keystream(seed), out, 0)
	return out
}

// Cells is the DAP's answer to the proxy's request for places.
func (s Shape) Cells(r *DAPResult, places []int) ([]byte, error) {
	if !rising(places, len(r.Cells)/s.CellSize) {
		return nil, fmt.Errorf("%w: places of cells", mpc.ErrMessage)
	}
	out := make([]byte, 0, len(places)*s.CellSize)
	for _, place := range places {
		out = append(out, r.Cells[place*s.CellSize:][:s.CellSize]...)
	}
	return out, nil
}

// A Slot is where a cell is stored: a bucket, numbered in leaf order, and a place in it.
type Slot struct{ Bucket, Cell int }

// A Request is the proxy's request for a batch's marked cells.
type Request struct {
	// Places is all that the DAP is told.
	Places []int

	shape  Shape
	seed   block.Block
	marked map[int]Slot
}

// Join puts the two shares of the marks together.
func (s Shape) Join(dsp *DSPResult, dap *DAPResult) (*Request, error) {
	n, candidates := len(dsp.Buckets), len(dap.Picks)*s.BucketSize
	if n == 0 || n > maxBatchBuckets || !rising(dap.Picks, n) || len(dsp.Marks) != (candidates+7)/8 || len(dap.Marks) != len(dsp.Marks) {
		return nil, fmt.Errorf("%w: the clouds' results do not fit together", mpc.ErrMessage)
	}
	order := permutation(n*s.BucketSize, dsp.Seed)
	r := &Request{shape: s, seed: dsp.Seed, marked: map[int]Slot{}}
	var places []int
	for i := range candidates {
		if mpc.BitAt(dsp.Marks, i) != mpc.BitAt(dap.Marks, i) {
			pick, cell := dap.Picks[i/s.BucketSize], i%s.BucketSize
			place := order[pick*s.BucketSize+cell]
			places, r.marked[place] = append(places, place), Slot{dsp.Buckets[pick], cell}
		}
	}
	r.Places = padAtRandom(places, minCells, len(order))
	return r, nil
}

// Open strips the keystream from the marked cells of the DAP's answer, and gives
// each to visit, still sealed.
func (r *Request) Open(cells []byte, visit func(Slot, []byte) error) error {
	if len(cells) != len(r.Places)*r.shape.CellSize {
		return fmt.Errorf("%w: the DAP's cells have the wrong size", mpc.ErrMessage)
	}
	c := keystream(r.seed)
	for i, place := range r.Places {
		if slot, ok := r.marked[place]; ok {
			cell := cells[i*r.shape.CellSize:][:r.shape.CellSize]
			r.shape.pad(c, cell, place)
			if err := visit(slot, cell); err != nil {
				return err
			}
		}
	}
	return nil
}

// rising reports whether places rise strictly, and lie below n.
func rising(places []int, n int) bool {
	last := -1
	for _, place := range places {
		if place <= last {
			return false
		}
		last = place
	}
	return last < n
}

// padAtRandom adds to chosen, out of 0..n−1, uniformly random others up to its
// padded count, and sorts them all.
func padAtRandom(chosen []int, least, n int) []int {
	taken := make([]bool, n)
	for _, i := range chosen {
		taken[i] = true
	}
	out, want := slices.Clone(chosen), padded(len(chosen), least, n)
	for _, i := range permutation(n, mpc.RandomBlock()) {
		if len(out) < want && !taken[i] {
			out = append(out, i)
		}
	}
	slices.Sort(out)
	return out
}
