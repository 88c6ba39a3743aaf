package store

import (
	"os"
	"strings"
	"testing"

	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

func postgresFixture(t *testing.T, more string) string {
	t.Helper()
	dump, err := os.ReadFile("testdata/v1.sql")
	check(t, err)
	url := pgtest.Database(t)
	pgtest.Exec(t, url, string(dump)+more)
	return url
}

func TestPostgresVersion1(t *testing.T) { wantFixture(t, mustOpen(t, postgresFixture(t, ""))) }

func TestPostgresLaterVersion(t *testing.T) {
	_, err := Open(t.Context(), postgresFixture(t, `UPDATE pgslrq_root SET format = 2`))
	wantText(t, err, "format version 2")
}

func TestPostgresOpenToReadCreatesNothing(t *testing.T) {
	_, err := OpenToRead(t.Context(), pgtest.Database(t))
	wantText(t, err, "holds no pgslrq store")
}

func TestPostgresFlippedBit(t *testing.T) {
	s := mustOpen(t, postgresFixture(t, `UPDATE pgslrq_parts SET data = set_bit(data, 0, 1 - get_bit(data, 0))`))
	_, err := s.Get(t.Context(), []Ref{{id(2), 5}})
	wantErr(t, err, ErrDamaged)
}

// failing makes the first n writes of a part fail with an SQLSTATE.
func failing(n, code string) string {
	return `CREATE SEQUENCE calls;
		CREATE FUNCTION fail() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
			IF nextval('calls') <= ` + n + ` THEN RAISE SQLSTATE '` + code + `'; END IF; RETURN NEW; END $$;
		CREATE TRIGGER fail BEFORE INSERT ON pgslrq_parts FOR EACH ROW EXECUTE FUNCTION fail()`
}

func TestPostgresFull(t *testing.T) {
	s := mustOpen(t, postgresFixture(t, failing("1", diskFull)))
	wantErr(t, s.Commit(t.Context(), Commit{Base: 2, Put: []Part{part(9, 0, 8)}, Adopt: []ID{id(3)}}, at(0)), ErrFull)
	wantFixture(t, s)
}

func TestPostgresRetriesSerializationFailures(t *testing.T) {
	s := mustOpen(t, postgresFixture(t, failing("3", serializationFailure)))
	check(t, s.Commit(t.Context(), Commit{Base: 2, Put: []Part{part(9, 0, 8)}}, at(0)))
	wantParts(t, s, part(9, 0, 8))
}

func TestPostgresCommitsAreSynchronous(t *testing.T) {
	t.Setenv("PGOPTIONS", "-c synchronous_commit=off")
	var setting string
	check(t, mustOpen(t, pgtest.Database(t)).(*pgStore).pool.QueryRow(t.Context(), `SHOW synchronous_commit`).Scan(&setting))
	if setting != "on" {
		t.Errorf("synchronous_commit is %s", setting)
	}
}

func TestPostgresErrorsHideThePassword(t *testing.T) {
	for _, url := range []string{
		"postgres://dsp:hunter2@localhost:port/db",
		"postgres://localhost/db?password=hunter2&sslmode=wrong",
		"postgres://dsp:hunter2@/db?host=" + t.TempDir(),
	} {
		if _, err := Open(t.Context(), url); err == nil || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("got %v", err)
		}
	}
}
