package sql

import (
	"strings"
	"testing"

	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
)

// refuses runs a statement that the product must refuse with words that name the cause, and a hint.
func (s *session) refuses(sql, named string) {
	s.t.Helper()
	s.fails("0A000", sql)
	if !strings.Contains(s.last.Message, named) || s.last.Hint == "" {
		s.t.Errorf("%s\n%q does not name %s, or has no hint", sql, s.last.Message, named)
	}
}

// Each pair of statements is refused in either order.
func TestPublicationsAreRefused(t *testing.T) {
	p := inSchema(t)
	s := p.proxy
	p.dropAtEnd("published")
	s.must("CREATE SCHEMA published", "CREATE TABLE t (k int)", "CREATE TABLE whole (k int) PARTITION BY LIST (k)",
		"CREATE TABLE loose (k int) USING slrq", "CREATE UNLOGGED TABLE published.unlogged (k int) USING slrq")
	const inSchema = "CREATE PUBLICATION p FOR TABLES IN SCHEMA published"
	for _, both := range [][2]string{
		{"CREATE PUBLICATION p FOR TABLE t", "ALTER TABLE t SET ACCESS METHOD slrq"},
		{"CREATE PUBLICATION p; ALTER PUBLICATION p ADD TABLE t", "ALTER TABLE t SET ACCESS METHOD slrq"},
		{"CREATE PUBLICATION p FOR TABLE whole", "CREATE TABLE part PARTITION OF whole DEFAULT USING slrq"},
		{"CREATE PUBLICATION p FOR TABLE whole", "ALTER TABLE whole ATTACH PARTITION loose DEFAULT"},
		{inSchema, "CREATE TABLE published.u (k int) USING slrq"},
		{inSchema, "CREATE TABLE published.u USING slrq AS SELECT 1"},
		{inSchema, "ALTER TABLE loose SET SCHEMA published"},
		{inSchema, "ALTER TABLE published.unlogged SET LOGGED"},
		{inSchema, "CREATE TABLE part PARTITION OF whole DEFAULT USING slrq; ALTER TABLE whole SET SCHEMA published"},
	} {
		for first := range both {
			s.must("BEGIN", both[first])
			s.refuses(both[1-first], "publications")
			s.must("ROLLBACK")
		}
	}
	s.refuses("CREATE PUBLICATION p FOR ALL TABLES", "publications")

	s.must("BEGIN")
	for _, table := range strings.Fields(s.must("SELECT table_schema || '.' || table_name FROM slrq.tables")) {
		s.must("DROP TABLE " + table + " CASCADE")
	}
	s.must("CREATE PUBLICATION p FOR ALL TABLES", "CREATE TEMP TABLE unpublished (k int) USING slrq")
	s.refuses("CREATE TABLE u (k int) USING slrq", "publications")
	s.must("ROLLBACK")
}

func TestSubscriptionsAreRefused(t *testing.T) {
	server, err := pgtest.New(map[string]string{"wal_level": "logical", "max_wal_senders": "4"})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(server.Close)
	publisher, s := open(t, server.URL), inSchema(t).proxy
	publisher.must("CREATE SCHEMA "+schemaOf(t), "SET search_path = "+schemaOf(t),
		"CREATE TABLE secret (k int)", "CREATE TABLE plain (k int)", "CREATE PUBLICATION p FOR TABLE secret")
	s.must("CREATE TABLE secret (k int) USING slrq", "CREATE TABLE plain (k int)")

	subscribe := "CREATE SUBSCRIPTION s CONNECTION '" + server.URL + "' PUBLICATION p WITH (enabled = false)"
	s.refuses(subscribe, "subscriptions")
	if slots := publisher.must("SELECT count(*) FROM pg_replication_slots"); slots != "0" {
		t.Errorf("the publisher is left with %s slots", slots)
	}

	publisher.must("ALTER PUBLICATION p SET TABLE plain")
	s.must(subscribe, "ALTER SUBSCRIPTION s ENABLE")
	t.Cleanup(func() { s.must("DROP SUBSCRIPTION s") })
	s.refuses("ALTER TABLE plain SET ACCESS METHOD slrq", "subscriptions")
	publisher.must("ALTER PUBLICATION p ADD TABLE secret")
	s.refuses("ALTER SUBSCRIPTION s REFRESH PUBLICATION", "subscriptions")
}

func TestOtherRefusals(t *testing.T) {
	p, other := inSchema(t), open(t, product.DSN)
	s := p.proxy
	p.must("CREATE TABLE t USING slrq AS SELECT 1 AS k", "CREATE TYPE mood AS ENUM ('ok')")
	s.refuses("CREATE DATABASE copied TEMPLATE "+s.must("SELECT current_database()"), "TEMPLATE")
	for _, sql := range []string{"DELETE FROM t", "DROP TABLE t", "CREATE TABLE u (k int) USING slrq"} {
		s.refuses("BEGIN; "+sql+"; PREPARE TRANSACTION 'x'", "PREPARE TRANSACTION")
	}
	p.run("TABLE t", "TABLE u -- 42P01")

	other.must("CREATE TEMP TABLE moods (m " + schemaOf(t) + ".mood) USING slrq")
	s.refuses("ALTER TYPE mood RENAME VALUE 'ok' TO 'fine'", "temporary encrypted table")
	other.must("DROP TABLE moods")

	// No command is running that could rewrite the table.
	s.must("CREATE TYPE pair AS (a int)", "ALTER TABLE t ADD p pair", "BEGIN", "CREATE TEMP TABLE brief (n int) ON COMMIT DROP", "ALTER TYPE pair ADD ATTRIBUTE b brief")
	s.refuses("COMMIT", "cannot drop a field")
}
