package session

import (
	"bytes"
	"regexp"

	"github.com/pgslrq/pgslrq/internal/sql/wire"
)

// Sequelize's findOrCreate sends three statements in one Query: it makes a function that
// inserts a row and catches a unique violation, selects from it, and drops it. PostgreSQL
// writes a function's text to its catalog and its WAL, so the row would reach the disk.
var sequelizeQuery = regexp.MustCompile(`(?s)^CREATE OR REPLACE FUNCTION pg_temp\.testfunc\(` +
	`(?P<results>OUT response .+?, OUT sequelize_caught_exception text)\) RETURNS RECORD AS (?P<quote>\$func_\w+\$) ` +
	`BEGIN (?P<insert>INSERT INTO .* RETURNING \*) INTO response; ` +
	`(?P<handler>EXCEPTION WHEN unique_violation THEN GET STACKED DIAGNOSTICS sequelize_caught_exception = PG_EXCEPTION_DETAIL;) ` +
	`END \$func_\w+\$ LANGUAGE plpgsql; (?P<select>SELECT .+?) FROM pg_temp\.testfunc\(\); DROP FUNCTION IF EXISTS pg_temp\.testfunc\(\);?\x00$`)

// The same three statements, with the INSERT as the function's argument.
const sequelizeWithArgument = `CREATE OR REPLACE FUNCTION pg_temp.testfunc(statement text, ${results}) RETURNS RECORD AS ${quote} ` +
	`BEGIN EXECUTE statement INTO response; ${handler} END ${quote} LANGUAGE plpgsql; ` +
	`${select} FROM pg_temp.testfunc(${quote}${insert}${quote}); DROP FUNCTION IF EXISTS pg_temp.testfunc(text);` + "\x00"

// keepRowOutOfCatalog returns findOrCreate's Query with the row out of the function's
// text, and any other message as it is.
func keepRowOutOfCatalog(m wire.Message) wire.Message {
	if m.Kind != wire.Query || !bytes.HasPrefix(m.Body, []byte("CREATE OR REPLACE FUNCTION pg_temp.")) {
		return m
	}
	match := sequelizeQuery.FindSubmatchIndex(m.Body)
	if match != nil {
		m.Body = sequelizeQuery.Expand(nil, []byte(sequelizeWithArgument), m.Body, match)
	}
	return m
}
