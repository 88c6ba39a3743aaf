package layout

// A large tree is stored in pages, so that a write replaces only those on the paths
// to its leaves, and a reader of the next version fetches only those.

import (
	"context"
	"fmt"
	"iter"
	"slices"

	"github.com/pgslrq/pgslrq/internal/scheme/codec"
)

const (
	// PageLevels is the levels of a page: a subtree whose height it divides is one,
	// unless it is the whole tree.
	PageLevels   = 4
	pagesPerCall = 256
)

// A Page is an object that holds a subtree, down to the pages below it.
type Page struct {
	ID   ID
	Size int // stored bytes
}

// Paged reports whether n is the top of a page.
func (n *Node) Paged() bool { return n.Page.ID != ID{} }

// Inline yields the nodes that are stored with n, parents first.
func (n *Node) Inline() iter.Seq[*Node] { return n.Except((*Node).Paged) }

// Pages are the tops of pages, by their IDs.
type Pages map[ID]*Node

// Add adds the pages below n, and returns p.
func (p Pages) Add(n *Node) Pages {
	for _, c := range n.Children {
		if c.Height < PageLevels || p.Has(c) {
			continue
		}
		if c.Paged() {
			p[c.Page.ID] = c
		}
		if c.Height > PageLevels {
			p.Add(c)
		}
	}
	return p
}

// Has reports whether n is the top of one of the pages.
func (p Pages) Has(n *Node) bool { return n.Paged() && p[n.Page.ID] != nil }

// A Getter returns the payloads of parts.
type Getter func(context.Context, []Ref) ([][]byte, error)

// LoadTree completes a manifest's tree with its pages, and fetches those that are not
// known. The owner passes unseal, which gets each fetched page's top and two halves.
func (m *Manifest) LoadTree(ctx context.Context, get Getter, known Pages, unseal func(top *Node, public, sealed []byte) error) error {
	malformed := fmt.Errorf("%w: malformed page of a tree", ErrCorrupt)
	var loaded []*Node // parents first
	seen := map[ID]bool{}
	for tops := []*Node{m.Root}; len(tops) > 0; {
		var missing []*Node
		for _, top := range tops {
			for _, n := range slices.Collect(top.Inline()) {
				loaded = append(loaded, n)
				for i, c := range n.Children {
					switch {
					case !c.Paged():
						continue
					case seen[c.Page.ID]: // it would make a cycle
						return malformed
					case known.Has(c):
						n.Children[i] = known[c.Page.ID]
					default:
						missing = append(missing, c)
					}
					seen[c.Page.ID] = true
				}
			}
		}
		for batch := range slices.Chunk(missing, pagesPerCall) {
			refs := make([]Ref, len(batch))
			for i, n := range batch {
				refs[i].ID = n.Page.ID
			}
			payloads, err := get(ctx, refs)
			if err != nil {
				return err
			}
			for i, n := range batch {
				r := codec.NewReader(payloads[i])
				*n = *readNode(r, m.Dims, 1)
				n.Page = Page{refs[i].ID, 1 + len(payloads[i])}
				sealed := r.Rest()
				if !r.OK() {
					return malformed
				}
				if unseal != nil {
					if err := unseal(n, payloads[i][:len(payloads[i])-len(sealed)], sealed); err != nil {
						return err
					}
				}
			}
		}
		tops = missing
	}
	for _, n := range slices.Backward(loaded) {
		n.Tally()
	}
	if m.Root.Height > MaxHeight {
		return malformed
	}
	return nil
}
