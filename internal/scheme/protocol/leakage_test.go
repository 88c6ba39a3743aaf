package protocol_test

// These tests record all that crosses between the clouds, and hold it against the
// leakage table. The statistical ones fail by chance less than once in 10^8 runs.

import (
	"bytes"
	"fmt"
	"math"
	"math/big"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"

	"github.com/pgslrq/pgslrq/internal/crypto/mpc"
	"github.com/pgslrq/pgslrq/internal/crypto/paillier"
	"github.com/pgslrq/pgslrq/internal/scheme/index"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/protocol"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
	"github.com/pgslrq/pgslrq/internal/testkit/tabletest"
)

var links = sync.OnceValues(func() (dsp, dap *mpc.Link) {
	a, b := mpc.Pipe()
	var wg sync.WaitGroup
	wg.Go(func() { dap, _ = mpc.LinkDAP(b) })
	dsp, _ = mpc.LinkDSP(a)
	wg.Wait()
	return dsp, dap
})

// A transcript is one query as the clouds saw it.
type transcript struct {
	toDAP, toDSP [][]byte
	decrypted    [][]paillier.Ciphertext // by call
	plaintexts   [][]paillier.Plaintext
	dsp          []*protocol.DSPResult
	dap          []*protocol.DAPResult
	places       [][]int // of the cells fetched
	rows         int
	roundTrips   int
}

type tap struct {
	mpc.Conn
	sent *[][]byte
}

func (c tap) Send(msg []byte) error {
	*c.sent = append(*c.sent, bytes.Clone(msg))
	return c.Conn.Send(msg)
}

func (tr *transcript) Decrypt(cs []paillier.Ciphertext) ([]paillier.Plaintext, error) {
	_, sk := tabletest.Keys()
	ms, err := sk.Decrypt(cs)
	tr.decrypted, tr.plaintexts = append(tr.decrypted, cs), append(tr.plaintexts, ms)
	return ms, err
}

type fixture struct {
	*table.Version
	store tabletest.Store
}

func newFixture(t *testing.T, p index.Params, n int, point func(i int) []int) fixture {
	rows := make([]table.Row, n)
	for i := range rows {
		rows[i] = tabletest.Row(point(i)...)
	}
	store, v := tabletest.Build(t, p, rows)
	return fixture{v, store}
}

// trapdoor takes each axis's low and high bound in turn.
func (f fixture) trapdoor(bounds ...int) []byte {
	box := index.Everything(f.Dims)
	for a := range len(bounds) / 2 {
		box.Lo[a], box.Hi[a] = f.Code(a, tabletest.Key(bounds[2*a])), f.Code(a, tabletest.Key(bounds[2*a+1]))
	}
	return f.Trapdoor([]index.Box{box})
}

func (f fixture) index(t testing.TB) *protocol.Index {
	payloads, _ := f.store.Get(t.Context(), []layout.Ref{{ID: f.ID}})
	m, _, err := layout.ParseManifest(payloads[0])
	if err != nil {
		t.Fatal(err)
	}
	return &protocol.Index{Shape: f.Shape, Root: m.Root, Dummy: m.Dummy, Get: f.store.Get}
}

func (f fixture) record(t *testing.T, trapdoor []byte) *transcript {
	t.Helper()
	tr := &transcript{}
	dspLink, dapLink := links()
	a, b := mpc.Pipe()
	n0, n1 := mpc.RandomBlock(), mpc.RandomBlock()
	done := make(chan error)
	go func() {
		defer b.Close()
		done <- f.Assist(dapLink.NewParty(tap{b, &tr.toDSP}, n0, n1), tr, f.Root.Height, 1, func(r *protocol.DAPResult) error {
			tr.dap = append(tr.dap, r)
			return nil
		})
	}()
	err := f.index(t).Query(t.Context(), dspLink.NewParty(tap{&turns{Conn: a, trips: &tr.roundTrips}, &tr.toDAP}, n0, n1), trapdoor, 1, func(r *protocol.DSPResult, _ protocol.Times) error {
		tr.dsp = append(tr.dsp, r)
		return nil
	})
	a.Close()
	if dapErr := <-done; err != nil || dapErr != nil {
		t.Fatal(err, dapErr)
	}

	reader := f.NewReader()
	for i := range tr.dsp {
		req, err := f.Join(tr.dsp[i], tr.dap[i])
		if err != nil {
			t.Fatal(err)
		}
		tr.places = append(tr.places, req.Places)
		cells, err := f.Cells(tr.dap[i], req.Places)
		if err == nil {
			err = req.Open(cells, func(at protocol.Slot, cell []byte) error {
				rows, err := reader.Cell(nil, at.Bucket, at.Cell, cell)
				tr.rows += len(rows)
				return err
			})
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	return tr
}

func grid(i int) []int { return []int{i % 20, i / 20} }

func TestNothingStoredOrSentCrossesAgain(t *testing.T) {
	f := newFixture(t, index.Params{Dims: 2, BucketSize: 8, LeafSize: 32}, 400, grid)
	trapdoor := f.trapdoor(3, 12, 3, 12)

	// Adding a mask alone changes all of a ciphertext's bytes, but not its residue
	// modulo N, by which the DAP could still know it.
	size, key := f.Key.CiphertextSize(), f.Key.Marshal()
	n := new(big.Int).SetBytes(key[len(key)-size:][:size/2])
	square := new(big.Int).Exp(new(big.Int).SetBytes(trapdoor[:size]), big.NewInt(2), new(big.Int).Mul(n, n))
	sum, err := f.Key.Add([]paillier.Ciphertext{trapdoor[:size]}, []paillier.Ciphertext{trapdoor[:size]})
	if err != nil || new(big.Int).SetBytes(sum[0]).Cmp(square) != 0 {
		t.Fatalf("the key or a ciphertext is not laid out as this test reads it: %v", err)
	}
	residue := func(c []byte) string { x := new(big.Int).SetBytes(c); return x.Mod(x, n).String() }

	seen := map[string]bool{}
	for c := range slices.Chunk(trapdoor, size) {
		seen[residue(c)] = true
	}
	for _, data := range f.store {
		for i := range len(data) - 15 {
			seen[string(data[i:i+16])] = true
		}
		for c := range slices.Chunk(data[1:], size) {
			seen[residue(c)] = true
		}
	}
	fresh := func(what, s string) {
		if seen[s] {
			t.Fatalf("%s crossed that is stored, or had crossed before", what)
		}
		seen[s] = true
	}
	for range 3 {
		tr := f.record(t, trapdoor)
		if tr.rows != 100 {
			t.Fatalf("got %d rows", tr.rows)
		}
		for _, msg := range slices.Concat(tr.toDAP, tr.toDSP) {
			for i := 0; i+16 <= len(msg); i += 16 {
				fresh("a block", string(msg[i:i+16]))
			}
		}
		for _, c := range slices.Concat(tr.decrypted...) {
			fresh("a ciphertext", residue(c))
		}
	}
}

// uniform fails unless counts pass a chi-squared test, at about 10^-9.
func uniform(t *testing.T, what string, counts []int) {
	t.Helper()
	total := 0.0
	for _, c := range counts {
		total += float64(c)
	}
	mean, chi, k := total/float64(len(counts)), 0.0, float64(len(counts)-1)
	for _, c := range counts {
		chi += (float64(c) - mean) * (float64(c) - mean) / mean
	}
	const x = 21 // Laurent and Massart: the tail beyond this limit is below e^-x
	if limit := k + 2*math.Sqrt(k*x) + 2*x; mean < 10 || chi > limit {
		t.Errorf("%s: not uniform (χ² = %.0f, limit %.0f): %v", what, chi, limit, counts)
	}
}

// With all points equal, any two values under a shared or missing mask would differ
// by a constant.
func TestWhatTheDAPDecryptsIsMaskedAfresh(t *testing.T) {
	f := newFixture(t, index.Params{Dims: 2, BucketSize: 18, LeafSize: 36}, 200, func(int) []int { return []int{5, 5} })
	trapdoor := f.trapdoor(5, 5, 5, 5)
	var runs []*transcript
	for range 24 {
		runs = append(runs, f.record(t, trapdoor))
	}
	height := f.Root.Height
	for _, step := range []struct {
		name  string
		call  int
		exact bool
	}{{"hidden layer", 0, false}, {"corners and leaf predictors", height, true}, {"MBRs", height + 1, false}, {"points", height + 2, false}} {
		counts := map[string][]int{}
		note := func(kind string, v mpc.Share) {
			for _, shift := range []int{1, 22} {
				key := fmt.Sprintf("%s, %s, from bit %d", step.name, kind, shift)
				if counts[key] == nil {
					counts[key] = make([]int, 8)
				}
				counts[key][v>>shift&7]++
			}
		}
		for r, tr := range runs {
			for i, m := range tr.plaintexts[step.call] {
				slots := f.Slots(m, step.exact)
				for j, v := range slots {
					note("values", v)
					if j > 0 {
						note("less the slot before", v-slots[j-1])
					}
					if i > 0 {
						note("less the ciphertext before", v-f.Slots(tr.plaintexts[step.call][i-1], step.exact)[j])
					}
					if r > 0 {
						note("less the query before", v-f.Slots(runs[r-1].plaintexts[step.call][i], step.exact)[j])
					}
				}
			}
		}
		for key, c := range counts {
			uniform(t, key, c)
		}
	}
}

func TestPlacesAreUniformOverRepeats(t *testing.T) {
	f := newFixture(t, index.Params{Dims: 2, BucketSize: 16, LeafSize: 128}, 400, grid)
	trapdoor := f.trapdoor(0, 19, 7, 7)
	first := f.record(t, trapdoor)
	n := len(first.dsp[0].Buckets)
	if hits := first.dap[0].Hits; len(first.dsp) != 1 || first.rows != 20 || 2*hits > n {
		t.Fatalf("%d of %d buckets were hit, for %d rows", hits, n, first.rows)
	}
	picks, cells, labels := make([]int, n), make([]int, n), make([]int, index.Fanout)
	inPicked, fetched := 0, 0
	for range 150 {
		tr := f.record(t, trapdoor)
		for _, place := range tr.dap[0].Picks {
			picks[place]++
		}
		for _, place := range tr.places[0] {
			cells[place/f.BucketSize]++
			if fetched++; slices.Contains(tr.dap[0].Picks, place/f.BucketSize) {
				inPicked++
			}
		}
		model := tr.decrypted[f.Root.Height][1] // after the corners
		for _, msg := range tr.toDAP {
			if at := bytes.Index(msg, model); at >= 0 {
				labels[at/f.ModelSize()]++
			}
		}
	}
	uniform(t, "picked buckets", picks)
	uniform(t, "fetched cells", cells)
	uniform(t, "the fuzzy label", labels)
	// The two orders are independent: a cell's place says nothing of its bucket's.
	if got, want := float64(inPicked)/float64(fetched), float64(len(first.dap[0].Picks))/float64(n); math.Abs(got-want) > 0.06 {
		t.Errorf("%.2f of the fetched cells lie at picked places, and chance gives %.2f", got, want)
	}
}

func TestTheSameLeakageGivesTheSameShape(t *testing.T) {
	// Ties in one corner make some paths longer than others, and some nodes narrower.
	f := newFixture(t, index.Params{Dims: 2, BucketSize: 8, LeafSize: 32}, 800, func(i int) []int { return grid(max(i-400, 0)) })
	depths := map[int]bool{}
	for _, c := range f.Root.Children {
		depths[c.Height] = true
	}
	if len(depths) < 2 {
		t.Fatal("the tree is balanced, so this test would show little")
	}

	type leakage struct{ buckets, picks int }
	shapes, rowCounts := map[leakage]string{}, map[leakage]map[int]bool{}
	rng := rand.New(rand.NewPCG(1, 2))
	for q := range 60 {
		x, y := rng.IntN(20)*min(q, 1), rng.IntN(20)*min(q, 1)
		tr := f.record(t, f.trapdoor(x, x+rng.IntN(3), y, y+rng.IntN(3)))
		l := leakage{len(tr.dsp[0].Buckets), len(tr.dap[0].Picks)}
		for _, c := range [][3]int{{l.picks, 4, l.buckets}, {len(tr.places[0]), 32, l.buckets * f.BucketSize}} {
			if count, least, all := c[0], c[1], c[2]; count != all && (count < least || count&(count-1) != 0) {
				t.Fatalf("a count of %d, out of %d, is not padded", count, all)
			}
		}
		if r := tr.dsp[0].Range; r.From%index.Block != 0 || r.To%index.Block != 0 {
			t.Fatalf("the range %v is not rounded", r)
		}

		var sizes []int
		for _, msg := range slices.Concat(tr.toDAP, tr.toDSP) {
			sizes = append(sizes, len(msg))
		}
		for _, cs := range tr.decrypted {
			sizes = append(sizes, len(cs))
		}
		if shapes[l] == "" {
			shapes[l], rowCounts[l] = fmt.Sprint(sizes), map[int]bool{}
		}
		if rowCounts[l][tr.rows] = true; shapes[l] != fmt.Sprint(sizes) {
			t.Fatalf("two queries that leak %+v differ:\n%v\n%v", l, shapes[l], sizes)
		}
	}
	varied := 0
	for _, counts := range rowCounts {
		varied += len(counts) - 1
	}
	if varied < 5 {
		t.Fatal("too few queries with one leakage had different results")
	}
}

func TestThePaddedCountNeverFalls(t *testing.T) {
	f := newFixture(t, index.Params{Dims: 2, BucketSize: 2, LeafSize: 64}, 3000, func(i int) []int { return []int{i % 60, i / 60} })
	tr := f.record(t, f.trapdoor(0, 59, 20, 20))
	var counts []int
	for _, r := range tr.dap {
		counts = append(counts, len(r.Picks))
	}
	if len(counts) < 4 || !slices.IsSorted(counts) || tr.rows != 60 {
		t.Errorf("%d rows, with picks %v", tr.rows, counts)
	}
}

// turns counts a side's round trips: the times that it listens after it has spoken.
type turns struct {
	mpc.Conn
	spoke bool
	trips *int
}

func (c *turns) Send(msg []byte) error {
	c.spoke = true
	return c.Conn.Send(msg)
}

func (c *turns) Recv() ([]byte, error) {
	if c.spoke {
		*c.trips++
	}
	c.spoke = false
	return c.Conn.Recv()
}

func TestASmallQueryTakesSixRoundTripsMoreThanTheTreeHasLevels(t *testing.T) {
	f := newFixture(t, index.Params{Dims: 2, BucketSize: 8, LeafSize: 128}, 400, grid)
	if tr := f.record(t, f.trapdoor(0, 19, 7, 7)); len(tr.dsp) != 1 || tr.roundTrips != f.Root.Height+6 {
		t.Errorf("%d round trips for %d levels and %d batches", tr.roundTrips, f.Root.Height, len(tr.dsp))
	}
}

// FuzzAssist feeds the DAP a DSP's messages with one of them replaced.
func FuzzAssist(f *testing.F) {
	f.Add(uint8(0), []byte{})
	f.Add(uint8(14), []byte{0, 0, 0, 9})
	f.Add(uint8(14), []byte{255, 255, 255, 255})
	var fx fixture
	var tr *transcript
	f.Fuzz(func(t *testing.T, at uint8, msg []byte) {
		if tr == nil {
			fx = newFixture(t, index.Params{Dims: 2, BucketSize: 4, LeafSize: 16}, 20, grid)
			tr = fx.record(t, fx.trapdoor(0, 9))
		}
		a, b := mpc.Pipe()
		replaced := int(at) % len(tr.toDAP)
		for i, sent := range tr.toDAP {
			if i == replaced {
				sent = msg
			}
			_ = a.Send(sent)
		}
		a.Close()
		_, link := links()
		_, sk := tabletest.Keys()
		err := fx.Assist(link.NewParty(b, mpc.RandomBlock(), mpc.RandomBlock()), sk, fx.Root.Height, 1, func(*protocol.DAPResult) error { return nil })
		if err == nil && len(msg) != len(tr.toDAP[replaced]) {
			t.Error("a message of the wrong size was taken")
		}
	})
}
