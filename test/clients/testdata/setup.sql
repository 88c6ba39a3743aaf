-- The variable storage is empty for plain PostgreSQL.
SET client_min_messages = warning;
DROP VIEW IF EXISTS large_trades;
DROP TABLE IF EXISTS trades;
DROP TABLE IF EXISTS symbols, answers;

CREATE TABLE trades (
  id bigint NOT NULL, ts timestamptz, day date, symbol text DEFAULT 'NONE', price numeric(12,2),
  volume integer CHECK (volume >= 0), ratio double precision, lit boolean, tags text[], note jsonb, raw bytea, uid uuid
) :storage;
INSERT INTO trades
SELECT g, timestamptz '2026-01-01 00:00:00.123456+00' + g * interval '17 minutes', date '2026-01-01' + g / 85,
       (ARRAY['ACME', 'BOLT', 'Ünï''', NULL])[1 + g % 4], CASE WHEN g % 97 <> 0 THEN g * 7919 % 20000 / 100.0 END,
       CASE WHEN g % 89 <> 0 THEN g * 37 % 10000 END, g / 7.0, g % 3 = 0, ARRAY['t' || g % 5, NULL],
       jsonb_build_object('n', g), decode(md5(g::text), 'hex'), md5(g::text)::uuid
FROM generate_series(1, 2000) g;

CREATE TABLE symbols (symbol text PRIMARY KEY, sector text);
INSERT INTO symbols VALUES ('ACME', 'tools'), ('BOLT', 'metals');
CREATE TABLE answers (low integer, n bigint, total numeric);
CREATE VIEW large_trades AS SELECT id, symbol, price, volume FROM trades WHERE volume >= 9900;
