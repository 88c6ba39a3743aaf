package sql

import (
	"regexp"
	"strconv"
	"testing"
)

var rowsRead = regexp.MustCompile(`\bRows: (\d+)`)

// Each statement is exact, and those that can be narrowed read a small part of the table.
func TestFewerRows(t *testing.T) {
	const rows = 12000
	p := inSchema(t)
	p.must(`CREATE TABLE t USING slrq WITH (range_columns = 'ts, price') AS
		SELECT n AS id, CASE WHEN n % 1000 > 0 THEN timestamptz '2026-01-01 00:00+00' + n / 3 * interval '3 hours' END AS ts,
		nullif(n * 7919 % 1009, 0) / 10.0 AS price, 'S' || n % 5 AS symbol FROM generate_series(1, `+strconv.Itoa(rows)+`) n`,
		"CREATE TABLE events AS SELECT 'e' || n AS name, timestamptz '2026-02-01 00:00+00' + n * interval '40 days' AS at FROM generate_series(1, 3) n")
	narrowed := []string{
		"SELECT count(*) FROM t",
		"SELECT min(ts), max(ts) - interval '1 day', max(price) FROM t",
		"SELECT max(price) FROM t WHERE symbol = 'S1'",
		"SELECT id FROM t ORDER BY ts DESC, id LIMIT 20 OFFSET 5", "SELECT id FROM t ORDER BY ts DESC NULLS LAST, id LIMIT 4",
		"SELECT id FROM t ORDER BY price NULLS FIRST, id LIMIT 30", "SELECT price FROM t ORDER BY price FETCH FIRST 1 ROW WITH TIES",
		"SELECT id FROM t WHERE symbol = 'S2' ORDER BY price DESC, id LIMIT 10", "SELECT id FROM t WHERE ts < '2026-07-01' ORDER BY ts DESC, id LIMIT 10",
		"SELECT avg(price) FROM t WHERE ts > (SELECT max(ts) FROM t) - interval '2 days'",
		"SELECT id FROM t WHERE ts IN (SELECT at FROM events)",
		"SELECT name, count(id) FROM events LEFT JOIN t ON ts BETWEEN at AND at + interval '1 day' GROUP BY 1",
		"SELECT v.p, count(*) FROM (VALUES (1.5), (70), (NULL)) v (p), t WHERE t.price = v.p GROUP BY 1",
		"SELECT count(*) FROM t WHERE (ts AT TIME ZONE 'America/New_York')::date = '2026-04-01'",
		"SELECT count(*) FROM t WHERE extract(year FROM ts) = 2025",
		"SELECT count(*) FROM t WHERE extract(epoch FROM ts) BETWEEN 1780000000 AND 1780100000",
	}
	for _, sql := range narrowed {
		read := 0
		for _, match := range rowsRead.FindAllStringSubmatch(p.proxy.must("EXPLAIN ANALYZE "+sql), -1) {
			n, _ := strconv.Atoi(match[1])
			read += n
		}
		if read > rows/5 {
			t.Errorf("%s\nreads %d rows", sql, read)
		}
	}
	others := []string{
		"SELECT id FROM t WHERE id % 4000 = 7 ORDER BY ts DESC LIMIT 5", "SELECT min(ts), count(price) FROM t", "SELECT max(ts) FILTER (WHERE id < 9) FROM t",
		"SELECT DISTINCT ts FROM t ORDER BY ts DESC LIMIT 50", "SELECT id, count(*) OVER () FROM t ORDER BY ts, id LIMIT 1",
		"SELECT count(*), max(id) FROM (SELECT id FROM t ORDER BY price, id OFFSET 5) s LIMIT 1",
		"SELECT count(*) FROM t WHERE id < -1 AND price > (SELECT price FROM t)", "SELECT count(*) FROM t WHERE id < -1 AND price > 1 / (SELECT 0)",
		"SELECT count(*) FROM t WHERE price > (SELECT price FROM t) -- 21000",
		"SELECT count(name), count(*) FROM t LEFT JOIN events ON ts = at", "SELECT count(*) FROM events e WHERE EXISTS (SELECT FROM t WHERE ts = (SELECT at))",
	}
	p.run(append(narrowed, others...)...)
	p.run("BEGIN", "DELETE FROM t WHERE ts > '2027-03-01' OR price > 100", "INSERT INTO t VALUES (0, '2030-01-01', -1, 'S2'), (-1, NULL, NULL, 'S2')",
		"UPDATE t SET price = 0 FROM events WHERE ts >= at AND ts < at + interval '6 hours'")
	for _, sql := range append(narrowed, others...) {
		p.run("SAVEPOINT s", sql, "ROLLBACK TO s")
	}
	p.run("ROLLBACK")
}
