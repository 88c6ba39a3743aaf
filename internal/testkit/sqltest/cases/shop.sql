-- The tables of reads.sql and writes.sql.
CREATE SCHEMA archive;
CREATE TABLE items (id integer NOT NULL, price numeric(8,2) CHECK (price >= 0), stock integer DEFAULT 7, name varchar(8), added timestamptz, tags text[], sold boolean)
  USING slrq WITH (range_columns = 'price, stock, name, added, sold', bucket_size = 4, leaf_size = 16);
INSERT INTO items
SELECT i, nullif(i * 37 % 101, 0) / 4.0, nullif(i % 13, 0), 'n' || i % 9, timestamptz '2026-03-01 00:00+00' + i * interval '7 hours', ARRAY['t' || i % 3, NULL], nullif(i % 3, 0) = 1
FROM generate_series(1, 120) i;
CREATE TABLE archive.items (id integer, price numeric, "Odd ""name""" text) USING slrq WITH (range_columns = 'price');
INSERT INTO archive.items SELECT i, i * 1.5, 'é' || i FROM generate_series(1, 20) i;
CREATE TABLE fits (k integer, c char(3), b bit(2), v varchar(2)[], t timestamp(0), j jsonb DEFAULT '{"a": 1}', i interval day, CONSTRAINT small CHECK (k < 100))
  USING slrq WITH (range_columns = 'k');
INSERT INTO fits VALUES (1, 'a', '01', '{a,b}', '2026-01-01 10:00', NULL), (1, 'a', '01', '{a,b}', '2026-01-01 10:00', NULL);
CREATE TABLE shelves (stock integer, label text);
INSERT INTO shelves VALUES (1, 'one'), (2, 'two'), (3, 'three'), (40, 'forty'), (NULL, 'none');
CREATE VIEW cheap AS SELECT id, price, stock FROM items WHERE price < 10;
CREATE VIEW labelled (n, cost, place) AS SELECT c.id, c.price, s.label FROM cheap c LEFT JOIN shelves s USING (stock);
CREATE VIEW guarded WITH (security_barrier) AS SELECT id, stock FROM items WHERE id % 2 = 0;
CREATE FUNCTION worth(items) RETURNS numeric LANGUAGE sql AS 'SELECT $1.price * $1.stock';
