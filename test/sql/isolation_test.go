package sql

import (
	"fmt"
	"math/rand/v2"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
	"github.com/pgslrq/pgslrq/internal/testkit/sqltest"
)

// accounts makes two tables that hold 1000 between them, and returns two pairs of sessions.
func accounts(t *testing.T) (a, b pair) {
	a, b = inSchema(t), connect(t)
	b.must("SET search_path = " + t.Name())
	t.Cleanup(func() { b.must("ROLLBACK") })
	for _, table := range []string{"checking", "savings"} {
		a.must("CREATE TABLE " + table + " USING slrq WITH (range_columns = 'id', bucket_size = 2, leaf_size = 4) AS SELECT id, 25 AS balance FROM generate_series(1, 20) id")
	}
	return a, b
}

const total = "SELECT (SELECT sum(balance) FROM checking WHERE id > 0) + (SELECT sum(balance) FROM savings)"

func TestIsolation(t *testing.T) {
	a, b := accounts(t)
	for _, level := range []string{"READ COMMITTED", "REPEATABLE READ"} {
		a.run("BEGIN ISOLATION LEVEL "+level, "SELECT sum(balance) FROM checking")
		b.run("BEGIN", "UPDATE checking SET balance = balance - 1 WHERE id = 1", "INSERT INTO savings VALUES (99, 1)", total)
		a.run("TABLE savings")
		b.run("COMMIT")
		a.run("SELECT * FROM savings WHERE id > 15", "TABLE checking", "COMMIT", "TABLE savings")
	}

	// Writes to different rows all succeed.
	a.run("BEGIN", "INSERT INTO checking VALUES (7, 0)", "UPDATE checking SET balance = 1 WHERE id = 2")
	b.run("BEGIN", "INSERT INTO checking VALUES (7, 0)", "DELETE FROM checking WHERE id = 3", "COMMIT")
	a.run("COMMIT", "TABLE checking")
}

func TestConcurrentTransfersKeepTheSum(t *testing.T) {
	p, _ := accounts(t)
	const clients, rounds = 8, 6
	var wg sync.WaitGroup
	for client := range clients {
		conn, r := pgtest.Connect(t, product.DSN+"?search_path="+t.Name()), rand.New(rand.NewPCG(*seed, uint64(client)))
		transfer := func(tx pgx.Tx) error {
			batch, amount := &pgx.Batch{}, r.IntN(9)
			batch.Queue("UPDATE checking SET balance = balance - $1 WHERE id = $2", amount, 1+r.IntN(20))
			batch.Queue("UPDATE savings SET balance = balance + $1 WHERE id = $2", amount, 1+r.IntN(20))
			batch.Queue("INSERT INTO savings VALUES ($1, 0)", 100+client)
			return tx.SendBatch(t.Context(), batch).Close()
		}
		wg.Go(func() {
			for range rounds {
				err := pgx.BeginFunc(t.Context(), conn, transfer)
				for sqltest.Code(err) == "40001" {
					err = pgx.BeginFunc(t.Context(), conn, transfer)
				}
				sum := 0
				if err == nil {
					err = conn.QueryRow(t.Context(), total).Scan(&sum)
				}
				if err != nil || sum != 1000 {
					t.Errorf("the sum is %d, %v", sum, err)
					return
				}
			}
		})
	}
	wg.Wait()
	if got, want := p.proxy.must(total+", (SELECT count(*) FROM savings WHERE id >= 100)"), fmt.Sprint(1000, clients*rounds); got != want {
		t.Errorf("total and inserts are %s, want %s", got, want)
	}
}
