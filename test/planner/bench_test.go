package planner

import (
	"crypto/rand"
	"math/big"
	"slices"
	"testing"
	"time"
)

var joinSchema = []string{
	`CREATE TABLE sales AS SELECT n AS id, timestamptz '2026-01-01 00:00+00' + n * interval '1 minute' AS ts,
		(n::bigint * 7919 % 20000)::int AS customer, n * 31 % 1000 AS product, n % 50 AS store, (n * 13 % 10000) / 100.0 AS amount
		FROM generate_series(1, 500000) n`,
	"CREATE TABLE customers AS SELECT n AS id, 'region ' || n % 20 AS region FROM generate_series(0, 19999) n",
	"CREATE TABLE products AS SELECT n AS id, 'kind ' || n % 25 AS kind FROM generate_series(0, 999) n",
	"CREATE TABLE wanted AS SELECT n * 241 AS id, timestamptz '2026-01-01 00:00+00' + n * interval '4 hours' AS at FROM generate_series(1, 2000) n",
	"CREATE TABLE entitlements USING heap AS SELECT current_user AS who, n * 400 AS customer FROM generate_series(1, 40) n",
	"ALTER TABLE sales ADD PRIMARY KEY (id)", "CREATE INDEX ON sales (ts)", "CREATE INDEX ON sales (customer)",
	"ALTER TABLE customers ADD PRIMARY KEY (id)", "ALTER TABLE products ADD PRIMARY KEY (id)",
	"CREATE FUNCTION amount_of(n int) RETURNS numeric STABLE LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT amount FROM sales WHERE id = n); END'",
	"CREATE VIEW entitled WITH (security_barrier) AS SELECT * FROM sales WHERE customer IN (SELECT customer FROM entitlements WHERE who = current_user)",
	"ANALYZE sales, customers, products, wanted, entitlements",
}

var joinCases = []struct{ name, sql string }{
	{"star", "SELECT region, kind, sum(amount) FROM sales s JOIN customers c ON c.id = customer JOIN products p ON p.id = product GROUP BY 1, 2"},
	{"star_filtered", `SELECT kind, sum(amount) FROM sales s JOIN customers c ON c.id = customer JOIN products p ON p.id = product
		WHERE region = 'region 3' AND ts < '2026-03-01' GROUP BY 1`},
	{"self_join", "SELECT count(*) FROM sales a JOIN sales b ON b.id = a.id + 1 WHERE b.amount > a.amount"},
	{"self_join_filtered", "SELECT count(*) FROM sales a JOIN sales b USING (customer) WHERE a.ts < '2026-01-01 05:00' AND b.ts > a.ts"},
	{"lookup_by_join", "SELECT sum(amount) FROM wanted JOIN sales USING (id)"},
	{"lookup_by_sub_select", "SELECT sum((SELECT amount FROM sales s WHERE s.id = w.id)) FROM wanted w"},
	{"lookup_of_neighbours", "SELECT sum((SELECT amount FROM sales WHERE id = n)) FROM generate_series(1, 2000) n"},
	{"lookup_by_function", "SELECT sum(amount_of(id)) FROM wanted"},
	{"lateral_window", "SELECT sum(x.total) FROM wanted, LATERAL (SELECT sum(amount) AS total FROM sales WHERE ts >= at AND ts < at + interval '10 minutes') x"},
	{"lateral_latest", "SELECT sum(x.amount) FROM wanted, LATERAL (SELECT amount FROM sales WHERE ts <= at ORDER BY ts DESC LIMIT 1) x"},
	{"barrier_view", "SELECT sum(amount) FROM entitled"},
}

// BenchmarkJoins runs each statement on the product and on plain PostgreSQL, with the same
// indexes. It reports the medians, and the target: 10 T plus 5 times plain PostgreSQL,
// where T is one textbook Paillier encryption.
func BenchmarkJoins(b *testing.B) {
	setup := newPair(b)
	setup.must(joinSchema...)
	for _, c := range joinCases {
		b.Run(c.name, func(b *testing.B) {
			p := &pair{t: b, encrypted: session{b, setup.encrypted.conn}, plain: session{b, setup.plain.conn}}
			p.same(c.sql)
			var encrypted, plain, unit []time.Duration
			for b.Loop() {
				encrypted = append(encrypted, timed(func() { p.encrypted.must(c.sql) }))
				plain = append(plain, timed(func() { p.plain.must(c.sql) }))
				unit = append(unit, paillierTime(b))
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(medianMilliseconds(encrypted), "encrypted-ms")
			b.ReportMetric(medianMilliseconds(plain), "plain-ms")
			b.ReportMetric(10*medianMilliseconds(unit)+5*medianMilliseconds(plain), "target-ms")
			if testing.Verbose() {
				b.Log(p.encrypted.must("EXPLAIN ANALYZE " + c.sql))
			}
		})
	}
}

func timed(f func()) time.Duration {
	began := time.Now()
	f()
	return time.Since(began)
}

func medianMilliseconds(times []time.Duration) float64 {
	slices.Sort(times)
	return times[len(times)/2].Seconds() * 1000
}

// paillierTime times r^n mod n² for a random n of 2048 bits.
func paillierTime(b *testing.B) time.Duration {
	n, err := rand.Int(rand.Reader, new(big.Int).Lsh(big.NewInt(1), 2048))
	if err != nil {
		b.Fatal(err)
	}
	n.SetBit(n, 2047, 1).SetBit(n, 0, 1)
	r, square := new(big.Int).Rsh(n, 1), new(big.Int).Mul(n, n)
	return timed(func() { r.Exp(r, n, square) })
}
