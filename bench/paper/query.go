package paper

import (
	"math/big"
	"math/rand/v2"
	"slices"

	"github.com/pgslrq/pgslrq/internal/scheme/index"
)

// markBits is σ for the marking vector, as in the paper's example.
const markBits = 2

// Query is Algorithm 3, between the user's encryption of the box and
// decryption of the points that lie in it.
func (x *Index) Query(box index.Box) ([]index.Point, Traffic) {
	s, d := &session{Key: x.key}, x.params.Dims
	corners := x.coordinates(box.Lo, box.Hi)
	q := each(2*d, func(i int) ciphertext { return s.encryptInt(corners[i]) })

	candidates := x.spe(s, q[:d], q[d:])
	marks, sh := s.sqp(candidates, q[:d], q[d:]), newShuffle(len(candidates))
	nu := s.packAll(permute(marks, sh.pi), markBits)
	results := s.retrieve(candidates, s.marked(nu, len(marks)), sh)

	return each(len(results), func(i int) (p index.Point) {
		for a, c := range results[i] {
			p[a] = index.Code(s.decrypt(c).Int64())
		}
		return p
	}), s.Traffic
}

// marked is the DAP's reading of ν: the places of the ones among n marks.
func (s *session) marked(nu []ciphertext, n int) (places []int) {
	for i, mark := range s.openPacked(nu, n, markBits) {
		if mark.Sign() != 0 {
			places = append(places, i)
		}
	}
	return places
}

// spe is Algorithm 2. It returns the points of the buckets whose MBR meets the box.
func (x *Index) spe(s *session, lo, hi point) []point {
	left, right := x.sbp(s, lo), x.sbp(s, hi)
	if !left.found {
		left.bucket = s.sub(left.bucket, left.errMax)
	}
	if !right.found {
		right.bucket = s.add(right.bucket, right.errMax)
	}
	beta := s.openMasked(left.bucket, right.bucket)
	low, upp := left.leaf.clamp(beta[0]), right.leaf.clamp(beta[1])
	buckets := x.buckets[low:max(low, upp+1)]

	// θ and δ, all under the one noise r₂.
	sh, d := newShuffle(len(buckets)), len(lo)
	boxes := slices.Concat(lo, hi)
	for _, b := range permute(buckets, sh.pi) {
		boxes = append(boxes, b.mbr...)
	}
	const sigma = codeNoiseBits + 1
	values := s.openPacked(s.packAll(s.shift(boxes, s.encrypt(random(codeNoiseBits))), sigma), len(boxes), sigma)
	var hits []int
	for i := range buckets {
		if intersects(values[:2*d], values[2*d*(i+1):][:2*d]) {
			hits = append(hits, i)
		}
	}
	items := each(len(buckets), func(i int) []ciphertext { return slices.Concat(buckets[i].points...) })
	return slices.Collect(slices.Chunk(slices.Concat(s.retrieve(items, hits, sh)...), d))
}

func intersects(a, b []*big.Int) bool {
	d := len(a) / 2
	for i := range d {
		if a[i].Cmp(b[d+i]) > 0 || b[i].Cmp(a[d+i]) > 0 {
			return false
		}
	}
	return true
}

type prediction struct {
	bucket, errMax ciphertext
	leaf           leaf
	found          bool // the corner is itself a stored point of the bucket
}

// sbp is Algorithm 1.
func (x *Index) sbp(s *session, q point) prediction {
	node := x.root
	j := s.route(node, q)
	for node.leaves == nil {
		node = node.children[j]
		j = s.route(node, q)
	}
	params := s.pickLeaf(node, j)
	p := prediction{bucket: s.predict(params, q), errMax: params[len(params)-1], leaf: node.leaves[j]}

	// Probe the predicted bucket and a decoy for the corner.
	opened := s.openMasked(p.bucket, s.encryptInt(rand.Int64N(int64(len(x.buckets)))<<index.Scale))
	points := slices.Concat(x.buckets[p.leaf.clamp(opened[0])].points, x.buckets[opened[1].Int64()>>index.Scale].points)
	probe := slices.Concat(q, slices.Concat(permute(points, rand.Perm(len(points)))...))
	values := s.open(s.shift(probe, s.encrypt(random(codeNoiseBits))))
	for stored := range slices.Chunk(values[len(q):], len(q)) {
		p.found = p.found || slices.EqualFunc(stored, values[:len(q)], func(a, b *big.Int) bool { return a.Cmp(b) == 0 })
	}
	return p
}

// route is SMLP_p, whose hidden layer the DAP decrypts.
func (s *session) route(node *predictor, q point) (child int) {
	input := one // the tie-breaker of a corner is taken as zero
	if node.plain.Axis < len(q) {
		input = q[node.plain.Axis]
	}
	for _, neuron := range s.open(s.shift(node.biases, input)) {
		if neuron.Sign() >= 0 {
			child++
		}
	}
	return child
}

// pickLeaf returns Π SM(F_j[k], M_k) over the node's leaves k.
func (s *session) pickLeaf(node *predictor, j int) []ciphertext {
	var labels, params []ciphertext
	for i := range node.leaves[j].params {
		for k, l := range node.leaves {
			labels, params = append(labels, node.labels[j][k]), append(params, l.params[i])
		}
	}
	var picked []ciphertext
	for terms := range slices.Chunk(s.sm(labels, params), len(node.leaves)) {
		picked = append(picked, s.add(terms...))
	}
	return picked
}

// predict is SMLP_c. A clipped ramp is a difference of two SReLUs.
func (s *session) predict(params []ciphertext, q point) ciphertext {
	const h = index.Hidden
	w, rest := params[:h*len(q)], params[h*len(q):]
	b, v, c := rest[:h], rest[h:2*h], rest[2*h]
	products, inputs := s.sm(w, slices.Repeat(q, h)), make([]ciphertext, 2*h)
	for j := range h {
		inputs[j] = s.add(b[j], s.add(products[j*len(q):][:len(q)]...))
		inputs[h+j] = s.addPlain(inputs[j], big.NewInt(-index.Ramp))
	}
	relus := s.srelu(inputs)
	hidden := each(h, func(j int) ciphertext { return s.sub(relus[j], relus[h+j]) })
	return s.add(c, s.add(s.sm(v, hidden)...))
}
