\set low random(0, 190)
\set id 10000 + 1000000 * :client_id + random(1, 999999)
SELECT count(*) AS n, sum(volume) AS total FROM trades WHERE price BETWEEN :low AND :low + 5 \gset
INSERT INTO answers VALUES (:low, :n, :total);
BEGIN;
INSERT INTO trades (id, price, volume) VALUES (:id, :id, :n);
UPDATE trades SET volume = volume + 1 WHERE price = :id;
END;
