-- Reads of shop.sql. A name starts with what finds the rows: index, scan, none, or any for a mix.
-- index_comparisons
SELECT * FROM items WHERE price > 20
SELECT * FROM items WHERE 20 <= price AND 5 > stock
SELECT id FROM items WHERE price BETWEEN SYMMETRIC 12 AND 3
SELECT id FROM items WHERE price NOT BETWEEN 2 AND 24
SELECT id FROM items WHERE stock IN (1, 5, NULL) OR price IS NULL
SELECT id FROM items WHERE stock = ANY ('{{1,2},{3,4}}'::bigint[])
SELECT id FROM items WHERE stock > ALL (ARRAY[3, 9]) AND price < ANY (ARRAY[3, 9.5])
SELECT id FROM items WHERE NOT (price < 20 OR stock >= 4)
SELECT id FROM items WHERE NOT (stock IS NOT NULL)
SELECT id FROM items WHERE name = 'n3' OR name IN ('n1', 'it''s')
SELECT id FROM items WHERE name >= 'n7' COLLATE "C"
SELECT id FROM items WHERE sold
SELECT id FROM items WHERE sold = false
SELECT id FROM items WHERE sold IS UNKNOWN OR sold IS FALSE
SELECT id FROM items WHERE price > 20 AND length(name) = 2 AND id <> 3
-- index_casts
SELECT id FROM items WHERE stock::numeric >= 11.5
SELECT id FROM items WHERE stock::real < 2 AND price::float8 <= 9.25
SELECT id FROM items WHERE price::integer = 9 OR price::numeric(4,0) = 3
SELECT id FROM items WHERE added::date = '2026-03-05'
SELECT id FROM items WHERE added::timestamp(0) < timestamp '2026-03-05 03:00'
SELECT id FROM items WHERE added < date '2026-03-05'
SELECT id FROM items WHERE date_trunc('WEEK', added) = '2026-03-09' OR date_trunc('day', added::timestamp)::date = '2026-03-01'
SELECT id FROM items WHERE price IS NOT DISTINCT FROM 9.25 OR stock IS NOT DISTINCT FROM nullif(1, 1)
-- index_column_aliases
SELECT a, c FROM items AS t (a, b, c) WHERE b > 20
SELECT x FROM items AS t (x, y, added) WHERE y > 20
SELECT * FROM items AS t (x, stock, price), items u WHERE t.price = 12 AND u.id = x AND u.price > 0
-- scan_misleading_column_aliases
SELECT * FROM items AS t (price, id) WHERE price > 100
-- index_computed_bounds
SELECT id FROM items WHERE added < statement_timestamp() - interval '100 years'
SELECT id FROM items WHERE price > (SELECT max(stock) / 2 FROM shelves)
SELECT id FROM items WHERE added > now() - interval '100 years' AND added < current_date + 36500
SELECT id FROM items WHERE added >= date_trunc('week', to_timestamp('2026-03-25', 'YYYY-MM-DD'))
SELECT id FROM items WHERE added >= (timestamptz '2026-03-25 00:00+00' + interval '1 day') AT TIME ZONE 'Asia/Tokyo'
SELECT id FROM items WHERE stock <= extract(month FROM timestamptz '2026-03-25 00:00+00')
-- index_beside_what_is_not_sql
SELECT id FROM items WHERE price > 20 AND stock NOT IN (SELECT stock FROM shelves WHERE stock > 0)
SELECT id FROM items WHERE price > 20 AND stock > (SELECT min(stock) FROM shelves)
SELECT label, (SELECT count(*) FROM items i WHERE i.stock = s.stock AND price > 20) FROM shelves s
SELECT id FROM items WHERE price > 20 AND CASE WHEN stock > 3 AND id < 50 THEN true ELSE id = 7 END
-- index_through_views_and_joins
SELECT * FROM cheap
SELECT * FROM labelled WHERE cost > 8
SELECT public.cheap.id, c FROM public.cheap, cheap c WHERE c.id = cheap.id
SELECT * FROM guarded WHERE stock > 9
SELECT * FROM shelves s LEFT JOIN items i ON i.stock = s.stock AND i.price > 20
SELECT id FROM items i JOIN shelves s ON i.stock = s.stock WHERE s.stock = 2
SELECT id FROM items WHERE price < 1 UNION ALL SELECT id FROM items WHERE price < 2
WITH shelves AS (SELECT 1 AS stock, 'wrong' AS label) SELECT * FROM labelled
-- index_limits
SELECT 1 FROM items WHERE price > 5 LIMIT 7
SELECT 1 FROM items WHERE price > 20 OFFSET 3 ROWS FETCH FIRST (2 + 2) ROWS ONLY
SELECT 1 FROM items WHERE price > 20 FETCH NEXT ROW ONLY
SELECT 1 FROM items WHERE price > 20 LIMIT ALL OFFSET 20
SELECT 1 FROM (SELECT * FROM items WHERE price > 5 LIMIT 3) x LIMIT NULL
(SELECT 1 FROM items WHERE price > 5 LIMIT 3)
SELECT stock FROM items WHERE stock = 4 ORDER BY stock FETCH FIRST 1 ROW WITH TIES
SELECT generate_series(1, 2) > 0 FROM items WHERE price > 20 LIMIT 5
-- none_probes
SELECT * FROM items WHERE 0 = 1
SELECT count(*) FROM items WHERE price > NULL
SELECT count(*) FROM items WHERE price > 9 AND price < 3
SELECT count(*) FROM items WHERE stock = ANY ('{}')
WITH items AS (SELECT 1 AS id) SELECT * FROM items
SELECT count(*) FROM items
-- scan_no_range
SELECT count(id) FROM items
SELECT id FROM items WHERE price > 20 OR id = 1
SELECT id FROM items WHERE stock <> 3
SELECT id FROM items WHERE stock NOT IN (1, 2)
SELECT id FROM items WHERE stock > ALL ('{}')
SELECT id FROM items WHERE price IS DISTINCT FROM 9.25
SELECT id FROM items WHERE (price > 20) IS NOT TRUE
SELECT id FROM items WHERE (price > 20) = (stock > 5)
SELECT id FROM items WHERE -price < -20
SELECT id FROM items WHERE price > stock
SELECT id FROM items WHERE date_trunc('day', added, 'Asia/Tokyo') < '2026-03-04'
SELECT id FROM items WHERE price::text > '3'
SELECT id FROM items WHERE price::numeric(3,-1) = 10
SELECT id FROM items WHERE name::varchar(1) = 'n'
SELECT id FROM items WHERE name::char(4) = 'n1  '
SELECT id FROM items WHERE name > 'N5' COLLATE "und-x-icu"
SELECT * FROM (SELECT id, price, rank() OVER (ORDER BY id) FROM items) x WHERE price > 20
SELECT * FROM (SELECT id, price FROM items ORDER BY id LIMIT 30) x WHERE price > 20
SELECT s.label, i.id FROM shelves s LEFT JOIN items i USING (stock) WHERE i.price IS NULL
SELECT * FROM shelves s FULL JOIN items i ON i.stock = s.stock AND i.price > 20
-- any_spellings
TABLE items
TABLE ONLY public.items UNION ALL TABLE items *
SELECT id FROM ONLY (items), ONLY archive . /* gap */ items AS old (n, p) WHERE n = id
SELECT U&"\0069d" FROM U&"!0069tems" UESCAPE '!' WHERE 'é' <> $x$ ; ' $x$
SELECT ID FROM"items"WHERE"price">20
SELECT "Odd ""name""" FROM archive.items
SELECT count(*) FROM items NATURAL JOIN shelves
SELECT j.* FROM (items JOIN shelves USING (stock)) j
SELECT u.stock FROM items JOIN shelves USING (stock) AS u
SELECT FROM items WHERE price > 25
SELECT * FROM shelves s WHERE stock IN (SELECT stock FROM items) FOR UPDATE OF s
-- any_qualified_names
SELECT public.items.id, public.items.* FROM items
SELECT public.items.id, archive.items.price FROM public.items JOIN archive.items ON public.items.id = archive.items.id
SELECT items.name, (SELECT public.items.id FROM archive.items WHERE items.id = 1) FROM items
SELECT (SELECT public.items.stock FROM shelves items WHERE items.stock = 1) FROM items
SELECT items.id FROM (SELECT public.items.id FROM public.items) AS items
-- any_whole_rows
SELECT i, pg_typeof(i) FROM items i WHERE price > 20
SELECT to_jsonb(items.*), row_to_json(items) FROM items
SELECT worth(i), i.worth, (i).name FROM items i
SELECT count(i.*) FROM shelves LEFT JOIN items i USING (stock)
SELECT label FROM shelves LEFT JOIN items i USING (stock) WHERE i IS NULL
SELECT l, pg_typeof(l) FROM labelled l
-- any_scopes
WITH items AS (SELECT * FROM items WHERE price > 20) SELECT * FROM items
WITH a AS (SELECT id FROM items), items AS (SELECT 0 AS id) SELECT * FROM a UNION SELECT * FROM items UNION SELECT -id FROM public.items
WITH RECURSIVE a AS (SELECT id FROM items), items AS (SELECT 0 AS id) SELECT * FROM a
WITH RECURSIVE r AS (SELECT 1 AS id UNION SELECT stock + 1 FROM items JOIN r USING (id)) SELECT * FROM r
SELECT (WITH items AS (SELECT 0 AS id) SELECT id FROM items), id FROM items
SELECT label, x.* FROM shelves s, LATERAL (SELECT id FROM items WHERE stock = s.stock ORDER BY id LIMIT 2) x
SELECT id, t FROM items, unnest(tags) t
SELECT stock, sum(price), grouping(stock) FROM items GROUP BY ROLLUP (stock)
SELECT DISTINCT ON (stock) id, sum(price) OVER w FROM items WINDOW w AS (ORDER BY added) ORDER BY stock, name, id
VALUES ((SELECT max(id) FROM items))
-- any_errors
SELECT 'é', nope FROM items -- 42703
SELECT id FROM items GROUP BY stock -- 42803
SELECT id / (stock - 1) FROM items -- 22012
SELECT id FROM items, items -- 42712
SELECT id FROM items WHERE -- 42601
SELECT 1 FROM items WHERE price > 5 LIMIT -1 -- 2201W
-- any_outer_values
SELECT k, (SELECT count(*) FROM items WHERE stock = s.k) FROM (SELECT 1 k UNION ALL SELECT 5) s
SELECT k, (SELECT count(*) FROM items WHERE price < s.k + 1) FROM (SELECT 1 k UNION ALL SELECT 20) s
SELECT k, (SELECT count(*) FROM items WHERE stock = ANY (s.k)) FROM (SELECT ARRAY[1] k UNION ALL SELECT ARRAY[2, 3]) s
SELECT k, (SELECT count(*) FROM items WHERE name = s.k) FROM (SELECT 'n1' COLLATE "C" k UNION ALL SELECT 'n2' COLLATE "C") s
SELECT k, (SELECT count(*) FROM items WHERE added < timestamp '2026-03-05' AT TIME ZONE s.k) FROM (SELECT 'Asia/Tokyo' k UNION ALL SELECT 'Pacific/Honolulu') s
SELECT k, x.* FROM (SELECT 1 k UNION ALL SELECT 5) s, LATERAL (SELECT count(*) FROM items WHERE stock = abs(s.k)) x
SELECT label, (SELECT count(*) FROM items WHERE stock = coalesce(s.k, 9)) FROM shelves LEFT JOIN (SELECT 5 k, stock FROM shelves WHERE stock = 1) s USING (stock)
