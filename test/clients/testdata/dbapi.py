"""What every DB-API driver is put through."""

import datetime
from decimal import Decimal


def show(cursor):
    print([tuple(column)[:2] for column in cursor.description])
    for row in cursor.fetchall():
        print([bytes(value) if isinstance(value, memoryview) else value for value in row])


def exercise(conn, mark, error):
    """Reads and writes inside the transactions that the driver opens unasked."""
    cur = conn.cursor()

    def run(sql, *params):
        cur.execute(sql.replace("?", mark), params)
        return cur

    for low in range(100, 108):  # drivers prepare a statement that they see often
        show(run("SELECT * FROM trades WHERE price BETWEEN ? AND ? AND volume <= ? ORDER BY id",
                 low, Decimal(low) + Decimal("0.75"), 5000))
    show(run("SELECT count(*) FROM trades WHERE ts < ?", datetime.datetime(2026, 1, 2)))
    show(run("SELECT id FROM trades WHERE volume = ?", None))
    show(run("SELECT * FROM trades WHERE 0 = 1"))

    cur.executemany("INSERT INTO trades (id, symbol, price, volume) VALUES (?, ?, ?, ?)".replace("?", mark),
                    [(9000 + i, "it's \\ é", 500 + i, i or None) for i in range(8)])
    print(run("UPDATE trades SET volume = volume + ? WHERE price >= ?", 10, 504).rowcount)
    show(run("DELETE FROM trades WHERE price = ? RETURNING id, symbol", 501))
    conn.commit()

    print(run("DELETE FROM trades WHERE volume < ?", 3000).rowcount)
    try:
        run("INSERT INTO trades (id, volume) VALUES (?, ?)", 9100, -1)
    except error as e:
        print(type(e).__name__)
    conn.rollback()
