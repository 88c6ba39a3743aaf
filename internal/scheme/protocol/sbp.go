package protocol

// SBP, secure bucket prediction, for all corners in the same rounds. For each
// level of the tree, in one round trip:
//
//	Share      W·E(corner) + E(b), the hidden layer of each corner's SMLP_p
//	SIC        the steps, which add up to the child's number
//	DAP → DSP  its share of that number, except at the last level
//
// There the number stays shared, as the fuzzy label, and picks a leaf predictor, in
// two more:
//
//	Share      the corners; the siblings' parameters, with dummies, ordered by the
//	           DSP's share of the label. The DAP decrypts those at its own share
//	Compact    lines up the shares of the picked one
//	SM, SReLU  SMLP_c, and its error bound
//	Clamp      holds β within the leaf
//	DAP → DSP  its shares of the label and of the block's number
//
// The DSP learns each corner's path and rounded β. The DAP learns nothing: a
// corner whose path is short repeats the head predictor until the last level.

import (
	"context"
	"fmt"
	"math/bits"
	"slices"

	"github.com/pgslrq/pgslrq/internal/crypto/mpc"
	"github.com/pgslrq/pgslrq/internal/crypto/paillier"
	"github.com/pgslrq/pgslrq/internal/scheme/index"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
)

const (
	labelBits = 2 // log₂ of index.Fanout
	blockBits = index.BucketBits - index.BlockBits
)

// A Range is the buckets β_low to β_upp, numbered in leaf order. To is excluded.
type Range struct{ From, To int }

// Len returns the number of buckets.
func (r Range) Len() int { return r.To - r.From }

// A descent is a corner's place in the tree.
type descent struct {
	node   *layout.Node
	before int // buckets to the left of node
}

// sbp returns each box's range, and shares of the corners.
func (q *dspQuery) sbp(ctx context.Context, packed stock, axes []paillier.Ciphertext) ([]Range, []mpc.Share, error) {
	at := slices.Repeat([]descent{{node: q.Root}}, packed.length/q.Dims)
	for range q.Root.Height - 1 {
		nodes := make([]*layout.Node, len(at))
		for c, d := range at {
			if nodes[c] = d.node; d.node.Leaves != nil {
				nodes[c] = q.Root
			}
		}
		children, err := q.route(ctx, nodes, axes)
		if err != nil {
			return nil, nil, err
		}
		opened := q.OpenToDSP(children)
		for c, d := range at {
			if d.node.Leaves == nil {
				child, err := q.childOf(d.node, opened[c*labelBits:])
				if err != nil {
					return nil, nil, err
				}
				at[c] = descent{d.node.Children[child], d.before + d.node.Before(child)}
			}
		}
	}

	parents := make([]*layout.Node, len(at))
	for c, d := range at {
		parents[c] = d.node
	}
	labels, err := q.route(ctx, parents, axes)
	if err != nil {
		return nil, nil, err
	}
	params, corners, err := q.pickLeaves(ctx, parents, labels, packed)
	if err != nil {
		return nil, nil, err
	}
	opened := q.OpenToDSP(append(labels, q.predict(q.Party, params, corners)...))
	labels, blocks := opened[:len(labels)], opened[len(labels):]

	ranges := make([]Range, len(at)/2)
	for c, d := range at {
		leaf, err := q.childOf(d.node, labels[c*labelBits:])
		if err != nil {
			return nil, nil, err
		}
		bucket := number(blocks[c*blockBits:][:blockBits]) * index.Block
		if r := &ranges[c/2]; c%2 == 0 {
			r.From = d.before + d.node.Before(leaf) + bucket
		} else {
			r.To = d.before + d.node.Before(leaf) + bucket + index.Block
		}
		if bucket >= d.node.Leaves[leaf].Buckets || c%2 == 1 && ranges[c/2].Len() <= 0 {
			return nil, nil, errPrediction
		}
	}
	return ranges, corners, nil
}

func (q *dapQuery) sbp(boxes, height int) (corners []mpc.Share) {
	n := 2 * boxes
	route := func() []mpc.Bit { return children(q.Party, q.acceptRun(neurons, n)) }
	for range height - 1 {
		q.OpenToDSP(route())
	}
	labels := route()
	picks := make([]int, n)
	for c := range picks {
		picks[c] = c*index.Fanout + number(labels[c*labelBits:][:labelBits])
	}
	params := mpc.CompactDAP[uint64](q.Party, n*index.Fanout, picks, q.models().length, func() []mpc.Share {
		shares := q.decrypt(q.receive(q.corners(boxes), 1), q.receive(q.models(), n*index.Fanout).pick(picks))
		corners = shares[0]
		return shares[1]
	})
	q.OpenToDSP(append(labels, q.predict(q.Party, params, corners)...))
	return corners
}

var errPrediction = fmt.Errorf("%w: a prediction lies outside the index", layout.ErrCorrupt)

func (q *dspQuery) childOf(n *layout.Node, opened []mpc.Bit) (int, error) {
	child := number(opened[:labelBits])
	if child >= n.Width() {
		q.Fail(errPrediction)
	}
	return child, q.Err()
}

// route evaluates each corner's SMLP_p, and returns shares of the child's number.
func (q *dspQuery) route(ctx context.Context, nodes []*layout.Node, axes []paillier.Ciphertext) ([]mpc.Bit, error) {
	refs := make([]layout.Ref, len(nodes))
	weighted := make([]paillier.Ciphertext, len(nodes))
	for c, n := range nodes {
		refs[c] = layout.Ref{ID: n.ID}
		weighted[c] = axes[c*(q.Dims+1)+n.Axis] // W is 1 on this axis and 0 on the others
	}
	payloads, err := q.Get(ctx, refs)
	if err != nil {
		return nil, err
	}
	biases := make([]paillier.Ciphertext, len(nodes))
	for c, payload := range payloads {
		biases[c] = payload
	}
	hidden, err := q.Key.Add(weighted, biases)
	if err != nil {
		return nil, err
	}
	r, err := q.packAndBlind(neurons, hidden)
	if err != nil {
		return nil, err
	}
	return children(q.Party, q.sendRun(r)), q.Err()
}

// children turns hidden layers into children's numbers. The cuts rise, so the
// steps read 000, 100, 110 or 111, and their sum's bits are linear in them.
func children(p *mpc.Party, hidden []mpc.Share) []mpc.Bit {
	for i := range hidden {
		hidden[i] -= p.Const(2 * int64(index.NoCut))
	}
	p.Turn(mpc.DAP)
	var out []mpc.Bit
	for step := range slices.Chunk(p.SIC(hidden, guardedBits), neurons) {
		out = append(out, step[0]^step[1]^step[2], step[1])
	}
	return out
}

// pickLeaves returns shares of the parameters of the leaves that the labels name,
// and of the corners.
func (q *dspQuery) pickLeaves(ctx context.Context, parents []*layout.Node, labels []mpc.Bit, packed stock) (params, corners []mpc.Share, _ error) {
	var refs []layout.Ref
	for _, n := range parents {
		for _, l := range n.Leaves {
			refs = append(refs, l.Head())
		}
	}
	heads, err := q.Get(ctx, refs)
	if err != nil {
		return nil, nil, err
	}
	var siblings []paillier.Ciphertext
	for c, n := range parents {
		for place := range index.Fanout {
			head := q.Dummy
			if leaf := place ^ number(labels[c*labelBits:][:labelBits]); leaf < len(n.Leaves) {
				head = heads[leaf]
			}
			model, _, err := q.SplitHead(head)
			if err != nil {
				return nil, nil, err
			}
			siblings = append(siblings, q.ciphertexts(model)...)
		}
		heads = heads[len(n.Leaves):]
	}
	offers, err := q.blind(packed, stock{q.models(), siblings})
	if err != nil {
		return nil, nil, err
	}
	params = mpc.CompactDSP[uint64](q.Party, len(parents)*index.Fanout, len(parents), q.models().length, func() []mpc.Share {
		q.Send(offers[0].message)
		q.Send(offers[1].message)
		return offers[1].shares
	})
	return params, offers[0].shares, q.Err()
}

// predict is index.Model's Low, for even corners, and Upp, for odd ones, on
// shares. It returns shares of the bits of the blocks' numbers.
func (s Shape) predict(p *mpc.Party, params, corners []mpc.Share) []mpc.Bit {
	const h = index.Hidden
	var w, x, bias, v, c, last []mpc.Share
	for i, m := range slices.Collect(slices.Chunk(params, s.models().length)) {
		w, m = append(w, m[:h*s.Dims]...), m[h*s.Dims:]
		x = append(x, slices.Repeat(corners[i*s.Dims:][:s.Dims], h)...)
		bias, v = append(bias, m[:h]...), append(v, m[h:2*h]...)
		widen := m[2*h+1]
		if i%2 == 0 {
			widen = -widen
		}
		c, last = append(c, m[2*h]+widen), append(last, m[2*h+2])
	}
	p.Turn(mpc.DAP)
	beta := accumulate(c, p.SReLU(accumulate(bias, p.SM(w, x)), bits.TrailingZeros(index.Ramp), v))
	return p.Clamp(beta, last, index.Scale+index.BlockBits, index.Scale+index.BucketBits)
}

// accumulate adds to each sum its run of the terms.
func accumulate(sums, terms []mpc.Share) []mpc.Share {
	for i, t := range terms {
		sums[i/(len(terms)/len(sums))] += t
	}
	return sums
}

// number reads bits, lowest first.
func number(bits []mpc.Bit) int {
	n := 0
	for i, b := range bits {
		n |= int(b) << i
	}
	return n
}
