import { DataTypes, Op, Sequelize } from 'sequelize';

const { PGHOST, PGPORT, PGDATABASE, PGUSER, PGPASSWORD } = process.env;
const db = new Sequelize(PGDATABASE, PGUSER, PGPASSWORD, { dialect: 'postgres', host: PGHOST, port: PGPORT, logging: false });
const show = (label, value) => console.log(label, JSON.stringify(value));
const failure = (e) => [e.name, e.fields, e.parent?.code];

const columns = {
  email: { type: DataTypes.STRING, allowNull: false, unique: true },
  nick: { type: DataTypes.TEXT, unique: true },
  age: DataTypes.INTEGER,
  plan: { type: DataTypes.ENUM('free', 'paid'), defaultValue: 'free' },
  prefs: DataTypes.JSONB,
};
const options = () => ({ timestamps: false, indexes: [{ fields: ['age'] }] });
let User = db.define('User', columns, options());
await db.sync({ force: true });
await db.sync();
const catalog = db.getQueryInterface();
show('tables', (await catalog.showAllTables()).filter((name) => ['Users', 'trades'].includes(name)).sort());
show('columns', await catalog.describeTable('Users'));
show('indexes', (await catalog.showIndex('Users')).map((index) => index.definition));

show('create', await User.create({ email: 'ann@example.org', nick: 'ann', age: 30, prefs: { a: ["it's"] } }));
await User.bulkCreate(Array.from({ length: 20 }, (_, i) => ({ email: `u${i}@example.org`, age: 20 + i })));
show('duplicate', await User.create({ email: 'ann@example.org' }).catch(failure));
show('upsert', await User.upsert({ email: 'ann@example.org', age: 31, plan: 'paid' }));
show('upsert', await User.upsert({ email: 'bob@example.org', age: 50 }));
show('bulk', await User.bulkCreate([{ email: 'u1@example.org', age: 71 }, { email: 'cy@example.org', age: 72 }],
  { updateOnDuplicate: ['age'], conflictAttributes: ['email'] }));

const findOrCreate = (email, defaults, transaction) => User.findOrCreate({ where: { email }, defaults, transaction }).catch(failure);
show('found', await findOrCreate('ann@example.org', { age: 1 }));
show('created', await findOrCreate("dé'; $1 $$ \\ copy Users@example.org", { age: 33, prefs: { b: 1 } }));
show('other key', await findOrCreate('eve@example.org', { nick: 'ann' }));
// The caught violation leaves the transaction usable.
await db.transaction(async (transaction) => {
  show('created', await findOrCreate('fay@example.org', { nick: 'fay' }, transaction));
  show('other key', await findOrCreate('gus@example.org', { nick: 'fay' }, transaction));
  show('update', await User.update({ age: 44 }, { where: { email: 'fay@example.org' }, transaction }));
  const locked = await User.findByPk(1, { transaction, lock: true });
  await locked.increment('age', { transaction });
});
// Another session makes the row between the search and the insert.
User.addHook('beforeCreate', 'race', () => db.query(`INSERT INTO "Users" (email, age) VALUES ('hal@example.org', 60)`));
show('raced', await findOrCreate('hal@example.org', { age: 61 }));
User.removeHook('beforeCreate', 'race');

show('range', await User.findAndCountAll({ where: { age: { [Op.between]: [30, 33] } }, order: ['id'], limit: 4 }));
show('destroy', await User.destroy({ where: { age: { [Op.lt]: 25 } } }));
User = db.define('User', { email: columns.email, age: DataTypes.BIGINT, plan: columns.plan, city: DataTypes.TEXT }, options());
await db.sync({ alter: true });
show('all', await User.findAll({ order: ['id'] }));
await db.close();
