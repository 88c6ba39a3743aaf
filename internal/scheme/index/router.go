package index

import "sort"

// Fanout is the most children of a head or intermediate predictor.
const Fanout = 4

// NoCut is a cut that no code reaches: the child behind it is a dummy.
const NoCut = MaxCode + 1

// A Router is a head or intermediate predictor, SMLP_p. Its hidden layer has a
// neuron for each cut, with weight 1 on Axis and 0 elsewhere, the cut for a bias,
// and a clipped ramp that on integers is a step. Their sum is the child's number.
//
// Levels take the axes in turn, so leaves lie in Z order over a grid whose cuts
// are the quantiles within each cell.
type Router struct {
	Axis int
	Cuts [Fanout - 1]Code
}

// Child returns the number of the child that p belongs to.
func (r Router) Child(p Point) int {
	child := 0
	for _, cut := range r.Cuts {
		if p[r.Axis] >= cut {
			child++
		}
	}
	return child
}

// A Partition is a router over either partitions or leaves' entries.
type Partition struct {
	Router
	Children []*Partition
	Leaves   [][]Entry
}

// A Share is what a router allots to a subtree. The zero Share suits a whole tree.
type Share struct {
	Leaves int // its part of the router's leaves
	Axis   int // the axis to try first
}

// Split partitions entries, which it reorders, into leaves of at most LeafSize.
// Only entries that are equal even in their tie-breaker make a leaf larger.
func Split(entries []Entry, p Params, s Share) *Partition {
	leaves := p.leavesOf(s, len(entries))
	perChild := reachOfChild(leaves)
	router, groups := p.route(entries, leaves, ceilDiv(leaves, perChild), s.Axis%p.Dims)
	node := &Partition{Router: router}
	if len(groups) == 1 || perChild == 1 && largest(groups) <= p.LeafSize {
		node.Leaves = groups
		return node
	}
	for _, g := range groups {
		node.Children = append(node.Children, Split(g, p, router.share(leaves, len(g), len(entries))))
	}
	return node
}

// An Outline is the top of a tree. One without children stands for a subtree that
// is still to be made.
type Outline struct {
	Router
	Children []*Outline
	Share    Share
}

// Sketch is Split for more points than fit in memory. From a sample of the total, it
// chooses routers until each subtree has no more than most of the sample.
func Sketch(sample []Entry, total, most int, p Params, s Share) *Outline {
	o := &Outline{Share: s}
	leaves := p.leavesOf(s, total)
	if len(sample) <= most || leaves <= Fanout {
		return o
	}
	router, groups := p.route(sample, leaves, ceilDiv(leaves, reachOfChild(leaves)), s.Axis%p.Dims)
	if len(groups) == 1 {
		return o
	}
	o.Router = router
	for _, g := range groups {
		o.Children = append(o.Children, Sketch(g, total*len(g)/len(sample), most, p, router.share(leaves, len(g), len(sample))))
	}
	return o
}

// Route returns the subtree to be made that p belongs to.
func (o *Outline) Route(p Point) *Outline {
	for o.Children != nil {
		o = o.Children[o.Child(p)]
	}
	return o
}

// share returns the Share of a child that has a part of the whole of r's points.
func (r Router) share(leaves, part, whole int) Share {
	return Share{Leaves: (leaves*part + whole/2) / whole, Axis: r.Axis + 1}
}

// leavesOf returns the leaves of a subtree of n points. Ties and rounding move a few
// points across a cut; it keeps its share if that still holds it, and so adds no level.
func (p Params) leavesOf(s Share, n int) int {
	if s.Leaves > 0 && n*20 <= s.Leaves*p.LeafSize*19 {
		return min(p.leavesFor(n), s.Leaves)
	}
	return p.leavesFor(n)
}

// Depth returns the levels of routers that Split needs for n distinct points.
func (p Params) Depth(n int) int { return depthFor(p.leavesFor(n)) }

// leavesFor leaves a tenth of each leaf to later inserts.
func (p Params) leavesFor(n int) int { return max(1, ceilDiv(n*10, p.LeafSize*9)) }

func depthFor(leaves int) int {
	depth := 1
	for reach := Fanout; reach < leaves; reach *= Fanout {
		depth++
	}
	return depth
}

// reachOfChild returns the most leaves below each child of a router over so many.
func reachOfChild(leaves int) int {
	reach := 1
	for range depthFor(leaves) - 1 {
		reach *= Fanout
	}
	return reach
}

// route cuts entries on the first axis, from the given one, that divides them
// well; failing that on the best; and if all are constant, on the tie-breaker.
func (p Params) route(entries []Entry, leaves, children, first int) (Router, [][]Entry) {
	best, bestSize := p.Dims, len(entries)
	for i := range p.Dims {
		axis := (first + i) % p.Dims
		router, groups := cut(entries, leaves, children, axis)
		size := largest(groups)
		if children == 1 || size*10 <= len(entries)*9 {
			return router, groups
		}
		if size < bestSize {
			best, bestSize = axis, size
		}
	}
	return cut(entries, leaves, children, best)
}

// cut sorts entries on an axis, and divides them at the changes of code nearest
// to the quantiles that give each child a whole number of leaves.
func cut(entries []Entry, leaves, children, axis int) (Router, [][]Entry) {
	sortOn(entries, axis)
	router := Router{Axis: axis, Cuts: [...]Code{NoCut, NoCut, NoCut}}
	var groups [][]Entry
	n, start := len(entries), 0
	for i := 1; i < children; i++ {
		want := n * (leaves * i / children) / leaves
		code := entries[want].Point[axis]
		below := sort.Search(n, func(j int) bool { return entries[j].Point[axis] >= code })
		at := sort.Search(n, func(j int) bool { return entries[j].Point[axis] > code })
		if below > start && (at == n || want-below <= at-want) {
			at = below
		}
		if at <= start || at == n {
			continue
		}
		router.Cuts[len(groups)] = entries[at].Point[axis]
		groups = append(groups, entries[start:at:at])
		start = at
	}
	return router, append(groups, entries[start:n:n])
}

func largest(groups [][]Entry) int {
	n := 0
	for _, g := range groups {
		n = max(n, len(g))
	}
	return n
}

func ceilDiv(a, b int) int { return (a + b - 1) / b }
