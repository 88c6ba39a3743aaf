-- Statements that once went wrong. They run in order, in the schema testregressions.
-- A sub-select in the select list of a recursive term
CREATE TABLE staff (id int, boss int) USING slrq WITH (range_columns='id');
INSERT INTO staff VALUES (1,NULL),(2,1),(3,2),(4,3);
WITH RECURSIVE up(id) AS (SELECT 4 UNION ALL SELECT (SELECT boss FROM staff s WHERE s.id = up.id) FROM up WHERE id IS NOT NULL) SELECT * FROM up;
CREATE TABLE badge (who int) USING slrq WITH (range_columns='who');
INSERT INTO badge VALUES (1),(2),(3),(4),(9);
WITH RECURSIVE up(id) AS (SELECT 4 UNION ALL SELECT (SELECT boss FROM staff s WHERE s.id = up.id) FROM up WHERE id IS NOT NULL) DELETE FROM badge WHERE NOT EXISTS (SELECT FROM up WHERE id = who);
-- xml is changed by storing it, and again by each UPDATE
CREATE TABLE letters (id int, body xml) USING slrq WITH (range_columns='id');
INSERT INTO letters VALUES (1, '<?xml version="1.0" encoding="UTF-8"?><a/>'), (2, E'\n\n\nhi');
SELECT body::text FROM letters WHERE id = 1;
SELECT length(body::text) FROM letters WHERE id = 2;
UPDATE letters SET id = id;
SELECT length(body::text) FROM letters WHERE id = 2;
-- IS NULL through a cast
CREATE TABLE lease (id int, ends timestamp) USING slrq WITH (range_columns='ends');
INSERT INTO lease VALUES (1,'infinity'),(2,NULL),(3,'2030-01-01');
SELECT id FROM lease WHERE ends::time IS NULL;
-- A view means something else once printed and parsed again
CREATE TABLE sale (id int, buyer int) USING slrq WITH (range_columns='id');
INSERT INTO sale VALUES (1,7);
CREATE TABLE buyer (id int); INSERT INTO buyer VALUES (7);
CREATE VIEW sale_json AS SELECT to_jsonb(r) FROM (SELECT * FROM sale JOIN buyer b ON b.id = sale.buyer) r;
SELECT * FROM sale_json;
CREATE SCHEMA ext; CREATE EXTENSION citext SCHEMA ext;
CREATE TABLE login (name text) USING slrq WITH (range_columns='name');
INSERT INTO login VALUES ('Ann');
CREATE TABLE banned (name ext.citext); INSERT INTO banned VALUES ('ann');
SET search_path = testregressions, ext;
CREATE VIEW hits AS SELECT count(*) FROM (SELECT name::citext FROM login) l JOIN banned USING (name);
SET search_path = testregressions;
SELECT * FROM hits;
CREATE VIEW loops AS WITH RECURSIVE w(n) AS (SELECT id FROM sale UNION ALL SELECT n FROM w) CYCLE n SET seen TO 'yes' DEFAULT 'no' USING trail SELECT n, seen FROM w;
SELECT * FROM loops;
-- A system column falls through to an outer table
CREATE TABLE notes (n int); INSERT INTO notes VALUES (1),(2),(3);
DELETE FROM notes WHERE ctid IN (SELECT ctid FROM sale);
-- Values in writes
CREATE TABLE memo (id int, body text, tags varchar(9)[]) USING slrq WITH (range_columns='id');
INSERT INTO memo VALUES (1, NULL, ARRAY[1, '007']) RETURNING tags;
UPDATE memo SET body = buyer.* FROM buyer RETURNING body;
UPDATE memo SET (id, body) = ROW(x.*) FROM (SELECT 1, 'b') x;
CREATE SEQUENCE ticket;
UPDATE memo SET body = 'c' FROM (VALUES (1),(1)) d(k) WHERE id = k RETURNING nextval('ticket');
SELECT currval('ticket');
UPDATE memo SET body = 'd' FROM buyer LEFT JOIN notes ON false RETURNING notes.to_json;
-- A streamed cursor sees later writes through a wrapped STABLE function
CREATE TABLE tally (n int);
CREATE FUNCTION counted() RETURNS bigint STABLE LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT count(*) FROM tally); END';
CREATE FUNCTION wrapped() RETURNS bigint LANGUAGE sql AS 'SELECT counted()';
BEGIN; DECLARE k CURSOR FOR SELECT wrapped() FROM sale; INSERT INTO tally VALUES (1);
FETCH k;
ROLLBACK;
-- Errors on valid statements
CREATE TABLE snap AS SELECT * FROM sale;
CREATE TABLE IF NOT EXISTS snap AS SELECT * FROM sale;
CREATE RULE ping AS ON INSERT TO snap DO ALSO NOTIFY changed;
INSERT INTO snap SELECT * FROM sale;
CREATE SCHEMA vault; CREATE TABLE vault.pay (n int) USING slrq WITH (range_columns='n');
CREATE VIEW pay_count AS SELECT count(*) FROM vault.pay;
CREATE ROLE clerk; GRANT USAGE ON SCHEMA testregressions TO clerk; GRANT SELECT ON pay_count TO clerk;
SET ROLE clerk;
SELECT * FROM pay_count;
RESET ROLE;
(SELECT id FROM sale OFFSET 0) LIMIT 1;
CREATE TABLE own (n int CHECK (tableoid <> 0)) USING slrq WITH (range_columns='n');
INSERT INTO own VALUES (1);
UPDATE memo SET id = 0 FROM buyer RETURNING testregressions.buyer.id;
CREATE TABLE qty (n int CHECK (n > 0)) USING slrq WITH (range_columns='n');
INSERT INTO qty VALUES (0) RETURNING 1/n; -- 23514
-- A WITH HOLD cursor whose query fails at COMMIT
CREATE FUNCTION sales() RETURNS bigint LANGUAGE sql AS 'SELECT count(*) FROM sale';
BEGIN; INSERT INTO sale VALUES (2,7); DECLARE h CURSOR WITH HOLD FOR SELECT sales();
COMMIT;
-- What the session says of itself
BEGIN; DECLARE c CURSOR FOR SELECT id FROM sale;
SELECT is_scrollable FROM pg_cursors WHERE name = 'c';
ROLLBACK;
PREPARE one(int) AS SELECT id FROM sale WHERE id = $1; EXECUTE one('x'); -- 22P02
SELECT name FROM pg_prepared_statements;
PREPARE two AS SELECT 2 AS n;
CREATE TABLE blank USING slrq WITH (range_columns='n') AS EXECUTE two WITH NO DATA;
BEGIN; DECLARE c CURSOR FOR SELECT id FROM sale WHERE id = 1; FETCH c; SAVEPOINT s;
FETCH RELATIVE 0 FROM c;
ROLLBACK TO s;
FETCH RELATIVE 0 FROM c;
ROLLBACK;
