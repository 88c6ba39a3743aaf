\pset format unaligned
SELECT * FROM trades ORDER BY id;
SELECT * FROM answers ORDER BY 1, 2, 3;
