package mont

import "sync"

// A FixedBase raises one value to many exponents, at one product per byte of
// the exponent. It is safe for concurrent use.
type FixedBase struct {
	ring *Ring
	// tables has each engine's table, built at first use: entry v of row i is
	// g^(v·256^i), as one lane of an element in Montgomery form.
	tables map[*engine]func() [][]uint64
}

// NewFixedBase prepares g for exponents of the given number of bytes.
func (r *Ring) NewFixedBase(g Nat, exponentBytes int) *FixedBase {
	bases := sync.OnceValue(func() []Nat {
		bases := []Nat{g}
		for i := 1; i < exponentBytes; i++ {
			bases = append(bases, r.Horner([][]Nat{{r.one, bases[i-1]}}, 8)[0])
		}
		return bases
	})
	f := &FixedBase{ring: r, tables: map[*engine]func() [][]uint64{}}
	for _, e := range []*engine{r.scalar, r.vector} {
		f.tables[e] = sync.OnceValue(func() [][]uint64 { return e.fixedBaseTable(bases()) })
	}
	return f
}

func (e *engine) fixedBaseTable(bases []Nat) [][]uint64 {
	rows, size := make([][]uint64, len(bases)), 2*e.limbs
	Parallel((len(bases)+e.lanes-1)/e.lanes, func(run int) {
		lo := run * e.lanes
		hi := min(lo+e.lanes, len(bases))
		power, base, scratch := e.newElement(), e.newElement(), e.newScratch()
		for lane, g := range bases[lo:hi] {
			e.load(base, lane, g)
			rows[lo+lane] = make([]uint64, 256*size)
		}
		e.mul(base, base, e.enter, scratch)
		copy(power, e.montgomeryOne)
		for v := range 256 {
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
			entry := func(lane int) []uint64 { return row[int(exponents[min(lo+lane, hi-1)][i])*size:][:size] }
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
