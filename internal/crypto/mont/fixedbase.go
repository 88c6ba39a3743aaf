package mont

import (
	"encoding/binary"
	"sync"
)

// A FixedBase raises one value to many exponents, at one product for each window of
// the exponent's bits. It is safe for concurrent use.
type FixedBase struct {
	ring   *Ring
	window int
	// tables has each engine's table, built at first use: entry v of row i is
	// g^(v·2^(window·i)), as one lane of an element in Montgomery form.
	tables map[*engine]func() [][]uint64
}

// NewFixedBase prepares g for exponents of the given number of bytes.
func (r *Ring) NewFixedBase(g Nat, exponentBytes int) *FixedBase {
	// With no vector kernel a product is so dear that four times the table is worth it.
	f := &FixedBase{ring: r, window: 8, tables: map[*engine]func() [][]uint64{}}
	if r.vector == nil {
		f.window = 10
	}
	bases := sync.OnceValue(func() []Nat {
		bases := []Nat{g}
		for len(bases)*f.window < 8*exponentBytes {
			bases = append(bases, r.Horner([][]Nat{{r.one, bases[len(bases)-1]}}, f.window)[0])
		}
		return bases
	})
	for _, e := range []*engine{r.scalar, r.vector} {
		f.tables[e] = sync.OnceValue(func() [][]uint64 { return e.fixedBaseTable(bases(), 1<<f.window) })
	}
	return f
}

func (e *engine) fixedBaseTable(bases []Nat, entries int) [][]uint64 {
	rows, size := make([][]uint64, len(bases)), 2*e.limbs
	Parallel((len(bases)+e.lanes-1)/e.lanes, func(run int) {
		lo := run * e.lanes
		hi := min(lo+e.lanes, len(bases))
		power, base, scratch := e.newElement(), e.newElement(), e.newScratch()
		for lane, g := range bases[lo:hi] {
			e.load(base, lane, g)
			rows[lo+lane] = make([]uint64, entries*size)
		}
		e.mul(base, base, e.enter, scratch)
		copy(power, e.montgomeryOne)
		for v := range entries {
			for lane, row := range rows[lo:hi] {
				for i := range size {
					row[v*size+i] = power[i*e.lanes+lane]
				}
			}
			e.mul(power, power, base, scratch)
		}
	})
	return rows
}

// digit returns an exponent's window i, which lies within two bytes.
func (f *FixedBase) digit(exponent []byte, i int) int {
	var pair [2]byte
	copy(pair[:], exponent[i*f.window/8:])
	return int(binary.LittleEndian.Uint16(pair[:])) >> (i * f.window % 8) & (1<<f.window - 1)
}

// ExpVarTime returns g to each little-endian exponent. The addresses that it
// reads depend on the exponents.
func (f *FixedBase) ExpVarTime(exponents [][]byte) []Nat {
	out := make([]Nat, len(exponents))
	f.ring.each(len(out), func(e *engine, lo, hi int) {
		w := e.workspace()
		defer e.spare.Put(w)
		z, x, scratch, size := w.z, w.x, w.scratch, 2*e.limbs
		// Starting from a plain 1, each product's division by R leaves z plain.
		copy(z, e.one)
		for i, row := range f.tables[e]() {
			entry := func(lane int) []uint64 { return row[f.digit(exponents[min(lo+lane, hi-1)], i)*size:][:size] }
			if e.lanes == 1 {
				copy(x, entry(0))
			} else {
				// All lanes in one loop, so that their cache misses overlap.
				e0, e1, e2, e3, e4, e5, e6, e7 := entry(0), entry(1), entry(2), entry(3), entry(4), entry(5), entry(6), entry(7)
				for j := range size {
					v := (*[vectorLanes]uint64)(x[j*vectorLanes:])
					v[0], v[1], v[2], v[3], v[4], v[5], v[6], v[7] = e0[j], e1[j], e2[j], e3[j], e4[j], e5[j], e6[j], e7[j]
				}
			}
			e.mul(z, z, x, scratch)
		}
		e.store(out[lo:hi], z)
	})
	return out
}
