-- Each section runs in a schema of its own, with encryption as the default.
-- foreign key actions
CREATE TABLE parent (id int PRIMARY KEY, code text UNIQUE)
CREATE TABLE kid (id int PRIMARY KEY, a int REFERENCES parent ON DELETE CASCADE ON UPDATE CASCADE, b int DEFAULT 1 REFERENCES parent ON DELETE SET DEFAULT ON UPDATE SET NULL, c text REFERENCES parent (code) ON DELETE RESTRICT, d bigint REFERENCES parent)
INSERT INTO parent SELECT i, 'c' || i FROM generate_series(1, 9) i
INSERT INTO kid VALUES (1, 2, 3, 'c4', 5), (2, 2, NULL, NULL, NULL), (3, 6, 7, NULL, NULL)
INSERT INTO kid VALUES (4, 99) -- 23503
UPDATE kid SET c = 'none' -- 23503
DELETE FROM parent WHERE id = 5 -- 23503
UPDATE parent SET id = id + 20 WHERE id IN (2, 7); TABLE kid
DELETE FROM parent WHERE id = 3; TABLE kid
DELETE FROM parent WHERE id = 22; TABLE kid
TRUNCATE parent -- 0A000
TRUNCATE parent CASCADE; TABLE kid
-- foreign keys between both kinds of table
CREATE TABLE plain_parent (id int PRIMARY KEY) USING heap
CREATE TABLE middle (id int PRIMARY KEY REFERENCES plain_parent ON DELETE CASCADE, boss int REFERENCES middle ON DELETE CASCADE)
CREATE TABLE plain_kid (id int REFERENCES middle ON DELETE CASCADE) USING heap
INSERT INTO plain_parent SELECT generate_series(1, 50)
INSERT INTO middle SELECT i, nullif(i / 2, 0) FROM generate_series(50, 1, -1) i
INSERT INTO plain_kid SELECT generate_series(1, 50)
INSERT INTO plain_kid VALUES (51) -- 23503
INSERT INTO middle VALUES (51) -- 23503
DELETE FROM plain_parent WHERE id = 3; TABLE middle; TABLE plain_kid
CREATE TABLE late AS SELECT 3 AS id
ALTER TABLE late ADD FOREIGN KEY (id) REFERENCES middle -- 23503
ALTER TABLE late ADD CONSTRAINT later FOREIGN KEY (id) REFERENCES middle NOT VALID
ALTER TABLE late VALIDATE CONSTRAINT later -- 23503
UPDATE late SET id = 2; ALTER TABLE late VALIDATE CONSTRAINT later
-- deferred constraints
CREATE TABLE t (id int PRIMARY KEY, place int UNIQUE DEFERRABLE INITIALLY DEFERRED, next int REFERENCES t DEFERRABLE INITIALLY DEFERRED)
BEGIN; INSERT INTO t VALUES (1, 1, 2); INSERT INTO t VALUES (2, 1, 1); UPDATE t SET place = 2 WHERE id = 2; COMMIT
UPDATE t SET place = 3 - place; TABLE t
BEGIN; INSERT INTO t VALUES (3, 1, NULL)
COMMIT -- 23505
BEGIN; INSERT INTO t VALUES (3, 3, 9); SAVEPOINT s; DELETE FROM t WHERE id = 3; ROLLBACK TO s
SET CONSTRAINTS ALL IMMEDIATE -- 23503
ROLLBACK
BEGIN; INSERT INTO t VALUES (3, 1, 9); UPDATE t SET place = 7 WHERE id = 3; UPDATE t SET next = 1 WHERE id = 3; COMMIT; TABLE t
-- exclusion constraints
CREATE TABLE booking (room int, during int4range, EXCLUDE USING gist (during WITH &&) WHERE (room > 0))
INSERT INTO booking VALUES (1, '[1,5)'), (1, '[5,9)'), (0, '[1,9)'), (1, NULL), (1, 'empty')
INSERT INTO booking VALUES (2, '[8,10)') -- 23P01
INSERT INTO booking VALUES (2, '[20,30)'), (2, '[25,26)') -- 23P01
INSERT INTO booking VALUES (2, '[8,10)'), (2, '[9,10)') ON CONFLICT DO NOTHING RETURNING *
UPDATE booking SET room = 3 WHERE room = 1
UPDATE booking SET room = 3 WHERE room = 0 -- 23P01
ALTER TABLE booking ADD EXCLUDE (room WITH =) -- 23P01
DELETE FROM booking WHERE room = 3; ALTER TABLE booking ADD EXCLUDE USING hash (room WITH =) DEFERRABLE
UPDATE booking SET room = 2 - room WHERE during <> '[1,9)' OR room = 0; TABLE booking
-- triggers
CREATE TABLE t (id int PRIMARY KEY, n int, note text)
CREATE TABLE log (what text)
CREATE FUNCTION shape() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN IF NEW.n < 0 THEN RETURN NULL; END IF; NEW.note := tg_op || (SELECT count(*) FROM t); RETURN NEW; END$$
CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN INSERT INTO log VALUES (concat(tg_op, OLD, NEW)); RETURN OLD; END$$
CREATE FUNCTION sums() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN INSERT INTO log SELECT sum(b.n) || '>' || sum(a.n) FROM before b JOIN after a USING (id); RETURN NULL; END$$
CREATE TRIGGER shape BEFORE INSERT OR UPDATE ON t FOR EACH ROW EXECUTE FUNCTION shape()
CREATE TRIGGER note AFTER INSERT OR UPDATE OR DELETE ON t FOR EACH ROW EXECUTE FUNCTION note()
CREATE TRIGGER leaving BEFORE DELETE ON t FOR EACH ROW EXECUTE FUNCTION note()
CREATE TRIGGER sums AFTER UPDATE ON t REFERENCING OLD TABLE before NEW TABLE after EXECUTE FUNCTION sums()
CREATE CONSTRAINT TRIGGER late AFTER UPDATE ON t INITIALLY DEFERRED FOR EACH ROW WHEN (NEW.n > 10) EXECUTE FUNCTION note()
CREATE TRIGGER emptied AFTER TRUNCATE ON t EXECUTE FUNCTION note()
INSERT INTO t VALUES (1, 1), (2, -1), (3, 3) RETURNING *
BEGIN; UPDATE t SET n = n * 5; UPDATE t SET n = n + 1; DELETE FROM t WHERE id = 3; COMMIT
INSERT INTO t VALUES (1, 7), (4, 4) ON CONFLICT (id) DO UPDATE SET n = excluded.n RETURNING *
MERGE INTO t USING (VALUES (1), (4), (5)) s (id) ON t.id = s.id WHEN MATCHED AND s.id = 1 THEN DELETE WHEN MATCHED THEN UPDATE SET n = 0 WHEN NOT MATCHED THEN INSERT VALUES (s.id, 5)
TABLE t; TRUNCATE t; TABLE log
-- a trigger that changes the statement's own rows
CREATE TABLE t (id int PRIMARY KEY, n int)
INSERT INTO t VALUES (1, 0), (2, 0)
CREATE FUNCTION meddle() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN UPDATE t SET n = n + 1 WHERE id <> OLD.id; RETURN OLD; END$$
CREATE TRIGGER meddle BEFORE DELETE ON t FOR EACH ROW EXECUTE FUNCTION meddle()
DELETE FROM t -- 27000
DELETE FROM t WHERE id = 1; TABLE t
-- rules and updatable views
CREATE TABLE t (id int PRIMARY KEY, n int); CREATE TABLE log (id int, n int)
CREATE RULE keep AS ON UPDATE TO t DO ALSO INSERT INTO log VALUES (OLD.id, NEW.n)
CREATE VIEW small AS SELECT * FROM t WHERE n < 10 WITH CHECK OPTION
INSERT INTO small VALUES (1, 1), (2, 2) RETURNING *
INSERT INTO small VALUES (3, 30) -- 44000
UPDATE small SET n = n + 1; TABLE log
CREATE RULE soft AS ON DELETE TO t DO INSTEAD UPDATE t SET n = -1 WHERE id = OLD.id
DELETE FROM small WHERE id = 2; TABLE t; TABLE log
-- row security
CREATE TABLE t (id int PRIMARY KEY, owner name, n int)
INSERT INTO t VALUES (1, 'pg_monitor', 1), (2, 'other', 2), (3, 'pg_monitor', 3)
ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY own ON t USING (owner = current_user) WITH CHECK (n < 10)
GRANT ALL ON t TO pg_monitor; DO $$BEGIN EXECUTE format('GRANT USAGE ON SCHEMA %I TO pg_monitor', current_schema); END$$
SET ROLE pg_monitor
TABLE t; SELECT count(*) FROM t; COPY t TO STDOUT
UPDATE t SET n = n + 1 RETURNING *
UPDATE t SET n = 10 -- 42501
INSERT INTO t VALUES (2, 'pg_monitor', 1) -- 23505
INSERT INTO t VALUES (2, 'pg_monitor', 1) ON CONFLICT (id) DO UPDATE SET n = 0 -- 42501
DELETE FROM t; RESET ROLE; TABLE t
-- partitions
CREATE TABLE t (id int, day int, n int, PRIMARY KEY (id, day)) PARTITION BY RANGE (day)
CREATE TABLE early PARTITION OF t FOR VALUES FROM (0) TO (10); CREATE TABLE others PARTITION OF t DEFAULT
CREATE TABLE late PARTITION OF t FOR VALUES FROM (10) TO (20) PARTITION BY HASH (id)
CREATE TABLE late0 PARTITION OF late FOR VALUES WITH (MODULUS 2, REMAINDER 0); CREATE TABLE late1 PARTITION OF late FOR VALUES WITH (MODULUS 2, REMAINDER 1)
INSERT INTO t SELECT i, i, i FROM generate_series(0, 29) i
CREATE TABLE line (id int, day int, FOREIGN KEY (id, day) REFERENCES t ON UPDATE CASCADE); INSERT INTO line VALUES (8, 8)
UPDATE t SET day = day + 5 WHERE id % 4 = 0 RETURNING tableoid::regclass, *
INSERT INTO t VALUES (1, 1, 0), (50, 15, 0) ON CONFLICT (id, day) DO UPDATE SET n = -1; TABLE line
CREATE TABLE later PARTITION OF t FOR VALUES FROM (20) TO (25) -- 23514
CREATE TABLE shuffled (n int, junk text, day int NOT NULL, id int NOT NULL); ALTER TABLE shuffled DROP junk; INSERT INTO shuffled VALUES (1, 100, 2)
ALTER TABLE t ATTACH PARTITION shuffled FOR VALUES FROM (200) TO (300) -- 23514
ALTER TABLE t ATTACH PARTITION shuffled FOR VALUES FROM (100) TO (300)
UPDATE t SET day = 150 WHERE id = 8; CREATE INDEX ON t (n); ALTER TABLE t ALTER n TYPE bigint, ADD more text DEFAULT 'x'; ANALYZE t
ALTER TABLE t DETACH PARTITION early; DROP TABLE early; SELECT tableoid::regclass, * FROM t; TABLE line
-- inheritance
CREATE TABLE base (id int, n int); CREATE TABLE derived (more text) INHERITS (base); CREATE TABLE plain () INHERITS (base) USING heap
INSERT INTO base VALUES (1, 1); INSERT INTO derived VALUES (2, 2, 'x'); INSERT INTO plain VALUES (3, 3)
UPDATE base SET n = n * 2 RETURNING tableoid::regclass, *
TABLE ONLY base; SELECT d::base FROM derived d; SELECT * FROM base FOR UPDATE
ALTER TABLE base ADD extra int DEFAULT 5, DROP n; ALTER TABLE derived NO INHERIT base; DELETE FROM base WHERE id > 1; TABLE base; TABLE derived
-- materialized views
CREATE TABLE t AS SELECT i AS id, i % 3 AS g FROM generate_series(1, 30) i
CREATE MATERIALIZED VIEW m AS SELECT g, sum(id) AS total FROM t GROUP BY g WITH NO DATA
TABLE m -- 55000
CREATE UNIQUE INDEX ON m (g); REFRESH MATERIALIZED VIEW m; TABLE m
UPDATE t SET g = 7 WHERE g = 2 OR id = 1
REFRESH MATERIALIZED VIEW CONCURRENTLY m; TABLE m; SELECT * FROM m WHERE g = 7
BEGIN; DELETE FROM t; REFRESH MATERIALIZED VIEW CONCURRENTLY m; TABLE m; ROLLBACK; TABLE m
ALTER MATERIALIZED VIEW m RENAME total TO sum; ALTER MATERIALIZED VIEW m RENAME TO n; TABLE n; DROP TABLE t CASCADE
-- writes in functions and in WITH
CREATE TABLE t (id int PRIMARY KEY, n int); CREATE TABLE archive (LIKE t)
CREATE FUNCTION put(k int) RETURNS text LANGUAGE plpgsql AS $$BEGIN INSERT INTO t VALUES (k, 0); RETURN 'new'; EXCEPTION WHEN unique_violation THEN UPDATE t SET n = n + 1 WHERE id = k; RETURN 'old'; END$$
SELECT put(i % 3) FROM generate_series(1, 7) i; TABLE t
CREATE PROCEDURE steps() LANGUAGE plpgsql AS $$DECLARE r record; BEGIN FOR r IN SELECT id FROM t ORDER BY id LOOP INSERT INTO t VALUES (r.id + 10, 0); IF r.id = 1 THEN ROLLBACK; ELSE COMMIT; END IF; END LOOP; END$$
CALL steps()
WITH gone AS (DELETE FROM t WHERE id > 9 RETURNING *), kept AS (INSERT INTO archive TABLE gone RETURNING id) UPDATE t SET n = (SELECT count(*) FROM kept) RETURNING *
WITH unread AS (INSERT INTO t VALUES (0, 0)) SELECT 1 WHERE false -- 23505
WITH once AS (UPDATE t SET n = 1 RETURNING id) UPDATE t SET n = 2 WHERE id IN (TABLE once)
DO $$BEGIN TRUNCATE archive; ALTER TABLE t DROP n; CREATE TABLE made AS TABLE t; DROP TABLE archive; END$$
TABLE t; TABLE made
-- row identifiers
CREATE TABLE t (k int, n int); INSERT INTO t SELECT i % 3, i FROM generate_series(1, 9) i
SELECT count(DISTINCT ctid) FROM t
SELECT a.n, b.n FROM t a JOIN t b ON a.ctid = b.ctid
SELECT n FROM t WHERE ctid = (SELECT ctid FROM t WHERE n = 4) OR ctid = '(4000000,1)'
SELECT count(*) FROM t WHERE ctid >= '(0,0)'
DELETE FROM t a USING t b WHERE a.k = b.k AND a.ctid <> b.ctid AND a.n > b.n; TABLE t
BEGIN; CREATE TEMP TABLE seen ON COMMIT DROP AS SELECT ctid AS place, n FROM t; INSERT INTO t VALUES (7, 7); DELETE FROM t WHERE n = 1
SELECT seen.n, t.n FROM seen LEFT JOIN t ON t.ctid = place; COMMIT
BEGIN; DECLARE c CURSOR FOR SELECT n FROM t WHERE k = 2 FOR UPDATE; FETCH c
UPDATE t SET n = 20 WHERE CURRENT OF c; UPDATE t SET n = n + 1 WHERE CURRENT OF c RETURNING n; DELETE FROM t WHERE CURRENT OF c; COMMIT; TABLE t
BEGIN; INSERT INTO t VALUES (8, 8); SELECT n FROM t WHERE xmin = pg_current_xact_id()::xid; COMMIT
SELECT n FROM t FOR UPDATE SKIP LOCKED; SELECT n FROM t FOR KEY SHARE NOWAIT
-- parallel plans
CREATE TABLE t AS SELECT generate_series(1, 2000) AS id; CREATE TABLE plain USING heap AS TABLE t
CREATE FUNCTION total() RETURNS bigint PARALLEL SAFE STABLE LANGUAGE plpgsql AS 'BEGIN RETURN (SELECT count(id) FROM t); END'
SELECT count(set_config(name, 'on', false)) FROM pg_settings WHERE name IN ('force_parallel_mode', 'debug_parallel_query')
SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0; BEGIN; DELETE FROM t WHERE id > 1500
SELECT total(); SELECT count(*) FROM plain JOIN t USING (id); SELECT count(*) FROM t WHERE ctid = ANY (ARRAY(SELECT ctid FROM t WHERE id < 4))
SELECT length(query_to_xml('SELECT count(id) FROM t', true, true, '')::text)
CREATE INDEX ON t (id); COMMIT
-- a renamed enum value
CREATE TYPE mood AS ENUM ('sad', 'ok'); CREATE DOMAIN feeling AS mood; CREATE TYPE span AS RANGE (subtype = mood); CREATE TYPE pair AS (n int, moods feeling[])
CREATE TABLE t (id int PRIMARY KEY, m mood UNIQUE); CREATE TABLE deep (p pair[], s span, ss span_multirange); CREATE MATERIALIZED VIEW v AS TABLE t WITH NO DATA
INSERT INTO t VALUES (1, 'sad'), (2, 'ok'); INSERT INTO deep VALUES (ARRAY[(1, '{ok,sad}')::pair], '[sad,ok]', '{[ok,)}'); REFRESH MATERIALIZED VIEW v
ALTER TABLE t ADD added mood DEFAULT 'ok'
ALTER TYPE mood RENAME VALUE 'ok' TO 'fine'
TABLE t; TABLE deep; TABLE v
INSERT INTO t VALUES (3, 'fine') -- 23505
ALTER TYPE mood RENAME VALUE 'nope' TO 'x' -- 22023
BEGIN; UPDATE t SET added = 'sad' WHERE id = 1; ALTER TYPE mood RENAME VALUE 'sad' TO 'ok'; ALTER TYPE mood RENAME VALUE 'fine' TO 'sad'; TABLE t; ROLLBACK; TABLE t
BEGIN; UPDATE t SET added = 'sad' WHERE id = 1; ALTER TYPE mood RENAME VALUE 'sad' TO 'ok'; ALTER TYPE mood RENAME VALUE 'fine' TO 'sad'; COMMIT; TABLE t; TABLE deep
ALTER TYPE mood ADD VALUE 'first' BEFORE 'ok'
ALTER TYPE mood RENAME TO temper; SELECT m FROM t ORDER BY m
-- a composite type that gains and loses fields
CREATE TYPE colour AS ENUM ('red'); CREATE TYPE point3 AS (x int, c colour, y text, z numeric); CREATE TYPE outer_type AS (p point3[], n int); CREATE TABLE shape (a int, b text) USING heap
CREATE TABLE t (id int PRIMARY KEY, p point3, o outer_type, s shape, c colour)
INSERT INTO t VALUES (1, (1, 'red', 'a', 1.5), (ARRAY[(2, 'red', 'b', 2.5)::point3], 3), (4, 'd'), 'red'), (2, NULL, NULL, (NULL, NULL), NULL)
ALTER TABLE t ADD added point3 DEFAULT (9, 'red', 'z', 9.5)::point3; ALTER TABLE t ALTER added DROP DEFAULT
ALTER TYPE point3 ADD ATTRIBUTE w date; TABLE t
ALTER TYPE point3 DROP ATTRIBUTE x, ADD ATTRIBUTE x text, DROP ATTRIBUTE z; TABLE t
ALTER TABLE shape DROP a, ADD c int; TABLE t
ALTER TYPE point3 RENAME ATTRIBUTE y TO why; UPDATE t SET p.x = 'new', s.c = 8; TABLE t
BEGIN; DROP TYPE colour CASCADE; TABLE t; ROLLBACK; TABLE t
DROP TYPE colour CASCADE
TABLE t
ALTER TYPE point3 ALTER ATTRIBUTE why TYPE int -- 0A000
-- a row type whose field and user go in one command
CREATE DOMAIN gone AS int; CREATE TABLE source (a gone, b int); INSERT INTO source VALUES (1, 2)
CREATE TABLE copies AS SELECT s FROM source s; CREATE MATERIALIZED VIEW doomed AS SELECT s, 1::gone AS g FROM source s
DROP DOMAIN gone CASCADE
TABLE source; TABLE copies
-- a dropped range type that a field has
CREATE TYPE span AS RANGE (subtype = int); CREATE TYPE pair AS (a span, b int); CREATE TABLE t (p pair, s span, ss span_multirange)
INSERT INTO t VALUES (('[1,2)', 3)::pair, '[1,5)', '{[1,2)}')
DROP TYPE span CASCADE
TABLE t
-- columns of every kind
CREATE COLLATION own (locale = 'C'); CREATE FUNCTION twice(int) RETURNS int IMMUTABLE LANGUAGE sql RETURN $1 * 2
CREATE TABLE t (r regclass, q tsquery, v oidvector, x xml, w text COLLATE own UNIQUE, a int[] UNIQUE, j jsonb UNIQUE, n int DEFAULT twice(2) CHECK (twice(n) < 99), acl aclitem, "slrq.name" tid)
INSERT INTO t VALUES ('t', plainto_tsquery('english', 'the'), '', '<a/>', 'w', '{1,2}', '{"a": 1.0}', DEFAULT, makeaclitem(0, 'pg_monitor'::regrole, 'SELECT', false), '(1,2)')
INSERT INTO t (a) VALUES ('{1,2}') -- 23505
INSERT INTO t (j) VALUES ('{"a": 1}') -- 23505
INSERT INTO t (w) VALUES ('w') -- 23505
UPDATE t SET a[3] = 7, j['b'] = '2'; TABLE t
-- keys and defaults from extensions
CREATE EXTENSION citext; CREATE EXTENSION "uuid-ossp"; CREATE EXTENSION btree_gist; CREATE EXTENSION hstore
CREATE TABLE t (id uuid DEFAULT uuid_generate_v1(), n int, email citext UNIQUE, tags hstore, during daterange, EXCLUDE USING gist (n WITH =, during WITH &&))
CREATE SEQUENCE s; ALTER SEQUENCE s OWNED BY t.n
INSERT INTO t (n, email, tags, during) VALUES (1, 'Ann', 'a=>1', '[2026-01-01,2026-02-01)'), (2, 'Bob', NULL, '[2026-01-01,2026-02-01)')
INSERT INTO t (email) VALUES ('ANN') -- 23505
UPDATE t SET n = 1 -- 23P01
INSERT INTO t (email) VALUES ('bob') ON CONFLICT (email) DO UPDATE SET tags = 'b=>2'; SELECT email, tags FROM t WHERE email = 'BOB'
-- many unique indexes
CREATE TABLE t (a int UNIQUE, b int UNIQUE, c int UNIQUE, d int UNIQUE, e int UNIQUE, f int UNIQUE, g int UNIQUE, h int UNIQUE, i int, j int)
INSERT INTO t VALUES (1, 1, 1, 1, 1, 1, 1, 1, 1, 1); CREATE UNIQUE INDEX ninth ON t (i); CREATE UNIQUE INDEX wide ON t (j, a, b, c, d, e, f, g) NULLS NOT DISTINCT
INSERT INTO t (i) VALUES (1) -- 23505
INSERT INTO t (j) VALUES (2), (2) -- 23505
DO $$BEGIN FOR n IN 1..70 LOOP EXECUTE format('CREATE UNIQUE INDEX ON t ((j + %s)) WHERE j = %1$s', n); END LOOP; END$$
INSERT INTO t (a, j) VALUES (2, 70)
INSERT INTO t (a, j) VALUES (3, 70) -- 23505
-- an index that comes back under a new OID
CREATE TABLE t (code varchar(9) PRIMARY KEY, n int); INSERT INTO t VALUES ('a', 1)
ALTER TABLE t ALTER code TYPE text
INSERT INTO t VALUES ('a', 2) -- 23505
BEGIN; INSERT INTO t VALUES ('b', 2); ALTER TABLE t ALTER code TYPE varchar; INSERT INTO t VALUES ('b', 3) ON CONFLICT (code) DO UPDATE SET n = 4; COMMIT
REINDEX TABLE CONCURRENTLY t
INSERT INTO t VALUES ('b', 2) -- 23505
CREATE UNIQUE INDEX CONCURRENTLY failed ON t ((n * 0)) -- 23505
DROP INDEX CONCURRENTLY failed
SELECT * FROM t WHERE code >= 'a'
-- heap options and other forms of ALTER TABLE
CREATE UNLOGGED TABLE t (id int PRIMARY KEY, body text COMPRESSION pglz) WITH (fillfactor = 50, autovacuum_enabled = off, toast.autovacuum_enabled = off)
INSERT INTO t VALUES (1, repeat('x', 100000))
ALTER TABLE t SET LOGGED, SET (fillfactor = 70), ALTER body SET STORAGE external, ALTER id SET STATISTICS 5, REPLICA IDENTITY FULL, CLUSTER ON t_pkey
SELECT reloptions FROM pg_class WHERE oid = 't'::regclass
ALTER TABLE t SET (nope = 1) -- 22023
CLUSTER t
VACUUM (FULL, ANALYZE) t
ALTER TABLE t ALTER id ADD GENERATED ALWAYS AS IDENTITY (START 5), ADD at serial; INSERT INTO t (body) VALUES ('y'); SELECT id, length(body), at FROM t
CREATE TYPE model AS (a int, b text); CREATE TABLE typed OF model (PRIMARY KEY (a)); INSERT INTO typed VALUES (1, 'b')
ALTER TYPE model DROP ATTRIBUTE b CASCADE, ADD ATTRIBUTE c int CASCADE; TABLE typed
CREATE TABLE empty (); INSERT INTO empty DEFAULT VALUES; TABLE empty
-- schemas
CREATE SCHEMA made_here CREATE TABLE t (id int PRIMARY KEY) CREATE VIEW v AS TABLE t
INSERT INTO made_here.v VALUES (1); ALTER SCHEMA made_here RENAME TO renamed_here
TABLE renamed_here.v; CREATE TABLE moved AS SELECT 2 AS n; ALTER TABLE moved SET SCHEMA renamed_here
TABLE renamed_here.moved; DROP SCHEMA renamed_here CASCADE
TABLE renamed_here.moved -- 42P01
-- temporary tables
CREATE TEMP TABLE brief (id int PRIMARY KEY) ON COMMIT DELETE ROWS
BEGIN; INSERT INTO brief VALUES (1); TABLE brief; COMMIT; TABLE brief
INSERT INTO brief VALUES (1)
CREATE TEMP TABLE kept AS SELECT 1 AS n
TABLE brief; TABLE kept
DISCARD TEMP
TABLE kept -- 42P01
-- settings that change how statements are read
CREATE TABLE t (k int, v text, a text[]); SET standard_conforming_strings = off; SET escape_string_warning = off; SET array_nulls = off
INSERT INTO t VALUES (2, 'it\'s', '{NULL}'); SELECT v, a[1] IS NULL FROM ONLY t WHERE v = 'it\'s'
-- syntax of version 17
CREATE TABLE t (k int PRIMARY KEY, j jsonb, at timestamptz); INSERT INTO t VALUES (1, '{"a": [1, 2], "b": 7}', '2026-01-01'), (2, '{}', NULL)
SELECT k, x, at AT LOCAL FROM ONLY t, JSON_TABLE(j, '$.a[*]' COLUMNS (x integer PATH '$')) jt
UPDATE t SET k = JSON_VALUE(j, '$.b' RETURNING integer) WHERE JSON_EXISTS(j, '$.b')
MERGE INTO t USING (VALUES (2), (3)) s (k) ON t.k = s.k WHEN NOT MATCHED BY SOURCE THEN DELETE WHEN NOT MATCHED THEN INSERT VALUES (s.k) RETURNING merge_action(), t.k
ALTER TABLE t ADD twice int GENERATED ALWAYS AS (k * 2) STORED; ALTER TABLE t ALTER twice SET EXPRESSION AS (k * 3); TABLE t
ALTER TABLE t SET ACCESS METHOD heap; ALTER TABLE t SET ACCESS METHOD DEFAULT; TABLE t
-- syntax of version 18
CREATE TABLE t (k int PRIMARY KEY, j jsonb, twice int GENERATED ALWAYS AS (k * 2) VIRTUAL CHECK (twice < 100)); INSERT INTO t VALUES (1, '1'), (2, '2')
UPDATE t SET k = k + 10 RETURNING old.k, new.k, old.twice, new.twice
INSERT INTO t VALUES (11), (6) ON CONFLICT (k) DO UPDATE SET j = '9' RETURNING old.j, new.j
INSERT INTO t VALUES (50) -- 23514
DELETE FROM t WHERE twice = 12 RETURNING old.*, new IS NULL; TABLE t
CREATE TABLE lease (id int4range, during daterange, PRIMARY KEY (id, during WITHOUT OVERLAPS))
CREATE TABLE visit (id int4range, during daterange, FOREIGN KEY (id, PERIOD during) REFERENCES lease)
INSERT INTO lease VALUES ('[1,2)', '[2026-01-01,2026-02-01)'), ('[1,2)', '[2026-02-01,2026-03-01)'); INSERT INTO visit VALUES ('[1,2)', '[2026-01-15,2026-02-15)')
INSERT INTO lease VALUES ('[1,2)', '[2026-01-31,2026-02-01)') -- 23P01
DELETE FROM lease WHERE during @> date '2026-02-02' -- 23503
