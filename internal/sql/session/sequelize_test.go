package session

import (
	"strings"
	"testing"

	"github.com/pgslrq/pgslrq/internal/sql/wire"
)

func TestFindOrCreateKeepsItsRowOutOfTheFunction(t *testing.T) {
	const query = `CREATE OR REPLACE FUNCTION pg_temp.testfunc(OUT response "Users", OUT sequelize_caught_exception text) RETURNS RECORD ` +
		`AS $func_1f$ BEGIN INSERT INTO "Users" ("name") VALUES ('secret $1; END') RETURNING * INTO response; ` +
		`EXCEPTION WHEN unique_violation THEN GET STACKED DIAGNOSTICS sequelize_caught_exception = PG_EXCEPTION_DETAIL; END $func_1f$ LANGUAGE plpgsql; ` +
		`SELECT (testfunc.response)."name", testfunc.sequelize_caught_exception FROM pg_temp.testfunc(); DROP FUNCTION IF EXISTS pg_temp.testfunc();` + "\x00"
	relayed := func(sql string) string {
		return string(keepRowOutOfCatalog(wire.Message{Kind: wire.Query, Body: []byte(sql)}).Body)
	}
	function, rest, _ := strings.Cut(relayed(query), "LANGUAGE plpgsql")
	if strings.Contains(function, "secret") || !strings.Contains(rest, `($func_1f$INSERT INTO "Users" ("name") VALUES ('secret $1; END') RETURNING *$func_1f$)`) {
		t.Errorf("the function is %s, followed by %s", function, rest)
	}
	other := strings.Replace(query, "unique_violation", "others", 1)
	if relayed(other) != other {
		t.Error("another function was changed")
	}
}
