CREATE EXTENSION postgres_fdw;
CREATE SERVER remote FOREIGN DATA WRAPPER postgres_fdw
  OPTIONS (host '127.0.0.1', port :'port', dbname 'pgslrq', fetch_size '10', batch_size '3');
CREATE USER MAPPING FOR CURRENT_USER SERVER remote OPTIONS (user 'admin', password :'password');
IMPORT FOREIGN SCHEMA public LIMIT TO (trades, symbols, large_trades) FROM SERVER remote INTO public;
\d trades

SELECT * FROM trades WHERE price >= 195 AND volume <= 5000 ORDER BY id;
SELECT symbol, count(*), sum(price) FROM trades WHERE volume < 1000 GROUP BY 1 ORDER BY 1;
SELECT id, sector FROM trades JOIN symbols USING (symbol) WHERE price < 2 ORDER BY id;
SELECT * FROM large_trades ORDER BY id LIMIT 5;
-- Each of these bounds goes as a parameter of DECLARE.
SELECT low, (SELECT count(*) FROM trades WHERE volume BETWEEN low AND low + 99) FROM generate_series(0, 200, 100) low;
ALTER SERVER remote OPTIONS (ADD use_remote_estimate 'true');
SELECT id FROM trades WHERE ts < '2026-01-01 03:00+00' ORDER BY id;
ALTER SERVER remote OPTIONS (DROP use_remote_estimate);
ANALYZE trades;

INSERT INTO trades (id, price, volume) SELECT 9000 + g, 500 + g, g FROM generate_series(1, 7) g;
UPDATE trades SET volume = volume + 1 WHERE price > 504;
-- This condition stays here, so the rows are changed by ctid.
UPDATE trades SET volume = volume + 1 WHERE price > 505 AND random() >= 0;
DELETE FROM trades WHERE price = 501 RETURNING id;
BEGIN;
SAVEPOINT s;
DELETE FROM trades WHERE price > 500;
ROLLBACK TO s;
SELECT count(*) FROM trades WHERE price > 500;
COMMIT;
