import pandas as pd
import sqlalchemy as sa

engine = sa.create_engine("postgresql+psycopg2://")


def show(frame):
    print(frame.dtypes.to_dict())
    print(frame.to_csv(index=False))


print(sorted(sa.inspect(engine).get_table_names()))
trades = sa.Table("trades", sa.MetaData(), autoload_with=engine)
print([(c.name, str(c.type), c.nullable) for c in trades.columns])

with engine.connect() as conn:
    show(pd.read_sql(sa.text("SELECT id, ts, symbol, price, volume FROM trades WHERE price >= :p AND volume <= :v ORDER BY id"),
                     conn, params={"p": 195, "v": 5000}))
    show(pd.read_sql(sa.select(trades.c.symbol, sa.func.avg(trades.c.price))
                     .where(trades.c.volume.in_([37, 74, 111, 148])).group_by(trades.c.symbol).order_by(trades.c.symbol), conn))
    show(pd.read_sql_table("large_trades", conn).sort_values("id"))
    show(pd.read_sql_table("trades", conn, columns=["id", "ts", "price"]).sort_values("id"))
with engine.connect().execution_options(stream_results=True) as conn:
    for chunk in pd.read_sql(sa.text("SELECT id, ratio FROM trades WHERE volume < 300 ORDER BY id"), conn, chunksize=25):
        show(chunk)

frame = pd.DataFrame({"id": range(9000, 9030), "symbol": "it's", "price": [500.25 + i for i in range(30)], "volume": None})
frame[:15].to_sql("trades", engine, if_exists="append", index=False)
frame[15:].to_sql("trades", engine, if_exists="append", index=False, method="multi", chunksize=4)
with engine.begin() as conn:
    print(conn.execute(trades.update().where(trades.c.price > 520).values(volume=1)).rowcount)
    print(conn.execute(trades.delete().where(trades.c.price == 500.25).returning(trades.c.id)).all())
