package sql

import (
	"strings"
	"testing"
)

// findOrCreate is the string with which Sequelize inserts a row.
func findOrCreate(columns, values string) string {
	return `CREATE OR REPLACE FUNCTION pg_temp.testfunc(OUT response "Users", OUT sequelize_caught_exception text) RETURNS RECORD AS $func_1f$ ` +
		`BEGIN INSERT INTO "Users" ("id","email") VALUES ` + values + ` RETURNING * INTO response; EXCEPTION WHEN unique_violation THEN ` +
		`GET STACKED DIAGNOSTICS sequelize_caught_exception = PG_EXCEPTION_DETAIL; END $func_1f$ LANGUAGE plpgsql; ` +
		`SELECT ` + columns + `, testfunc.sequelize_caught_exception FROM pg_temp.testfunc(); DROP FUNCTION IF EXISTS pg_temp.testfunc()`
}

func TestSequelizesFindOrCreate(t *testing.T) {
	p := inSchema(t)
	p.must(`CREATE TABLE "Users" (id serial PRIMARY KEY, email varchar(40) UNIQUE, plan text DEFAULT 'free') USING slrq WITH (range_columns = 'id')`)
	const some, all = `(testfunc.response)."email", (testfunc.response)."id"`, `(testfunc.response).*`
	p.run(findOrCreate(some, `(DEFAULT,'ann')`), findOrCreate(all, `(DEFAULT,'ann')`), `TABLE "Users"`,
		"BEGIN", findOrCreate(all, `(DEFAULT,'b''é; RETURNING $1')`), findOrCreate(some, `(1,'cy')`), findOrCreate(some, `(DEFAULT,'cy')`),
		findOrCreate(all, `(DEFAULT,'cy') ON CONFLICT DO NOTHING`), "COMMIT", `TABLE "Users"`,
		"BEGIN", findOrCreate(all, `(DEFAULT,'di')`), "ROLLBACK", `TABLE "Users"`,
		// Any other error is the statement's.
		findOrCreate(all, `(NULL,'ed')`)+" -- 23502", "BEGIN", findOrCreate(all, `(NULL,'ed')`)+" -- 23502", findOrCreate(all, `(50,'ed')`)+" -- 25P02", "COMMIT", `TABLE "Users"`)

	p.run(findOrCreate(all, `(60,'fay'), (61,'gus')`)+" -- P0003",
		strings.Replace(findOrCreate(all, `(60,'fay')`), "WHEN unique_violation", "WHEN check_violation", 1), `TABLE "Users"`)

	p.must(`DROP TABLE "Users"`, `CREATE TABLE "Users" (id serial PRIMARY KEY, email text UNIQUE)`)
	p.run(findOrCreate(all, `(DEFAULT,'ann')`), findOrCreate(all, `(DEFAULT,'ann')`), `TABLE "Users"`)
}
