package deploy

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/url"
	"slices"
	"sync"
	"testing"
	"time"
)

var soak = flag.Duration("soak", 3*time.Second, "how long TestSoak's clients work")

const (
	longSoak    = time.Minute // in less, the heap is still warming up
	soakClients = 32
	staticRows  = 2000
	accounts    = 200
	ownKeys     = 1000 // each client alone writes this many keys of the table "own"

	queryCanceled        = "57014"
	serializationFailure = "40001"
)

// A soakClient does one random thing after another, and checks every answer.
type soakClient struct {
	session
	dsn         *url.URL
	rng         *rand.Rand
	static, own contents
	firstKey    int64
	done        map[string]int
}

var soakActions = []struct {
	name   string
	weight int
	do     func(*soakClient) error
	excuse string // the one SQLSTATE that it may end with
}{
	{"range", 8, func(c *soakClient) error { return c.searchStatic(50) }, ""},
	{"limit", 1, (*soakClient).preview, ""},
	{"sum", 2, (*soakClient).sum, ""},
	{"transfer", 2, (*soakClient).transfer, serializationFailure},
	{"write and read back", 3, (*soakClient).writeOwn, ""},
	{"cancel", 2, (*soakClient).cancel, queryCanceled},
	{"drop", 2, (*soakClient).drop, ""},
}

func (c *soakClient) step() error {
	var lots []int
	for i, a := range soakActions {
		lots = append(lots, slices.Repeat([]int{i}, a.weight)...)
	}
	a := soakActions[lots[c.rng.IntN(len(lots))]]
	switch err := a.do(c); {
	case err == nil:
		c.done[a.name]++
	case a.excuse != "" && sqlState(err) == a.excuse:
		c.done[a.name+" ended by "+a.excuse]++
	default:
		return fmt.Errorf("%s: %w", a.name, err)
	}
	return nil
}

func (c *soakClient) searchStatic(width int64) error {
	lo := c.rng.Int64N(staticRows)
	return c.search("static", c.static, lo, lo+c.rng.Int64N(width))
}

func (c *soakClient) preview() error {
	got, err := c.query(`SELECT * FROM static WHERE k >= 100 LIMIT 5`)
	if err != nil {
		return err
	}
	right := 0
	for k, v := range got {
		if k >= 100 && c.static[k] == v {
			right++
		}
	}
	if right != 5 || len(got) != 5 {
		return errWrongRows(fmt.Sprint("a preview gave ", got))
	}
	return nil
}

// sum sees half a transfer, if there ever is one.
func (c *soakClient) sum() error {
	return c.expect(contents{accounts: 0},
		`SELECT count(*), sum(v)::bigint, '`+note(accounts, 0)+`' FROM accounts WHERE k >= 0`)
}

func (c *soakClient) move(amount int64) error {
	return c.exec(`UPDATE accounts SET v = v + $1 WHERE k = $2`, amount, c.rng.Int64N(accounts))
}

func (c *soakClient) transfer() error {
	amount := c.rng.Int64N(100)
	return c.transaction(func() error {
		if err := c.move(-amount); err != nil {
			return err
		}
		return c.move(amount)
	})
}

func (c *soakClient) writeOwn() (err error) {
	k := c.firstKey + c.rng.Int64N(16)
	if _, there := c.own[k]; there {
		delete(c.own, k)
		err = c.exec(`DELETE FROM own WHERE k = $1`, k)
	} else {
		c.own[k] = c.rng.Int64N(1000)
		err = c.insert("own", k, c.own[k])
	}
	if err != nil {
		return err
	}
	return c.search("own", c.own, c.firstKey, c.firstKey+ownKeys-1)
}

// during runs a wide search, and fault at some moment in or after it.
func (c *soakClient) during(fault func()) error {
	delay := time.Duration(c.rng.Int64N(int64(100 * time.Millisecond)))
	var wg sync.WaitGroup
	defer wg.Wait()
	wg.Go(func() {
		time.Sleep(delay)
		fault()
	})
	return c.searchStatic(staticRows)
}

func (c *soakClient) cancel() error {
	var cancelErr error
	err := c.during(func() { cancelErr = c.PgConn().CancelRequest(context.Background()) })
	// As with PostgreSQL, a late cancel may hit the next statement.
	if late := c.exec(`SELECT 1`); sqlState(late) != queryCanceled {
		return cmp.Or(cancelErr, late, err)
	}
	return err
}

// drop vanishes in mid-query, at times with half a transfer made.
func (c *soakClient) drop() (err error) {
	if c.rng.IntN(2) == 0 {
		if err := cmp.Or(c.exec(`BEGIN`), c.move(1)); err != nil {
			return err
		}
	}
	socket := c.PgConn().Conn()
	if err := c.during(func() { socket.Close() }); isWrong(err) || sqlState(err) != "" {
		return err
	}
	c.close()
	c.session, err = dial(c.dsn)
	return err
}

func TestSoak(t *testing.T) {
	d := deploy(t, layout{fullKeys: *soak >= longSoak})
	s, static, zeros := d.proxy.connect(t), series(staticRows, 0), series(accounts, 0)
	for k := range zeros {
		zeros[k] = 0
	}
	s.create(t, "static", static)
	s.create(t, "accounts", zeros)
	s.create(t, "own", nil)
	check(t, s.holds("static", static))
	idle := map[*node]float64{}
	for _, n := range d.nodes {
		idle[n] = n.metric(t, "go_goroutines")
	}

	ctx, stop := context.WithTimeout(t.Context(), *soak)
	var (
		wg      sync.WaitGroup
		clients []*soakClient
	)
	defer wg.Wait()
	defer stop()
	for i := range uint64(soakClients) {
		c := &soakClient{
			dsn: d.proxy.dsn(t), rng: rand.New(rand.NewPCG(*seed, i)),
			static: static, own: contents{}, firstKey: int64(i) * ownKeys, done: map[string]int{},
		}
		clients = append(clients, c)
		wg.Go(func() {
			var err error
			for c.session, err = dial(c.dsn); err == nil && ctx.Err() == nil; {
				err = c.step()
			}
			if err != nil {
				t.Errorf("client %d: %v", i, err)
				stop()
			}
			if c.Conn != nil {
				c.close()
			}
		})
	}
	// The collector's next goal follows the live heap, and not the garbage.
	heap := map[*node][]float64{}
	for ; ctx.Err() == nil; time.Sleep(min(*soak/20, time.Second)) {
		for _, n := range d.nodes {
			heap[n] = append(heap[n], n.metric(t, "go_memstats_next_gc_bytes")/(1<<20))
		}
	}
	wg.Wait()
	if t.Failed() {
		return
	}

	done, own := map[string]int{}, contents{}
	for _, c := range clients {
		maps.Copy(own, c.own)
		for name, n := range c.done {
			done[name] += n
		}
	}
	t.Logf("%d clients for %v\n%s", soakClients, *soak, tally(done))
	check(t, s.holds("own", own))
	check(t, (&soakClient{session: s}).sum())
	run(t, "verify", "--dir", d.dir)
	for _, n := range d.nodes {
		wantFlat(t, n, idle[n], heap[n])
	}
}

// wantFlat compares a node's goroutines at rest with those before the soak, and
// its heap in the last quarter with that in the second.
func wantFlat(t *testing.T, n *node, goroutinesBefore float64, heap []float64) {
	// Pools of connections grow to a bound under load.
	const pooled = 10
	var goroutines float64
	eventually(t, func() error {
		if goroutines = n.metric(t, "go_goroutines"); goroutines > goroutinesBefore+pooled {
			return fmt.Errorf("the %s has %.0f goroutines at rest, and had %.0f", n.party, goroutines, goroutinesBefore)
		}
		return nil
	})
	median := func(s []float64) float64 { return slices.Sorted(slices.Values(s))[len(s)/2] }
	quarter := max(len(heap)/4, 1)
	early, late := median(heap[quarter:2*quarter]), median(heap[len(heap)-quarter:])
	t.Logf("%s: goroutines at rest %.0f, then %.0f; heap goal %.0f MiB, then %.0f", n.party, goroutinesBefore, goroutines, early, late)
	if late > 500 || *soak >= longSoak && late > 1.25*early+16 {
		t.Errorf("the %s's heap grew", n.party)
	}
}
