SELECT * FROM trades WHERE price >= 198 AND volume <= 5000 ORDER BY id;
SELECT * FROM trades WHERE price >= 198 \gdesc
SELECT max(volume) AS top FROM trades WHERE price < 10 \gset
SELECT id, sector FROM trades LEFT JOIN symbols USING (symbol) WHERE volume = :top ORDER BY id;
\set FETCH_COUNT 7
SELECT id, price FROM large_trades ORDER BY id;
\unset FETCH_COUNT
\copy (SELECT * FROM trades WHERE price < 1 ORDER BY id) TO stdout CSV HEADER
\dt
\d large_trades
SELECT column_name, data_type, is_nullable, column_default FROM information_schema.columns
WHERE table_name = 'trades' ORDER BY ordinal_position;

\copy trades (id, symbol, price, volume) FROM stdin CSV
9000,"two
lines",500,1
9001,,501,
\.
UPDATE trades SET price = price + 1 WHERE price >= 500 \; SELECT id, price FROM trades WHERE price > 499 ORDER BY id;

-- With this setting psql wraps each statement in a savepoint.
\set ON_ERROR_ROLLBACK on
\set ON_ERROR_STOP off
BEGIN;
INSERT INTO trades (id, volume) VALUES (9002, 5);
INSERT INTO trades (id, volume) VALUES (9003, 5), (9004, -1);
\echo :SQLSTATE :LAST_ERROR_MESSAGE
SELECT nothing FROM trades;
\echo :SQLSTATE :LAST_ERROR_MESSAGE
DELETE FROM trades WHERE volume BETWEEN 100 AND 200;
COMMIT;
\set ON_ERROR_STOP on

\encoding LATIN1
SELECT DISTINCT symbol FROM trades WHERE price < 5 ORDER BY 1;
