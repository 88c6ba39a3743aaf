import os

import pyodbc

from dbapi import exercise, show

login = "Driver={{PostgreSQL Unicode}};Server={PGHOST};Port={PGPORT};Database={PGDATABASE};Uid={PGUSER};Pwd={PGPASSWORD};".format(**os.environ)

conn = pyodbc.connect(login)
print([(row.table_name, row.table_type) for row in conn.cursor().tables(table="trades")])
print([(row.column_name, row.type_name, row.column_size, row.nullable) for row in conn.cursor().columns("trades")])
exercise(conn, "?", pyodbc.Error)

cur = conn.cursor()
cur.fast_executemany = True
cur.executemany("INSERT INTO trades (id, volume) VALUES (?, ?)", [(9200 + i, i) for i in range(30)])
conn.commit()

# As Tableau sets it up: BEGIN, a WITH HOLD cursor and FETCH, in one string.
cur = pyodbc.connect(login + "UseDeclareFetch=1;Fetch=10", autocommit=True).cursor()
show(cur.execute("SELECT id, price FROM trades WHERE price >= 195.00000000000003 ORDER BY id"))
show(cur.execute("SELECT id, {fn UCASE(symbol)} FROM trades WHERE ts < {ts '2026-01-01 06:00:00'} AND volume > ? ORDER BY id", 10))
cur.execute("CREATE TEMP TABLE extract AS SELECT symbol, count(*) AS n FROM trades WHERE volume < 500 GROUP BY 1")
show(cur.execute("SELECT * FROM extract ORDER BY 1"))
