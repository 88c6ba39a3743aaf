package rtree

import (
	"cmp"
	"crypto/rand"
	"slices"
	"sync"

	"github.com/pgslrq/pgslrq/internal/crypto/mont"
	"github.com/pgslrq/pgslrq/internal/crypto/mpc"
	"github.com/pgslrq/pgslrq/internal/crypto/paillier"
	"github.com/pgslrq/pgslrq/internal/scheme/index"
)

// links are the two clouds' results of the base OTs.
type links struct{ dsp, dap *mpc.Link }

func (l *links) open() error {
	return both(
		func(conn mpc.Conn) (err error) { l.dsp, err = mpc.LinkDSP(conn); return err },
		func(conn mpc.Conn) (err error) { l.dap, err = mpc.LinkDAP(conn); return err })
}

// both runs the clouds' halves of a step against each other.
func both(dsp, dap func(mpc.Conn) error) error {
	a, b := mpc.Pipe()
	var wg sync.WaitGroup
	var dapErr error
	wg.Go(func() {
		defer b.Close()
		dapErr = dap(b)
	})
	dspErr := dsp(a)
	a.Close()
	wg.Wait()
	return cmp.Or(dspErr, dapErr)
}

// Query is SRQ_b: a level at a time, the DSP learns which children meet the box.
func (t *Tree) Query(box index.Box) ([]uint32, error) { return t.descend([]*node{t.root}, box) }

// FilterAll tests every point against the box.
func (t *Tree) FilterAll(box index.Box) ([]uint32, error) { return t.descend(t.leaves, box) }

// batchNodes bounds the memory that a step takes.
const batchNodes = 256

// boxStride spaces the box's codes. The mask's bit below each is cleared, so no
// carry reaches it and its shares are exact.
const boxStride = 3

func (t *Tree) descend(frontier []*node, box index.Box) ([]uint32, error) {
	trapdoor := t.key.Public().Encrypt([]paillier.Plaintext{t.pack(corners(box), boxStride)})
	for len(frontier) > 0 && frontier[0].children != nil {
		var next []*node
		for batch := range slices.Chunk(frontier, batchNodes) {
			met, err := t.step(batch, trapdoor[0])
			if err != nil {
				return nil, err
			}
			next = append(next, met...)
		}
		frontier = next
	}
	refs := make([]uint32, len(frontier))
	for i, n := range frontier {
		refs[i] = n.ref
	}
	return refs, nil
}

// step returns those children of nodes that meet the box.
func (t *Tree) step(nodes []*node, trapdoor paillier.Ciphertext) (met []*node, err error) {
	pk, width := t.key.Public(), 2*dims
	if nodes[0].children[0].children == nil {
		width = dims
	}
	cs := []paillier.Ciphertext{trapdoor}
	for _, n := range nodes {
		cs = append(cs, n.sealed)
	}
	dspNonce, dapNonce := mpc.RandomBlock(), mpc.RandomBlock()
	err = both(func(conn mpc.Conn) error {
		p, masks := t.links.dsp.NewParty(conn, dspNonce, dapNonce), t.masks(len(cs))
		blinded, err := pk.Blind(cs, masks)
		if err != nil {
			return err
		}
		p.Send(slices.Concat(blinded...))
		bits := p.OpenToDSP(t.meets(p, masks, ^mpc.Share(0), width))
		if p.Err() != nil {
			return p.Err()
		}
		for i, n := range nodes {
			for j, child := range n.children {
				if bits[i*(t.slots/width)+j] == 1 {
					met = append(met, child)
				}
			}
		}
		return nil
	}, func(conn mpc.Conn) error {
		p := t.links.dap.NewParty(conn, dspNonce, dapNonce)
		message := paillier.Ciphertext(p.Recv(len(cs) * pk.CiphertextSize()))
		masked, err := t.key.Decrypt(slices.Collect(slices.Chunk(message, pk.CiphertextSize())))
		if err != nil {
			return err
		}
		p.OpenToDSP(t.meets(p, masked, 1, width))
		return p.Err()
	})
	return met, err
}

// masks returns n masks, the first for the box.
func (t *Tree) masks(n int) []paillier.Plaintext {
	masks, size := make([]paillier.Plaintext, n), t.key.Public().Bits()
	for i := range masks {
		b := make([]byte, size/8)
		rand.Read(b)
		b[0] &= 0x3f // so that the sum stays a plaintext
		masks[i] = paillier.Plaintext(mont.FromBytes(b))
	}
	for i := 1; i < 2*dims; i++ {
		below := i*boxStride*slotBits - 1
		masks[0][below/64] &^= 1 << (below % 64)
	}
	return masks
}

// meets returns shares of whether each item of the nodes meets the box. This
// side's shares are sign times the slots of the box's plaintext, then the nodes'.
func (t *Tree) meets(p *mpc.Party, plaintexts []paillier.Plaintext, sign mpc.Share, width int) []mpc.Bit {
	slot := func(limbs paillier.Plaintext, i int) mpc.Share {
		word, shift := i*slotBits/64, i*slotBits%64
		return sign * mpc.Share(limbs[word]>>shift|limbs[word+1]<<(64-shift))
	}
	// A node's shares of v add up to 2v or 2v+1, so the faces go at 2·lo and 2·hi+1.
	box := plaintexts[0]
	var distances []mpc.Share
	for _, n := range plaintexts[1:] {
		for lo := 0; lo+width <= t.slots; lo += width {
			for a := range dims {
				distances = append(distances, slot(n, lo+width-dims+a)-slot(box, boxStride*a), slot(box, boxStride*(dims+a))+p.Const(1)-slot(n, lo+a))
			}
		}
	}
	return p.SQP(distances, 2*dims, slotBits)
}
