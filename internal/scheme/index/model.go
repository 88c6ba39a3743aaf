package index

import "slices"

const (
	// Hidden is the number of hidden neurons of a leaf predictor.
	Hidden = 4
	// Ramp is where a hidden neuron saturates.
	Ramp = 1 << rampBits
	// Scale is the number of fraction bits in a leaf predictor's output.
	Scale = rampBits + outputBits
	// BucketBits bounds the buckets of a leaf. With the limits on the weights it
	// keeps every value of a prediction below 2^61, for any point at all.
	BucketBits = 20
	// BlockBits sets the grid that a β range is rounded to.
	BlockBits = 1
	// Block is that grid in buckets. A leaf is padded to whole blocks.
	Block = 1 << BlockBits

	rampBits   = 28
	outputBits = 8
)

// A Model is a leaf predictor, SMLP_c:
//
//	M(x) = ⌊(C + Σ V[j]·clip(W[j]·x + B[j], 0, Ramp)) / 2^Scale⌋
//
// W and V are never negative, which makes M monotone.
type Model struct {
	W    [Hidden][MaxDims]int64
	B, V [Hidden]int64
	C    int64
	// Err bounds |M(p) − bucket(p)| over the leaf's points. It says nothing of
	// other points, such as a box's corners.
	Err int64
}

// Predict returns M(p), which may lie outside the leaf.
func (m *Model) Predict(p Point) int64 {
	out := m.C
	for j := range Hidden {
		z := m.B[j]
		for a, w := range m.W[j] {
			z += w * int64(p[a])
		}
		out += m.V[j] * min(max(z, 0), Ramp)
	}
	return out >> Scale
}

// Low returns the first bucket, of a leaf with so many, where a point at or
// above p may lie.
func (m *Model) Low(p Point, buckets int) int { return clamp(m.Predict(p)-m.Err, buckets) }

// Upp returns the last bucket where a point at or below p may lie.
func (m *Model) Upp(p Point, buckets int) int { return clamp(m.Predict(p)+m.Err, buckets) }

func clamp(bucket int64, buckets int) int { return int(min(max(bucket, 0), int64(buckets)-1)) }

// Measure returns the model's greatest error over the points of buckets.
func (m *Model) Measure(buckets [][]Entry) int64 {
	var worst int64
	for i, bucket := range buckets {
		for _, e := range bucket {
			miss := m.Predict(e.Point) - int64(i)
			worst = max(worst, miss, -miss)
		}
	}
	return worst
}

// Monotone reports whether no weight is negative.
func (m *Model) Monotone() bool {
	for j, w := range m.W {
		if m.V[j] < 0 || slices.Min(w[:]) < 0 {
			return false
		}
	}
	return true
}
