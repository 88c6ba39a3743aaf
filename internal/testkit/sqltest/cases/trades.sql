-- Synthetic rows for bi_shapes.sql.
CREATE TABLE symbols AS
SELECT 'S' || lpad(i::text, 3, '0') AS symbol, (ARRAY['energy','health','tech','retail','banks'])[1 + i % 5] AS sector
FROM generate_series(1, 50) i;

CREATE VIEW sample_trades AS
SELECT i::bigint AS id,
       timestamptz '2026-01-01 00:00+00' + r[1] % 31536000 * interval '1 second' AS ts,
       'trader-' || r[2] % 200 AS trader,
       'S' || lpad((1 + r[3] % 50)::text, 3, '0') AS symbol,
       (CASE WHEN r[4] % 100 > 0 THEN 1 + r[5] % 99900 / 100.0 END)::numeric(12,2) AS price,
       (CASE WHEN r[6] % 100 > 0 THEN 1 + r[7] % 100000 END)::integer AS volume,
       (ARRAY['buy','sell'])[1 + r[8] % 2] AS side,
       CASE WHEN r[9] % 100 > 0 THEN 'note ' || md5(i::text) END AS note
FROM generate_series(1, 20000) i,
     LATERAL (SELECT array_agg(('x' || left(md5(i || ':' || k), 7))::bit(28)::int ORDER BY k) AS r
              FROM generate_series(1, 9) k) random_digits;

CREATE TABLE trades (id bigint, ts timestamptz, trader text, symbol text, price numeric(12,2), volume integer, side text, note text)
  USING slrq WITH (range_columns = 'price, volume');
INSERT INTO trades SELECT * FROM sample_trades;
