package deploy

import (
	"cmp"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

const quickKills = 6

var (
	kills = flag.Int("kills", quickKills, "how many times TestCrash kills a party")
	seed  = flag.Uint64("seed", 1, "seed of TestCrash and TestSoak")
)

// A worker changes tables that are its alone, so that after a crash they must
// all hold what was last acknowledged, or all hold what was in flight.
type worker struct {
	name   string
	tables []string
	rng    *rand.Rand
	// next edits rows, a copy of acked, and returns the statements that do the same.
	next func(w *worker, rows contents) func(session) error

	acked    contents
	inFlight contents // nil if no write can have been in doubt
	err      error
}

func (w *worker) work(s session, stop *atomic.Bool, commits *atomic.Int64) {
	for w.inFlight, w.err = nil, nil; !stop.Load(); commits.Add(1) {
		rows := maps.Clone(w.acked)
		if w.err = w.next(w, rows)(s); w.err != nil {
			// Any other answer from the proxy is a promise that nothing was written.
			if state := sqlState(w.err); state == "" || state == outcomeUnknown {
				w.inFlight = rows
			}
			return
		}
		w.acked = rows
	}
}

// outcomeUnknown is the SQLSTATE transaction_resolution_unknown.
const outcomeUnknown = "08007"

// settle checks the worker's tables, and says what became of its last write.
func (w *worker) settle(s session) (outcome string, err error) {
	if len(w.tables) > 0 && w.inFlight != nil && !maps.Equal(w.inFlight, w.acked) {
		got, err := s.query(`SELECT * FROM ` + w.tables[0])
		if err != nil {
			return "", err
		}
		if maps.Equal(got, w.inFlight) {
			w.acked, outcome = got, "cut off, and wholly there"
		}
	}
	for _, table := range w.tables {
		if err := s.holds(table, w.acked); err != nil {
			return "", fmt.Errorf("%s, which ended with %v: %w", w.name, fmt.Sprint(w.err), err)
		}
	}
	if w.err == nil {
		return "not cut off", nil
	}
	return cmp.Or(outcome, "cut off, and no row changed"), nil
}

func (s session) transaction(body func() error) error {
	if err := s.exec(`BEGIN`); err != nil {
		return err
	}
	if err := body(); err != nil {
		_ = s.exec(`ROLLBACK`) // the first error is the one to report
		return err
	}
	return s.exec(`COMMIT`)
}

// write makes the same change to each of the worker's tables, in one transaction.
func write(w *worker, rows contents) func(session) error {
	lo, v := w.rng.Int64N(2000), w.rng.Int64N(1000)
	hi, kind := lo+w.rng.Int64N(12), w.rng.IntN(3)
	var fresh []int64
	for k := lo; k <= hi; k++ {
		switch _, there := rows[k]; {
		case kind == 0 && !there:
			rows[k], fresh = v, append(fresh, k)
		case kind == 1 && there:
			rows[k] = v
		case kind == 2:
			delete(rows, k)
		}
	}
	const newNote = `'` + noteText + `' || k || '-' || $1::bigint`
	return func(s session) error {
		return s.transaction(func() (err error) {
			for _, table := range w.tables {
				switch {
				case err != nil:
				case kind == 0:
					err = s.exec(`INSERT INTO `+table+` SELECT k, $1::bigint, `+newNote+` FROM unnest($2::bigint[]) k`, v, fresh)
				case kind == 1:
					err = s.exec(`UPDATE `+table+` SET v = $1::bigint, note = `+newNote+` WHERE k BETWEEN $2 AND $3`, v, lo, hi)
				default:
					err = s.exec(`DELETE FROM `+table+` WHERE k BETWEEN $1 AND $2`, lo, hi)
				}
			}
			return err
		})
	}
}

// reload replaces a table's rows by a COPY.
func reload(w *worker, rows contents) func(session) error {
	clear(rows)
	maps.Copy(rows, series(500+w.rng.IntN(2500), w.rng.Int64N(1000)))
	return func(s session) error {
		return s.transaction(func() error {
			if err := s.exec(`TRUNCATE ` + w.tables[0]); err != nil {
				return err
			}
			return s.load(w.tables[0], rows)
		})
	}
}

// rebuild re-indexes a table under the writer's feet.
func rebuild(*worker, contents) func(session) error {
	return func(s session) error { return s.exec(`REINDEX TABLE a`) }
}

func TestCrash(t *testing.T) {
	t.Parallel()
	d := deploy(t, layout{fullKeys: *kills > quickKills, dspFlags: []string{"--retention", "3s"}})
	workers := []*worker{
		{name: "write", tables: []string{"a", "b"}, next: write, acked: series(1000, 0)},
		{name: "load", tables: []string{"bulk"}, next: reload, acked: contents{}},
		{name: "rebuild", next: rebuild},
	}
	s := d.proxy.connect(t)
	s.create(t, "fence", nil)
	for i, w := range workers {
		w.rng = rand.New(rand.NewPCG(*seed, uint64(i)))
		for _, table := range w.tables {
			s.create(t, table, w.acked)
		}
	}

	var (
		rng      = rand.New(rand.NewPCG(*seed, 99))
		commits  atomic.Int64
		outcomes = map[string]int{}
	)
	for round := range *kills {
		victim := d.nodes[round%len(d.nodes)]
		var (
			stop, killed atomic.Bool
			wg           sync.WaitGroup
		)
		for _, w := range workers {
			s := d.proxy.connect(t)
			wg.Go(func() {
				defer s.close()
				if w.work(s, &stop, &commits); w.err != nil && !killed.Load() {
					t.Errorf("%s failed with every party up: %v", w.name, w.err)
				}
			})
		}
		awaitMoment(rng, d.dsp.relay)
		killed.Store(true)
		victim.kill()
		stop.Store(true)
		wg.Wait()
		start(t, victim)

		s.close()
		s = d.proxy.connect(t)
		// A commit of a dead proxy may be on its way still. Once a later one is in, it cannot land.
		recovers(t, func() error { return s.insert("fence", int64(round), 0) })
		for _, w := range workers {
			recovers(t, func() error {
				outcome, err := w.settle(s)
				if err == nil {
					outcomes[fmt.Sprintf("%s killed, %s %s", victim.party, w.name, outcome)]++
				}
				return err
			})
		}
		run(t, "verify", "--dir", d.dir)
		if t.Failed() {
			t.Fatalf("in round %d of seed %d", round, *seed)
		}
	}
	report := tally(outcomes)
	t.Logf("%d kills, %d acknowledged commits\n%s", *kills, commits.Load(), report)
	if !strings.Contains(report, "cut off, and") {
		t.Error("no kill met any work")
	}
}

// awaitMoment returns at a random time or, as often, just after a random byte of
// the DSP's traffic: a commit takes little of the time, but many of the bytes.
func awaitMoment(rng *rand.Rand, dsp *relay) {
	longest := 600 * time.Millisecond
	if rng.IntN(2) == 0 {
		passed := make(chan bool)
		dsp.after(rng.IntN(1<<20), func() { close(passed) })
		select {
		case <-passed:
		case <-time.After(patience): // every worker has failed, and said so
		}
		longest = 10 * time.Millisecond
	}
	time.Sleep(time.Duration(rng.Int64N(int64(longest))))
}

func tally(counts map[string]int) string {
	var text strings.Builder
	for _, name := range slices.Sorted(maps.Keys(counts)) {
		fmt.Fprintf(&text, "%7d  %s\n", counts[name], name)
	}
	return text.String()
}
