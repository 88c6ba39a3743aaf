import psycopg

from dbapi import exercise, show

conn = psycopg.connect()
exercise(conn, "%s", psycopg.Error)

show(conn.execute("SELECT * FROM trades WHERE volume = ANY(%b) ORDER BY id", ([37, 74, 111],), binary=True))
with conn.cursor("named", scrollable=True) as cur:
    cur.execute("SELECT id, price FROM trades WHERE volume < %s ORDER BY id", (300,))
    print(cur.fetchmany(5))
    cur.scroll(-2)
    show(cur)
print(list(conn.cursor().stream("SELECT id FROM trades WHERE price > %s ORDER BY id", (199,))))
conn.commit()

with conn.pipeline(), conn.transaction():
    conn.execute("INSERT INTO trades (id, price) VALUES (%s, %s)", (9200, 700))
    with conn.transaction(force_rollback=True):
        conn.execute("INSERT INTO trades (id, price) VALUES (%s, %s)", (9201, 701))
    print(conn.execute("SELECT id FROM trades WHERE price >= %s ORDER BY id", (700,)).fetchall())

with conn.cursor() as cur:
    with cur.copy("COPY trades (id, volume, symbol) FROM STDIN (FORMAT binary)") as copy:
        copy.set_types(["int8", "int4", "text"])
        for i in range(50):
            copy.write_row((9300 + i, 20000 + i, "a\tb"))
    with cur.copy("COPY (SELECT id, symbol FROM trades WHERE volume > 20040 ORDER BY id) TO STDOUT") as copy:
        print(list(copy.rows()))
conn.commit()
