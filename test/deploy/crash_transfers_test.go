package deploy

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
)

const (
	tellers        = 16
	accountCount   = 100
	openingBalance = 1000
)

// A teller moves money between accounts, and writes each transfer to a journal.
type teller struct {
	rng          *rand.Rand
	nextID       int64
	acknowledged []int64
}

func (c *teller) transfer(s session) error {
	id := c.nextID
	c.nextID += tellers
	// The accounts are locked in order, so that no transfer waits out a deadlock.
	low := c.rng.Int64N(accountCount - 1)
	high := low + 1 + c.rng.Int64N(accountCount-1-low)
	amount := c.rng.Int64N(21) - 10
	err := s.transaction(func() error {
		if err := s.exec(`UPDATE account SET balance = balance - $2 WHERE id = $1`, low, amount); err != nil {
			return err
		}
		if err := s.exec(`UPDATE account SET balance = balance + $2 WHERE id = $1`, high, amount); err != nil {
			return err
		}
		return s.exec(`INSERT INTO journal VALUES ($1, $2, $3, $4)`, id, low, high, amount)
	})
	if err == nil {
		c.acknowledged = append(c.acknowledged, id)
	}
	return err
}

// audit checks, in one snapshot, that the balances follow from the journal, and that the
// journal has each acknowledged transfer.
func audit(s session, acknowledged []int64) error {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	var total, unexplained, lost int64
	err := s.QueryRow(ctx, `
		WITH entry AS MATERIALIZED (SELECT * FROM journal),
		moved AS (SELECT account, sum(change) AS change FROM entry, LATERAL (VALUES (payer, -amount), (payee, amount)) m (account, change) GROUP BY 1)
		SELECT sum(balance), count(*) FILTER (WHERE balance <> $1 + coalesce(change, 0)),
			(SELECT count(*) FROM (SELECT unnest($2::bigint[]) EXCEPT SELECT id FROM entry) missing)
		FROM account LEFT JOIN moved ON moved.account = account.id`,
		pgx.QueryExecModeDescribeExec, openingBalance, acknowledged).Scan(&total, &unexplained, &lost)
	if err == nil && (total != accountCount*openingBalance || unexplained > 0 || lost > 0) {
		return errWrongRows(fmt.Sprintf("the total is %d, %d balances do not match the journal, and %d transfers are lost", total, unexplained, lost))
	}
	return err
}

func TestCrashDuringTransfersThroughTwoProxies(t *testing.T) {
	t.Parallel()
	d := deploy(t, layout{})
	other := newNode(t, "proxy")
	handOut(t, d.dir, other)
	check(t, d.proxy.connect(t).exec(fmt.Sprintf(`
		CREATE TABLE account (id bigint PRIMARY KEY, balance bigint) USING slrq;
		CREATE TABLE journal (id bigint PRIMARY KEY, payer bigint, payee bigint, amount bigint) USING slrq;
		INSERT INTO account SELECT id, %d FROM generate_series(0, %d) id`, openingBalance, accountCount-1)))
	start(t, other)

	proxies, victims := []*node{d.proxy, other}, []*node{d.dsp, d.proxy, d.dap, other}
	var staff []*teller
	for i := range tellers {
		staff = append(staff, &teller{rng: rand.New(rand.NewPCG(*seed, uint64(i))), nextID: int64(i)})
	}
	rng := rand.New(rand.NewPCG(*seed, 99))
	rounds := max(share(20), len(victims))
	var acknowledged []int64
	for round := range rounds {
		var stop, killed atomic.Bool
		var wg sync.WaitGroup
		sessions := make([]session, tellers)
		for i := range sessions {
			sessions[i] = proxies[i%len(proxies)].connect(t)
		}
		for i, c := range staff {
			wg.Go(func() {
				defer sessions[i].close()
				for !stop.Load() && !sessions[i].IsClosed() {
					if err := c.transfer(sessions[i]); err != nil && sqlState(err) != "40001" && !killed.Load() {
						t.Errorf("a transfer failed with every party up: %v", err)
					}
				}
			})
		}
		time.Sleep(time.Duration(50+rng.IntN(300)) * time.Millisecond)
		victim := victims[round%len(victims)]
		killed.Store(true)
		victim.kill()
		stop.Store(true)
		start(t, victim)
		wg.Wait()

		for _, c := range staff {
			acknowledged = append(acknowledged, c.acknowledged...)
			c.acknowledged = nil
		}
		for _, p := range proxies {
			s := p.connect(t)
			recovers(t, func() error { return audit(s, acknowledged) })
			s.close()
		}
		if t.Failed() {
			t.Fatalf("in round %d of seed %d", round, *seed)
		}
	}
	run(t, "verify", "--dir", d.dir)
	t.Logf("%d kills, %d acknowledged transfers", rounds, len(acknowledged))
	if len(acknowledged) == 0 {
		t.Error("no transfer was acknowledged")
	}
}
