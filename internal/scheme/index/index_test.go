package index

import (
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

func FuzzRankMapIsMonotone(f *testing.F) {
	f.Add("b,d,d,f", "a", "c")
	f.Add("order-00017,order-00912", "order-1", "p")
	f.Add("a,a\x00\x00", "a\x00", "a\x00\x00\x00")
	f.Add("", "", "\xff\xff\xff\xff\xff\xff\xff\xff\xff")
	f.Fuzz(func(t *testing.T, values, a, b string) {
		all := strings.Split(values, ",")
		m := NewRankMap(all, 16)
		all = append(all, a, b, a+b, "")
		slices.Sort(all)
		last := Null + 1
		for _, v := range all {
			code := m.Code(v)
			if quick := m.Coder().Code(v); quick != code {
				t.Fatalf("%q has code %d, and the Coder gives %d", v, code, quick)
			}
			if code < last || code > MaxCode {
				t.Fatalf("%q has code %d, after %d", v, code, last)
			}
			last = code
		}
	})
}

func TestRankMapHasRoomAtBothEnds(t *testing.T) {
	key := func(n int64) string { return string(binary.BigEndian.AppendUint64(nil, uint64(1<<50+n))) }
	var values []string
	for i := range int64(1000) {
		values = append(values, key(i*1000))
	}
	m := NewRankMap(values, 64)
	// A hundred times the first span, on either side, still tells values apart.
	for n := int64(-1e8); n < 1e8; n += 20000 {
		if m.Code(key(n)) >= m.Code(key(n+20000)) {
			t.Fatalf("%d and its neighbour share a code", n)
		}
	}
}

func randomEntries(rng *rand.Rand, n, d, spread int) []Entry {
	entries := make([]Entry, n)
	for i := range entries {
		entries[i].Ref = uint32(i)
		for a := range d {
			entries[i].Point[a] = Null + Code(rng.IntN(1+rng.IntN(spread)))
		}
		entries[i].Point[d] = Code(rng.IntN(int(MaxCode)))
	}
	return entries
}

func (p *Partition) leaves() [][]Entry {
	leaves := p.Leaves
	for _, c := range p.Children {
		leaves = append(leaves, c.leaves()...)
	}
	return leaves
}

// leafOf returns a point's leaf, numbered in order.
func (p *Partition) leafOf(at Point) int {
	child := p.Child(at)
	if p.Leaves != nil {
		return child
	}
	n := p.Children[child].leafOf(at)
	for _, c := range p.Children[:child] {
		n += len(c.leaves())
	}
	return n
}

func TestSplitPlacesPointsByItsRoutersAndIsMonotone(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for d := 1; d <= MaxDims; d++ {
		for _, spread := range []int{1, 3, 1000, int(MaxCode)} {
			p := Params{Dims: d, BucketSize: 4, LeafSize: 8 + rng.IntN(30)}
			entries := randomEntries(rng, rng.IntN(1500), d, spread)
			tree, total := Split(entries, p, Share{}), 0
			for i, leaf := range tree.leaves() {
				if total += len(leaf); len(leaf) > p.LeafSize {
					t.Fatalf("a leaf has %d points, of %d allowed", len(leaf), p.LeafSize)
				}
				for _, e := range leaf {
					box := Box{e.Point, e.Point}.Union(MBR(randomEntries(rng, 1, d, spread)))
					if lo, at, hi := tree.leafOf(box.Lo), tree.leafOf(e.Point), tree.leafOf(box.Hi); at != i || lo > at || at > hi {
						t.Fatalf("a point of leaf %d goes to %d, and its box to %d..%d", i, at, lo, hi)
					}
				}
			}
			if total != len(entries) {
				t.Fatalf("%d of %d points were placed", total, len(entries))
			}
		}
	}
}

func checkLeaf(t *testing.T, l *Leaf, p Params, points int) {
	t.Helper()
	if l.Len() != points || !l.Model.Monotone() {
		t.Fatalf("%d points of %d, monotone: %v", l.Len(), points, l.Model.Monotone())
	}
	all := Everything(p.Dims)
	for i, bucket := range l.Buckets {
		if len(bucket) == 0 || len(bucket) > p.BucketSize {
			t.Fatalf("a bucket has %d points", len(bucket))
		}
		for _, e := range bucket {
			if max(l.Model.Low(all.Lo, l.Padded()), l.Model.Low(e.Point, l.Padded())) > i || min(l.Model.Upp(all.Hi, l.Padded()), l.Model.Upp(e.Point, l.Padded())) < i {
				t.Fatalf("bucket %d lies outside its point's β range", i)
			}
		}
	}
}

func TestTheErrorBoundFollowsInsertsAndDeletes(t *testing.T) {
	rng := rand.New(rand.NewPCG(2, 2))
	for d := 1; d <= MaxDims; d++ {
		for _, spread := range []int{1, 2, 1000, int(MaxCode)} {
			p := Params{Dims: d, BucketSize: 2 + rng.IntN(10)}
			points := rng.IntN(100)
			l := NewLeaf(randomEntries(rng, points, d, spread), p)
			for range 40 {
				checkLeaf(t, l, p, points)
				added := randomEntries(rng, rng.IntN(5), d, 1+rng.IntN(spread))
				l.Insert(added, p)
				points += len(added)
				checkLeaf(t, l, p, points)
				l.Delete(func(Entry) bool {
					gone := rng.IntN(30) == 0
					if gone {
						points--
					}
					return gone
				}, p)
			}
		}
	}
}

func TestAnInsertTakesADummysPlace(t *testing.T) {
	p := Params{Dims: 2, BucketSize: 38}
	entries := randomEntries(rand.New(rand.NewPCG(3, 3)), 274, 2, 1e6)
	l := NewLeaf(entries[1:], p)
	before := *l
	l.Insert(entries[:1], p)
	before.Model.Err = l.Model.Err
	if l.Model != before.Model || len(l.Buckets) != len(before.Buckets) {
		t.Error("the leaf was laid out anew")
	}
}

func TestTrainingLearnsTheOrder(t *testing.T) {
	rng := rand.New(rand.NewPCG(4, 4))
	for d, worst := range map[int]int64{1: 3, 2: 12} {
		l := NewLeaf(randomEntries(rng, 1000, d, 1e6), Params{Dims: d, BucketSize: 32})
		if l.Model.Err > worst {
			t.Errorf("%d columns: the error is %d of %d buckets", d, l.Model.Err, len(l.Buckets))
		}
	}
}

func TestMergeCoversEveryBox(t *testing.T) {
	rng := rand.New(rand.NewPCG(5, 5))
	for _, n := range []int{1, 2, 17, 500} {
		var boxes []Box
		for range n {
			at := randomEntries(rng, 1, 3, int(MaxCode))
			boxes = append(boxes, MBR(at))
		}
		merged := Merge(boxes, 3, 16, 0)
		for _, b := range boxes {
			if len(merged) > 16 || !slices.ContainsFunc(merged, func(m Box) bool { return m.Union(b) == m }) {
				t.Fatalf("%d boxes became %d that do not cover them", n, len(merged))
			}
		}
	}
}

func TestACoderAgreesWithItsMap(t *testing.T) {
	rng := rand.New(rand.NewPCG(4, 4))
	for range 300 {
		prefix, values := strings.Repeat("p", rng.IntN(70)), make([]string, 1+rng.IntN(200))
		draw := func() string {
			tail := make([]byte, rng.IntN(12))
			for i := range tail {
				tail[i] = []byte{0, 1, 255}[rng.IntN(3)]
			}
			return prefix + string(tail)
		}
		for i := range values {
			values[i] = draw()
		}
		m := NewRankMap(values, 1+rng.IntN(64))
		for _, v := range append(values, draw(), draw(), "", "q", prefix[:len(prefix)/2]) {
			if got, want := m.Coder().Code(v), m.Code(v); got != want {
				t.Fatalf("%q has code %d, not %d", v, got, want)
			}
		}
	}
}

func TestSortOn(t *testing.T) {
	rng := rand.New(rand.NewPCG(5, 5))
	for _, n := range []int{0, 1, 20, 300, 5000} {
		for _, span := range []int{1, 200, 70_000, int(MaxCode) - 9} {
			entries := make([]Entry, n)
			for i := range entries {
				entries[i] = Entry{Point{1: Code(9 + rng.IntN(span))}, uint32(i)}
			}
			want := slices.Clone(entries)
			slices.SortStableFunc(want, func(a, b Entry) int { return int(a.Point[1]) - int(b.Point[1]) })
			if sortOn(entries, 1); !slices.Equal(entries, want) {
				t.Errorf("%d entries over %d codes are not in order", n, span)
			}
		}
	}
}
