-- What a dashboard asks of 3,000,000 trades, or of :rows over the same year. The first two
-- statements make the rows in plain PostgreSQL.
SELECT setseed(0.5);
CREATE TABLE trades AS
SELECT n::bigint AS id, timestamptz '2026-01-01 00:00+00' + n * (interval '10 seconds' * 3000000 / :rows) AS ts,
       'S' || (200 * random() ^ 2)::int AS symbol, (5 + 900 * random() ^ 3)::numeric(12,2) AS price,
       100 * (1 + (400 * random() ^ 6)::int) AS volume
FROM generate_series(1, :rows) n;

-- Tiles that need few rows, or none.
SELECT count(*) FROM trades;
SELECT min(ts), max(ts), max(price) FROM trades;
SELECT * FROM trades ORDER BY ts DESC LIMIT 50;
SELECT * FROM trades WHERE symbol = 'S7' ORDER BY price DESC, id LIMIT 20 OFFSET 20;
SELECT count(symbol) FROM (SELECT * FROM trades LIMIT 1000) preview;

-- One column of three is constrained.
SELECT * FROM trades WHERE ts = '2026-03-05 08:00+00';
SELECT * FROM trades WHERE ts >= '2026-03-05 08:00+00' AND ts < '2026-03-05 09:00+00';
SELECT symbol, sum(price * volume) / sum(volume) FROM trades WHERE ts >= '2026-06-01' AND ts < '2026-06-08' GROUP BY 1;

-- The bound comes from elsewhere, or the column is wrapped.
SELECT avg(price) FROM trades WHERE ts > (SELECT max(ts) FROM trades) - interval '6 hours';
SELECT e.name, count(*) FROM (VALUES ('open', timestamptz '2026-02-02 09:30+00'), ('news', '2026-08-11 14:00+00')) e(name, at)
  JOIN trades t ON t.ts >= e.at AND t.ts < e.at + interval '15 minutes' GROUP BY 1;
SELECT count(*) FROM trades WHERE (ts AT TIME ZONE 'America/New_York')::date = '2026-04-01';
SELECT count(*) FROM trades WHERE extract(year FROM ts) = 2025;

-- Wide ranges, and the whole table.
SELECT count(*), avg(price) FROM trades WHERE price >= 100 AND volume <= 5000;
SELECT date_trunc('week', ts), sum(volume) FROM trades WHERE ts >= '2026-07-01' GROUP BY 1 ORDER BY 1;
SELECT symbol, count(*), max(price) FROM trades GROUP BY 1 ORDER BY 2 DESC;
