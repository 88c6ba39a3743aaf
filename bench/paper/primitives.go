package paper

import (
	"math/big"
	"math/rand/v2"
	"slices"
)

// The noise on a model's 64-bit values, and on codes, is 40 bits longer than they are.
const (
	valueNoiseBits = 104
	codeNoiseBits  = 64
)

// Traffic is what would have crossed between the clouds.
type Traffic struct{ RoundTrips, Ciphertexts int }

// A session is both clouds' work on one query. Its primitives take a batch in one round trip.
type session struct {
	*Key
	Traffic
}

func (s *session) roundTrip(ciphertexts int) {
	s.RoundTrips++
	s.Ciphertexts += ciphertexts
}

func (s *session) encryptInt(v int64) ciphertext { return s.encrypt(big.NewInt(v)) }

// open has the DAP decrypt.
func (s *session) open(cs []ciphertext) []*big.Int {
	s.roundTrip(len(cs))
	return each(len(cs), func(i int) *big.Int { return s.decrypt(cs[i]) })
}

func (s *session) shift(cs []ciphertext, noise ciphertext) []ciphertext {
	return each(len(cs), func(i int) ciphertext { return s.add(cs[i], noise) })
}

// openMasked shows values to the DSP alone, all under one noise r₁.
func (s *session) openMasked(cs ...ciphertext) []*big.Int {
	r1 := random(valueNoiseBits)
	values := s.open(s.shift(cs, s.encrypt(r1)))
	for _, v := range values {
		v.Sub(v, r1)
	}
	return values
}

// sm returns each E(x·y): the DAP multiplies x+a by y+b.
func (s *session) sm(x, y []ciphertext) []ciphertext {
	s.roundTrip(3 * len(x))
	return each(len(x), func(i int) ciphertext {
		a, b := random(valueNoiseBits), random(valueNoiseBits)
		xa, yb := s.decrypt(s.add(x[i], s.encrypt(a))), s.decrypt(s.add(y[i], s.encrypt(b)))
		product := s.encrypt(xa.Mul(xa, yb))
		return s.sub(product, s.addPlain(s.add(s.scale(x[i], b), s.scale(y[i], a)), new(big.Int).Mul(a, b)))
	})
}

// sic returns each E(x ≥ 0): the DAP sees the sign of ±r·(2x+1), for a secret
// coin and a random r.
func (s *session) sic(x []ciphertext) []ciphertext {
	s.roundTrip(2 * len(x))
	return each(len(x), func(i int) ciphertext {
		r, flip := random(valueNoiseBits), rand.IntN(2) == 1
		if r.Add(r, one); flip {
			r.Neg(r)
		}
		blinded := s.scale(s.add(x[i], x[i], s.encrypt(one)), r)
		positive := s.encryptInt(int64(max(s.decrypt(blinded).Sign(), 0)))
		if flip {
			return s.addPlain(s.scale(positive, big.NewInt(-1)), one)
		}
		return positive
	})
}

func (s *session) srelu(x []ciphertext) []ciphertext { return s.sm(s.sic(x), x) }

// sqp returns, for each point, E(1) if it lies between the corners, or else E(0).
func (s *session) sqp(points []point, lo, hi point) []ciphertext {
	var distances, counts []ciphertext
	for _, p := range points {
		for a := range p {
			distances = append(distances, s.sub(p[a], lo[a]), s.sub(hi[a], p[a]))
		}
	}
	for faces := range slices.Chunk(s.sic(distances), 2*len(lo)) {
		counts = append(counts, s.addPlain(s.add(faces...), big.NewInt(-int64(len(faces)))))
	}
	return s.sic(counts)
}

// packAll packs values of sigma bits into as few ciphertexts as hold them.
func (s *session) packAll(xs []ciphertext, sigma int) []ciphertext {
	runs := slices.Collect(slices.Chunk(xs, s.slots(sigma)))
	return each(len(runs), func(i int) ciphertext { return s.pack(runs[i], sigma) })
}

// openPacked has the DAP decrypt and unpack n values.
func (s *session) openPacked(packed []ciphertext, n, sigma int) []*big.Int {
	var values []*big.Int
	for _, p := range s.open(packed) {
		values = append(values, unpack(p, min(s.slots(sigma), n-len(values)), sigma)...)
	}
	return values
}

func (s *session) slots(sigma int) int { return (s.n.BitLen() - 2) / sigma }

// A shuffle is the DSP's secret in Algorithms 2 and 3: item pi[i] goes to the
// DAP in place i, and item j has the noise r[j] on each of its values.
type shuffle struct {
	pi []int
	r  []*big.Int
}

func newShuffle(n int) shuffle {
	return shuffle{rand.Perm(n), each(n, func(int) *big.Int { return random(codeNoiseBits) })}
}

func permute[T any](items []T, pi []int) []T {
	return each(len(pi), func(i int) T { return items[pi[i]] })
}

// perturb returns the items as the DAP gets them.
func (s *session) perturb(items [][]ciphertext, sh shuffle) [][]ciphertext {
	return permute(each(len(items), func(j int) []ciphertext { return s.shift(items[j], s.encrypt(sh.r[j])) }), sh.pi)
}

// oneHot is the DAP's vector of n encrypted bits that marks one place.
func (s *session) oneHot(n, place int) []ciphertext {
	bits := make([]int64, n)
	bits[place] = 1
	return each(n, func(i int) ciphertext { return s.encryptInt(bits[i]) })
}

// noiseAt is the DSP's Θ or Γ: the encrypted noise of the item that u marks.
func (s *session) noiseAt(u []ciphertext, sh shuffle) ciphertext {
	return s.add(each(len(u), func(i int) ciphertext { return s.scale(u[i], sh.r[sh.pi[i]]) })...)
}

// retrieve ends Algorithms 2 and 3: the DAP sends back the perturbed items at
// some places, each with a one-hot vector, and the DSP takes off their noise.
func (s *session) retrieve(items [][]ciphertext, places []int, sh shuffle) [][]ciphertext {
	perturbed := s.perturb(items, sh)
	s.Ciphertexts += len(slices.Concat(perturbed...))
	var out [][]ciphertext
	for _, i := range places {
		s.Ciphertexts += len(items) + len(perturbed[i])
		noise := s.noiseAt(s.oneHot(len(items), i), sh)
		out = append(out, s.shift(perturbed[i], s.scale(noise, big.NewInt(-1))))
	}
	return out
}
