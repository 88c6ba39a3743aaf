package mpc

// maxInputBits bounds one step, and so a message to about 10 MB. A larger batch
// takes more round trips.
const maxInputBits = 1 << 18

// SIC, secure integer comparison, returns shares of x ≥ 0 for each x, taken as a
// signed integer of the given width, in one step. To compare two values, subtract
// them.
func (p *Party) SIC(x []Share, bits int) []Bit { return p.SQPAtOnce(x, 1, bits) }

// SQPAtOnce is SQP in one step, as a garbled circuit, for three times the bytes.
func (p *Party) SQPAtOnce(x []Share, terms, bits int) []Bit {
	out := make([]Bit, 0, len(x)/terms)
	for len(x) > 0 {
		n := min(len(x)/terms, maxInputBits/(terms*bits))
		// Term by term, so that the conjunction is over whole slices.
		input := make([]Share, n*terms)
		for i, s := range x[:n*terms] {
			input[i%terms*n+i/terms] = s
		}
		p.run(input, bits, nil, n*terms*(bits-1)+n*(terms-1), func(c *circuit) {
			signs := c.add(bits-1, bits)[0]
			c.not(signs)
			for t := 1; t < terms; t++ {
				c.and(signs[:n], signs[t*n:][:n])
			}
			out = append(out, signs[:n].bits()...)
		})
		p.pass()
		x = x[n*terms:]
	}
	return out
}

const (
	digitBits = 4
	digits    = 7
	// maxSQPBits is the widest value that SQP takes: the digits, and a sign.
	maxSQPBits = digits*digitBits + 1
)

// SQP returns, for each run of terms values of up to 29 bits, a share of whether
// all are ≥ 0. With a point's distances to the faces of a box, that is whether it
// lies inside. It takes three lookups, or four for more than seven terms.
func (p *Party) SQP(x []Share, terms, bits int) []Bit {
	out := make([]Bit, 0, len(x)/terms)
	for len(x) > 0 {
		n := min(len(x)/terms, maxInputBits/(terms*maxSQPBits)) * terms
		for _, b := range p.all(p.nonNegative(p.narrow(x[:n], bits)), terms) {
			out = append(out, Bit(b))
		}
		x = x[n:]
	}
	return out
}

// narrow returns shares, modulo 256, of values with the same signs as x. When two
// shares are added, each digit kills a carry, passes it on or makes one: 0, 1 or
// 2. Those, each worth twice the one below, reach 128 just if a carry comes out.
func (p *Party) narrow(x []Share, bits int) []uint8 {
	const ones, tops = 0x0101010101010101, 0x8080808080808080
	out, parts := make([]uint8, len(x)), make([]uint8, digits*len(x))
	for i, s := range x {
		s <<= maxSQPBits - bits
		for d := range digits {
			parts[i*digits+d] = uint8(s >> (d * digitBits) % (1 << digitBits))
		}
		out[i] = uint8(s>>(maxSQPBits-1)) << 7
	}
	if p.sends() {
		tables, masks := p.tables.get(len(parts)), randomBytes(len(parts))
		for i, digit := range parts {
			mask := uint64(masks[i]) * ones
			entries := func(theirs uint64) uint64 { // eight at once, a byte each
				sum := theirs + uint64(digit)*ones
				e := (sum>>digitBits&ones + (sum+ones)>>digitBits&ones) << (uint(i) % digits)
				return (e&^tops + mask&^tops) ^ (e^mask)&tops
			}
			tables[i][0], tables[i][1], parts[i] = entries(0x0706050403020100), entries(0x0f0e0d0c0b0a0908), -masks[i]
		}
		p.offer(tables, digitBits)
	} else {
		p.look(parts, digitBits)
	}
	for i, part := range parts {
		out[i/digits] += part
	}
	return out
}

// nonNegative returns shares of x ≥ 0, for shares modulo 256.
func (p *Party) nonNegative(x []uint8) []uint8 {
	var out []uint8
	if p.sends() {
		tables := p.tables.get(len(x))
		out = randomBytes(len(x))
		for i, s := range x {
			const full = ^uint64(0)
			// The last so many entries carry into the sign.
			low, mask := uint(s%128), uint64(out[i]&1)-1
			tables[i][0], tables[i][1] = full<<(128-low)^mask, ^(full>>low)^mask
		}
		p.offer(tables, maxIndexBits)
	} else {
		out = append(out, x...)
		p.look(out, maxIndexBits)
	}
	for i, s := range x {
		out[i] = (out[i] ^ s>>7) & 1
	}
	return out
}

// all returns shares of the conjunction of each run of terms bits.
func (p *Party) all(x []uint8, terms int) []uint8 {
	for terms > 1 {
		parts := (terms + maxIndexBits - 1) / maxIndexBits
		bits := (terms + parts - 1) / parts
		indexes := make([]uint8, len(x)/terms*parts)
		for i := range indexes {
			for j := range bits {
				// A short last part takes its last term again.
				indexes[i] |= x[i/parts*terms+min(i%parts*bits+j, terms-1)] << j
			}
		}
		if p.sends() {
			tables := p.tables.get(len(indexes))
			x = randomBytes(len(indexes))
			for i, index := range indexes {
				const full = ^uint64(0)
				// All of an entry is filled: the receiver can read more than its first bit.
				width := uint(kappa >> bits)
				at, entry, mask := uint(^index)%(1<<bits)*width, full>>(64-width), -uint64(x[i]&1)
				tables[i][0], tables[i][1] = entry<<at^mask, entry<<(at-64)^mask
			}
			p.offer(tables, bits)
		} else {
			x = indexes
			p.look(x, bits)
		}
		for i := range x {
			x[i] &= 1
		}
		terms = parts
	}
	return x
}

// Clamp returns, for each x in turn, shares of the bits from..to−1, lowest first,
// of x held between 0 and its top, in one step.
func (p *Party) Clamp(x, top []Share, from, to int) []Bit {
	n, input := len(x), append(x[:len(x):len(x)], top...)
	for i := range x {
		input = append(input, top[i]-x[i])
	}
	out := make([]Bit, n*(to-from))
	p.run(input, 64, nil, 3*n*63+2*len(out), func(c *circuit) {
		sums := c.add(from, 64)
		signs := sums[len(sums)-1]
		positive, over := signs[:n], signs[2*n:]
		c.not(positive)
		for bit, sum := range sums[:to-from] {
			w, change := sum[:n], sum[n:2*n]
			change.xor(w)
			c.and(change, over)
			w.xor(change)
			c.and(w, positive)
			for i, b := range w.bits() {
				out[i*(to-from)+bit] = b
			}
		}
	})
	p.pass()
	return out
}
