package deploy

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/pgslrq/pgslrq/internal/host/backup"
)

const quickKills = 12

var (
	kills = flag.Int("kills", quickKills, "how many kills the crash tests make in all")
	seed  = flag.Uint64("seed", 1, "seed of the crash tests and TestSoak")
)

// share returns a test's part of the kills, given in hundredths.
func share(percent int) int { return max(2, (*kills*percent+99)/100) }

// A worker changes tables that are its alone, so that after a crash they must
// all hold what was last acknowledged, or all hold what was in flight.
type worker struct {
	name   string
	tables []string
	rng    *rand.Rand
	// next edits rows, a copy of acked, and returns the statements that do the same.
	next func(w *worker, rows contents) func(session) error
	// look, if not nil, finds what a worker without tables has come to.
	look func(session) (contents, error)

	acked    contents
	inFlight contents // nil if no write can have been in doubt
	err      error
}

func (w *worker) work(s session, stop *atomic.Bool, commits *atomic.Int64) {
	for w.inFlight, w.err = nil, nil; !stop.Load(); commits.Add(1) {
		rows := maps.Clone(w.acked)
		if w.err = w.next(w, rows)(s); w.err != nil {
			// Any other error in a session that goes on is a promise that nothing was written.
			if state := sqlState(w.err); s.IsClosed() || state == "" || state == outcomeUnknown || state == completionUnknown {
				w.inFlight = rows
			}
			return
		}
		w.acked = rows
	}
}

// The SQLSTATEs transaction_resolution_unknown and statement_completion_unknown.
const outcomeUnknown, completionUnknown = "08007", "40003"

// settle checks the worker's tables, and says what became of its last write.
func (w *worker) settle(s session) (outcome string, err error) {
	if w.look != nil {
		switch got, err := w.look(s); {
		case err != nil:
			return "", err
		case maps.Equal(got, w.acked):
		case w.inFlight != nil && maps.Equal(got, w.inFlight):
			w.acked, outcome = got, "cut off, and wholly there"
		default:
			return "", errWrongRows(fmt.Sprintf("%s, which ended with %v, is at %v and not at %v", w.name, w.err, got, w.acked))
		}
	}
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
	return cmp.Or(outcome, "cut off, and nothing changed"), nil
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

var shapedRows = series(400, 3)

// reshape takes a table round three shapes: bare, with a column more, and with an
// index on that. Its model is the shape's number.
func reshape(_ *worker, model contents) func(session) error {
	model[0] = (model[0] + 1) % 3
	switch model[0] {
	case 1:
		return func(s session) error { return s.exec(`ALTER TABLE shaped ADD COLUMN extra bigint DEFAULT 7`) }
	case 2:
		return func(s session) error { return s.exec(`CREATE INDEX shaped_extra ON shaped (extra, k)`) }
	}
	return func(s session) error {
		return s.transaction(func() error {
			for _, sql := range []string{`DROP TABLE IF EXISTS shaped`, createSQL("shaped")} {
				if err := s.exec(sql); err != nil {
					return err
				}
			}
			return s.load("shaped", shapedRows)
		})
	}
}

func shapeOf(s session) (contents, error) {
	if err := s.expect(shapedRows, `SELECT k, v, note FROM shaped`); err != nil {
		return nil, err
	}
	var shape int64
	err := s.QueryRow(context.Background(), `SELECT (SELECT count(*) FROM pg_attribute WHERE attrelid = 'shaped'::regclass AND attname = 'extra')
		+ (SELECT count(*) FROM pg_indexes WHERE indexname = 'shaped_extra')`).Scan(&shape)
	if err == nil && shape > 0 {
		err = s.expect(shapedRows.between(0, 99), `SELECT k, v, note FROM shaped WHERE extra = 7 AND k <= 99`)
	}
	return contents{0: shape}, err
}

// A backer makes backups, and sees that each is whole or absent.
type backer struct {
	dir, to string
	takes   time.Duration // the last one that was not disturbed
	process *process
}

func (b *backer) begin(t *testing.T) { b.process = spawn(t, "backup", "--dir", b.dir, b.to) }

func (b *backer) settle(t *testing.T) (outcome string) {
	<-b.process.exited
	_, err := backup.Check(b.to)
	if _, statErr := os.Stat(b.to); err != nil && (statErr == nil || b.process.cmd.ProcessState.Success()) {
		t.Fatalf("%v, after:\n%s", err, b.process.log())
	}
	check(t, os.RemoveAll(b.to))
	switch {
	case b.process.cmd.ProcessState.Success():
		return "not cut off"
	case err == nil:
		return "cut off, and wholly there"
	}
	return "cut off, and nothing changed"
}

// undisturbed also shows that what a killed backup left is in no one's way.
func (b *backer) undisturbed(t *testing.T) {
	began := time.Now()
	b.begin(t)
	b.process.wantCleanExit(t)
	b.takes = time.Since(began)
	b.settle(t)
	if left, _ := filepath.Glob(b.to + "*"); left != nil {
		t.Errorf("left over: %s", left)
	}
}

func TestCrash(t *testing.T) {
	t.Parallel()
	d := prepare(t, layout{dspFlags: []string{"--retention", "3s"}})
	d.proxy.env = onFifteen(t)
	start(t, d.nodes...)
	workers := []*worker{
		{name: "write", tables: []string{"a", "b"}, next: write, acked: series(1000, 0)},
		{name: "load", tables: []string{"bulk"}, next: reload, acked: contents{}},
		{name: "rebuild", next: rebuild},
		{name: "alter", next: reshape, look: shapeOf, acked: contents{0: 0}},
	}
	s := d.proxy.connect(t)
	s.create(t, "fence", nil)
	s.create(t, "shaped", shapedRows)
	for i, w := range workers {
		w.rng = rand.New(rand.NewPCG(*seed, uint64(i)))
		for _, table := range w.tables {
			s.create(t, table, w.acked)
		}
	}

	var (
		rng      = rand.New(rand.NewPCG(*seed, 99))
		backups  = &backer{dir: d.proxy.dir, to: filepath.Join(t.TempDir(), "backup")}
		commits  atomic.Int64
		outcomes = map[string]int{}
	)
	// With no victim, the signal goes to a worker's backend. With neither, the backup is killed.
	schedule := []struct {
		victim *node
		signal syscall.Signal
		backUp bool
	}{
		{victim: d.dsp}, {victim: d.proxy}, {signal: syscall.SIGKILL}, {backUp: true}, {victim: d.dap}, {signal: syscall.SIGTERM},
		{victim: d.dsp}, {victim: d.proxy, backUp: true}, {signal: syscall.SIGKILL}, {victim: d.proxy}, {victim: d.dsp, backUp: true},
	}
	rounds := share(65)
	for round := range rounds {
		if round%100 == 0 {
			backups.undisturbed(t)
		}
		var (
			turn         = schedule[round%len(schedule)]
			stop, killed atomic.Bool
			wg           sync.WaitGroup
			busy         = workers
			backends     []int
		)
		if turn.backUp { // or it would seldom get past its start
			busy = workers[:1]
		}
		for _, w := range busy {
			s := d.proxy.connect(t)
			backends = append(backends, int(s.PgConn().PID()))
			wg.Go(func() {
				defer s.close()
				if w.work(s, &stop, &commits); w.err != nil && (!killed.Load() || turn.victim == nil && turn.signal == 0) {
					t.Errorf("%s failed with every party up: %v", w.name, w.err)
				}
			})
		}
		if turn.backUp {
			backups.begin(t)
			time.Sleep(time.Duration(rng.Int64N(int64(backups.takes))))
		} else {
			awaitMoment(rng, d.dsp.relay)
		}
		killed.Store(true)
		victim := "backup"
		switch {
		case turn.victim != nil:
			victim = turn.victim.party
			turn.victim.kill()
		case turn.signal != 0:
			victim = fmt.Sprintf("backend (signal %d)", turn.signal)
			check(t, syscall.Kill(backends[rng.IntN(len(backends))], turn.signal))
		default:
			backups.process.kill()
		}
		stop.Store(true)
		wg.Wait()
		if turn.backUp {
			outcomes[fmt.Sprintf("%s killed, backup %s", victim, backups.settle(t))]++
		}
		if turn.victim != nil {
			start(t, turn.victim)
		}

		if turn.signal == syscall.SIGKILL { // the engine then ends every session, and recovers
			eventually(t, s.wantEnded)
		}
		s.close()
		s = d.proxy.connectAlone(t)
		// A commit of a dead proxy may be on its way still. Once a later one is in, it cannot land.
		recovers(t, func() error { return s.insert("fence", int64(round), 0) })
		recovers(t, func() error {
			kept, err := s.dropKept()
			if kept {
				outcomes[victim+" killed, a replaced table kept under another name"]++
			}
			return err
		})
		for _, w := range busy {
			recovers(t, func() error {
				outcome, err := w.settle(s)
				if err == nil {
					outcomes[fmt.Sprintf("%s killed, %s %s", victim, w.name, outcome)]++
				}
				return err
			})
		}
		if round%len(schedule) == len(schedule)-1 || round == rounds-1 {
			run(t, "verify", "--dir", d.dir)
		}
		if t.Failed() {
			t.Fatalf("in round %d of seed %d", round, *seed)
		}
	}
	backups.undisturbed(t)
	report := tally(outcomes)
	t.Logf("%d kills, %d acknowledged commits\n%s", rounds, commits.Load(), report)
	if !strings.Contains(report, "cut off, and") {
		t.Error("no kill met any work")
	}
}

// dropKept drops the old table that is kept, as a precaution, if DROP TABLE and CREATE TABLE
// of one name were committed at the DSP and not in the engine.
func (s session) dropKept() (kept bool, _ error) {
	var names string
	err := s.QueryRow(context.Background(),
		`SELECT COALESCE(string_agg(table_name, ', '), '') FROM slrq.tables WHERE table_name LIKE 'slrq_kept_%'`).Scan(&names)
	if err != nil || names == "" {
		return false, err
	}
	return true, s.exec(`DROP TABLE ` + names)
}

func (s session) wantEnded() error {
	if s.exec(`SELECT`) == nil {
		return errors.New("the session goes on")
	}
	return nil
}

// connectAlone waits until the proxy has finished with all earlier sessions, and its
// engine takes a new session.
func (n *node) connectAlone(t *testing.T) (s session) {
	t.Helper()
	eventually(t, func() (err error) {
		open := n.metric(t, "pgslrq_proxy_sessions")
		if open > 0 {
			return fmt.Errorf("%v sessions are open", open)
		}
		s, err = dial(n.dsn(t))
		return err
	})
	t.Cleanup(s.close)
	return s
}

// awaitMoment returns at a random time or, as often, just after a random byte of
// the DSP's traffic: a commit takes little of the time, but many of the bytes.
func awaitMoment(rng *rand.Rand, dsp *relay) {
	longest := 300 * time.Millisecond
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
