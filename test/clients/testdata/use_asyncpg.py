import asyncio
import datetime
from decimal import Decimal

import asyncpg


async def read(conn):
    between = await conn.prepare("SELECT * FROM trades WHERE price BETWEEN $1 AND $2 AND volume <= $3 ORDER BY id")
    print([t.name for t in between.get_parameters()], [(a.name, a.type.name) for a in between.get_attributes()])
    for low in range(100, 108):
        print(await between.fetch(Decimal(low), Decimal(low) + Decimal("0.75"), 5000))
    print(await conn.fetchval("SELECT count(*) FROM trades WHERE ts < $1", datetime.datetime(2026, 1, 2, tzinfo=datetime.timezone.utc)))
    print(await conn.fetchrow("SELECT * FROM trades WHERE volume = ANY($1::int[]) ORDER BY id", [37, 74]))
    async with conn.transaction(isolation="repeatable_read", readonly=True):
        # A cursor here is a portal, read with a row limit in Execute.
        print(sorted([r["id"] async for r in conn.cursor("SELECT id FROM trades WHERE volume < $1", 300, prefetch=7)]))


async def write(conn):
    await conn.executemany("INSERT INTO trades (id, price, tags) VALUES ($1, $2, $3)", [(9000 + i, 500 + i, ["é", None]) for i in range(20)])
    print(await conn.copy_records_to_table("trades", records=[(9100 + i, i) for i in range(50)], columns=["id", "volume"]))
    print(await conn.execute("UPDATE trades SET volume = $1 WHERE price >= $2", 7, 510))
    try:
        await conn.executemany("INSERT INTO trades (id, volume) VALUES ($1, $2)", [(9200, 1), (9201, -1)])
    except asyncpg.PostgresError as e:
        print(e.sqlstate, e.message, e.constraint_name)
    try:
        await conn.fetch("SELECT pg_sleep(60) FROM trades WHERE price = 510", timeout=1)
    except asyncio.TimeoutError:
        print("cancelled", await conn.fetchval("SELECT count(*) FROM trades WHERE price >= 510"))


async def main():
    # The pool resets its connection between the two.
    async with asyncpg.create_pool(min_size=1, max_size=1) as pool:
        for work in read, write:
            async with pool.acquire() as conn:
                await work(conn)


asyncio.run(main())
