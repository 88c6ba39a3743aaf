package block

// The sizes of SoftSpokenOT's field, which SumStreams is written for.
const (
	GroupBits = 4
	GroupSize = 1 << GroupBits
	Groups    = 128 / GroupBits
)

// Seeds has seed x of group g at x·Groups + g.
type Seeds [GroupSize * Groups]Block

// Sums has, at j·Groups + g, the sum of group g's streams whose number has bit j.
// The last row has the sums of all.
type Sums [(GroupBits + 1) * Groups]Block

// SumStreams draws one block from each seed's stream, and adds them up. Block t of a
// stream is π(seed ⊕ Block{t, 0}) ⊕ seed: the Even–Mansour cipher in counter mode,
// which needs no key schedule.
func (c *Cipher) SumStreams(sums *Sums, seeds *Seeds, t uint64) {
	if c.portable == nil {
		sumStreamsNative(&c.roundKeys, sums, seeds, &Block{t})
		return
	}
	var streams Seeds
	XorEach(streams[:], seeds[:], Block{t})
	for i := range streams {
		b := Bytes(streams[i : i+1])
		c.portable.Encrypt(b, b)
	}
	Xor(streams[:], streams[:], seeds[:])
	sums.of(&streams)
}

// of overwrites the streams.
func (s *Sums) of(streams *Seeds) {
	for j := GroupBits - 1; j >= 0; j-- {
		low, high := streams[:Groups<<j], streams[Groups<<j:][:Groups<<j]
		Xor(low, low, high)
		for n := len(high) / 2; n >= Groups; n /= 2 {
			Xor(high[:n], high, high[n:])
		}
		copy(s[j*Groups:], high[:Groups])
	}
	copy(s[GroupBits*Groups:], streams[:Groups])
}
