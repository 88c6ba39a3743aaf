import io
import sys

import psycopg2
import psycopg2.extras

from dbapi import exercise, show

conn = psycopg2.connect("")
exercise(conn, "%s", psycopg2.Error)

with conn, conn.cursor() as cur:
    psycopg2.extras.execute_values(cur, "INSERT INTO trades (id, price) VALUES %s", [(9200 + i, i) for i in range(250)])
    psycopg2.extras.execute_batch(cur, "UPDATE trades SET lit = true WHERE price = %s", [(i,) for i in range(5)])
    cur.copy_from(io.StringIO("9500\t1.5\n9501\t\\N\n"), "trades", columns=("id", "price"))
    cur.copy_expert("COPY (SELECT * FROM trades WHERE price < 2 ORDER BY id) TO STDOUT", sys.stdout)
    cur.execute("SELECT id FROM trades WHERE volume = ANY(%s) ORDER BY id", ([37, 74, 111],))
    show(cur)

conn.set_session(isolation_level="REPEATABLE READ", readonly=True)
with conn.cursor("named", withhold=True) as cur:
    cur.itersize = 10
    cur.execute("SELECT id, price FROM trades WHERE volume < %s ORDER BY id", (300,))
    conn.commit()
    print(list(cur))
