import { PostgresConnection } from '@malloydata/db-postgres';
import { SingleConnectionRuntime } from '@malloydata/malloy';

const connection = new PostgresConnection({ name: 'pg' });
const model = new SingleConnectionRuntime({ connection }).loadModel(`
  source: symbols is pg.table('public.symbols')
  source: trades is pg.table('public.trades') extend {
    join_one: symbols on symbol = symbols.symbol
    measure: n is count(), total is volume.sum()
  }`);
const rows = async (query) => (await model.loadQuery('run: trades -> ' + query).run({ rowLimit: 1000 })).data.toObject();
const show = async (query) => console.log(JSON.stringify(await rows(query), (_, value) => (typeof value === 'bigint' ? String(value) : value)));

console.log((await model.getModel()).getExploreByName('trades').allFields.map((field) => field.name + ':' + field.type).join());
await show('{ where: price >= 195 and volume <= 5000; select: id, symbol, price, volume, ts; order_by: id }');
await show('{ where: price < 20; group_by: symbols.sector; aggregate: n, total; order_by: sector }');
await show('{ where: ts ? @2026-01-02; group_by: symbol; aggregate: n; nest: by_lit is { group_by: lit; aggregate: total; order_by: lit }; order_by: symbol }');

// A sample's rows differ between servers, unless it takes them all.
const index = (sample) => `{ index: symbol; sample: ${sample} } -> { where: fieldName = 'symbol'; select: fieldValue, weight; order_by: fieldValue }`;
const weight = async (sample) => (await rows(index(sample))).reduce((sum, row) => sum + Number(row.weight), 0);
await show(index('100%'));
const half = await weight('50%');
console.log(half > 0 && half < 2000);
process.exit(0);
