-- Writes to shop.sql, each rolled back.
-- insert_values
INSERT INTO items VALUES (200, 1.005, 2.5, 'new', '2026-05-05', '{a}', 't') RETURNING *
INSERT INTO items (name, id) VALUES ('a', 1), (DEFAULT, 2), (12, '3') RETURNING id, stock, name
INSERT INTO items AS i VALUES (1, DEFAULT, (DEFAULT)) RETURNING i, i.worth, pg_typeof(i)
INSERT INTO public.items (id) OVERRIDING SYSTEM VALUE (VALUES (1), (2)) RETURNING public.items.id
INSERT INTO items VALUES (generate_series(1, 3))
INSERT INTO items (id) VALUES ((SELECT max(id) + 1 FROM items)), (0) RETURNING 'x'
INSERT INTO fits DEFAULT VALUES RETURNING *
INSERT INTO fits VALUES (2, 'ab     ', B'10', ARRAY['a', 'b   '], '2026-01-01 10:00:00.7') RETURNING *
INSERT INTO fits (k, i) VALUES (3, '3'), (4, '1 day 5 hours') RETURNING i
-- insert_select
INSERT INTO fits (c, i) SELECT 'a', interval '3' day RETURNING i
INSERT INTO items SELECT * FROM items WHERE price > 24
INSERT INTO items SELECT * FROM (SELECT id, price FROM cheap) c RETURNING *
INSERT INTO items (stock, id) SELECT s.stock, 1 FROM shelves s
INSERT INTO items (id, name) SELECT * FROM shelves WHERE stock > 0
INSERT INTO items SELECT 1, NULL, '5', 'n', '2026-01-01'
INSERT INTO items (SELECT id FROM archive.items ORDER BY id LIMIT 2)
INSERT INTO items (id) VALUES (3), (1), (2) ORDER BY 1 LIMIT 2
INSERT INTO items TABLE cheap
INSERT INTO fits SELECT * FROM fits UNION ALL SELECT * FROM fits
WITH c AS (SELECT id FROM items WHERE price < 2) INSERT INTO archive.items SELECT * FROM c RETURNING (SELECT count(*) FROM c)
WITH items AS (SELECT 5) INSERT INTO items SELECT * FROM items RETURNING id
-- insert_errors
INSERT INTO items (id, name) VALUES (1, 'far too long') -- 22001
INSERT INTO items (id, name) SELECT id, name || 'far too long' FROM items -- 22001
INSERT INTO items (id, price) VALUES (1, 1), (2, -1) -- 23514
INSERT INTO items (price) VALUES (1) -- 23502
INSERT INTO items (id, price) VALUES (1, 1e9) -- 22003
INSERT INTO items (id) VALUES (true) -- 42804
INSERT INTO items (id) VALUES (1, 2) -- 42601
INSERT INTO items (nope) VALUES (1) -- 42703
INSERT INTO fits (c) SELECT 'abc' || k FROM fits -- 22001
INSERT INTO fits (b) SELECT b || b FROM fits -- 22026
INSERT INTO fits (v) SELECT ARRAY['ab' || k] FROM fits -- 22001
-- update
UPDATE items SET price = price + 1 WHERE price > 20 RETURNING *
UPDATE ONLY items i SET stock=-stock, name = DEFAULT, price = stock WHERE i.stock IN (1, 2) RETURNING i.*, i
UPDATE items SET sold = price IS DISTINCT FROM 9.25, stock = DEFAULT
UPDATE items SET (price, stock) = (stock, price), (name) = ROW('x') WHERE id < 9
UPDATE items SET (stock, name) = (SELECT stock * 2, label FROM shelves WHERE stock = items.stock), id = -id WHERE price < 9 RETURNING *
UPDATE public.items SET price = public.items.stock WHERE public.items.price < 3 RETURNING public.items.price
UPDATE items SET name = label FROM shelves s WHERE s.stock = items.stock RETURNING *
UPDATE items SET stock = g FROM generate_series(1, 3) g WHERE id = g RETURNING g, stock
UPDATE items SET stock = 100 / (s.stock - 1) FROM shelves s WHERE s.stock = items.stock AND s.stock + items.id > 0 AND items.stock > 1
UPDATE items SET stock = 0 FROM shelves WHERE price > 24 RETURNING id
UPDATE items a SET price = b.price FROM items b JOIN shelves s ON s.stock = b.stock WHERE a.id = b.id + 1 RETURNING a.id, b.id, label
UPDATE archive.items SET price = public.items.price FROM public.items WHERE public.items.id = archive.items.id
UPDATE items i SET price = worth(i) WHERE i.worth < 5
WITH top AS (SELECT max(price) p FROM items) UPDATE items SET price = 0 FROM top WHERE price = p RETURNING p, price
UPDATE fits SET k = k + 1
UPDATE items SET price = 1 WHERE false
-- update_errors
UPDATE items SET price = price - 5 -- 23514
UPDATE items SET id = NULL WHERE price > 20 -- 23502
UPDATE items SET name = name || 'far too long' -- 22001
UPDATE items SET (stock, name) = (SELECT * FROM shelves) -- 21000
UPDATE items SET stock = 1, stock = 2 -- 42601
UPDATE items SET stock = count(*) -- 42803
-- delete
DELETE FROM items WHERE price > 20 RETURNING *
DELETE FROM ONLY items AS i WHERE stock IS NULL RETURNING i
DELETE FROM items USING shelves s WHERE s.stock = items.stock RETURNING id, s.label, to_jsonb(s)
DELETE FROM items USING shelves s LEFT JOIN shelves b ON false WHERE s.stock = items.stock RETURNING id, b.*, s.label
DELETE FROM items USING shelves WHERE price > 24
DELETE FROM items WHERE id IN (SELECT id + 1 FROM cheap) RETURNING id
DELETE FROM items WHERE price > 5 AND price < (SELECT avg(price) FROM items)
DELETE FROM fits
-- update_of_every_column_with_a_sub_select
UPDATE archive.items SET (id, price) = (SELECT 1, 2), "Odd ""name""" = set_config('test.n', concat(current_setting('test.n', true), 'x'), true)
