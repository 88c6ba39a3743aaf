package mpc

// maxInputBits bounds one circuit, and so a message to about 8 MB. A larger
// batch takes more round trips.
const maxInputBits = 1 << 18

// SIC, secure integer comparison, returns shares of x ≥ 0 for each x, taken as a
// signed integer of the given width. To compare two values, subtract them.
func (p *Party) SIC(x []Share, bits int) []Bit { return p.SQP(x, 1, bits) }

// SQP returns, for each run of terms values, a share of whether all are ≥ 0. With
// a point's distances to the faces of a box, that is whether it lies inside.
func (p *Party) SQP(x []Share, terms, bits int) []Bit {
	out := make([]Bit, 0, len(x)/terms)
	for len(x) > 0 {
		n := min(len(x)/terms, maxInputBits/(terms*bits))
		// Term by term, so that the conjunction is over whole slices.
		input := make([]Share, n*terms)
		for i, s := range x[:n*terms] {
			input[i%terms*n+i/terms] = s
		}
		p.run(input, bits, n*terms*(bits-1)+n*(terms-1), func(c *circuit) {
			signs := c.add(bits-1, bits)[0]
			c.not(signs)
			for t := 1; t < terms; t++ {
				c.and(signs[:n], signs[t*n:][:n])
			}
			out = append(out, signs[:n].bits()...)
		})
		x = x[n*terms:]
	}
	return out
}

// Bits returns, for each x in turn, shares of its bits from..to−1, lowest first.
func (p *Party) Bits(x []Share, from, to int) []Bit {
	out := make([]Bit, len(x)*(to-from))
	p.run(x, to, len(x)*(to-1), func(c *circuit) {
		for bit, w := range c.add(from, to) {
			for i, b := range w.bits() {
				out[i*(to-from)+bit] = b
			}
		}
	})
	return out
}
