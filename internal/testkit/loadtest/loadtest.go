// Package loadtest lets the loader's tests run on plain PostgreSQL.
package loadtest

import (
	"testing"

	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
)

// Imitate gives an empty database the proxy's access methods and its list of
// tables, and returns its URL again. Nothing is encrypted, and a table takes no
// range_columns.
func Imitate(t testing.TB, url string) string {
	t.Helper()
	pgtest.Exec(t, url,
		"CREATE ACCESS METHOD slrq TYPE TABLE HANDLER heap_tableam_handler",
		"CREATE ACCESS METHOD slrq_oblivious TYPE TABLE HANDLER heap_tableam_handler",
		"CREATE SCHEMA slrq",
		`CREATE VIEW slrq.tables AS
			SELECT nspname::text AS table_schema, relname::text AS table_name, '{}'::text[] AS range_columns
			FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace JOIN pg_am m ON m.oid = relam
			WHERE amname LIKE 'slrq%'`)
	return url
}
