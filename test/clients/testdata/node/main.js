import pg from 'pg';
import Cursor from 'pg-cursor';

const client = new pg.Client();
await client.connect();

async function show(...query) {
  for (const { command, rowCount, fields, rows } of [await client.query(...query)].flat()) {
    console.log(command, rowCount, JSON.stringify(fields.map((f) => [f.name, f.dataTypeID, f.dataTypeModifier])));
    for (const row of rows) console.log(JSON.stringify(row));
  }
}

// Every parameter goes as text, with no type.
const text = 'SELECT * FROM trades WHERE price BETWEEN $1 AND $2 AND volume <= $3 ORDER BY id';
for (let low = 100; low < 108; low++) await show({ name: 'between', text, values: [low, low + 0.75, '5000'] });
await show(text, [100, null, 5000]);
await show('SELECT id FROM trades WHERE volume = ANY($1) ORDER BY id', [[37, 74, 111]]);
await show('SELECT count(*) FROM trades WHERE ts < $1', [new Date('2026-01-02T00:00:00Z')]);
await show('SELECT 1; SELECT count(*) FROM trades WHERE price < 5; SELECT count(*) FROM large_trades');

// A cursor is a portal that is read with Flush, and no Sync.
const cursor = client.query(new Cursor('SELECT id FROM trades WHERE volume < $1', [300]));
const ids = [];
for (let rows; (rows = await cursor.read(7)).length > 0; ) ids.push(...rows.map((row) => Number(row.id)));
await cursor.close();
console.log(ids.sort((a, b) => a - b).join());

await show('BEGIN');
await show('INSERT INTO trades (id, price, note, raw) VALUES ($1, $2, $3, $4) RETURNING *', [9000, 500, { a: ["it's"] }, Buffer.from([0, 255])]);
await show('INSERT INTO trades (id, price) SELECT * FROM unnest($1::bigint[], $2::numeric[])', [[9001, 9002], [501, 502]]);
await show('UPDATE trades SET volume = $1 WHERE price > $2', [7, 500]);
await show('COMMIT');
await show('INSERT INTO trades (id) VALUES ($1)', [null]).catch((e) => console.log(e.code, e.message, e.table, e.column));
await client.end();
