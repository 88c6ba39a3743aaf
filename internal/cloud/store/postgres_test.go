package store

import (
	"os"
	"strings"
	"testing"

	"github.com/pgslrq/pgslrq/internal/cloud/store/ledger"
	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

func postgresFixture(t *testing.T, more string) string { return restore(t, "testdata/v1.sql", more) }

func restore(t *testing.T, fixture string, more ...string) string {
	t.Helper()
	dump, err := os.ReadFile(fixture)
	check(t, err)
	url := pgtest.Database(t)
	pgtest.Exec(t, url, string(dump)+strings.Join(more, ""))
	return url
}

func TestPostgresVersion1(t *testing.T) { wantFixture(t, mustOpen(t, postgresFixture(t, ""))) }

func TestPostgresLaterVersion(t *testing.T) {
	_, err := Open(t.Context(), postgresFixture(t, `UPDATE pgslrq_root SET format = 3`))
	wantText(t, err, "format version 3")
}

func TestPostgresOpenToReadCreatesNothing(t *testing.T) {
	_, err := OpenToRead(t.Context(), pgtest.Database(t))
	wantText(t, err, "holds no pgslrq store")
}

func TestPostgresFlippedBit(t *testing.T) {
	s := mustOpen(t, postgresFixture(t, `UPDATE pgslrq_parts SET data = set_bit(data, 0, 1 - get_bit(data, 0))`))
	_, err := s.Get(t.Context(), []Ref{{ID: id(2), Part: 5}})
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
	s := mustOpen(t, postgresFixture(t, failing("1", "53100")))
	wantErr(t, s.Commit(t.Context(), Commit{Base: 2, Put: []Part{part(9, 0, 8)}, Adopt: []ID{id(3)}}, at(0)), ErrFull)
	wantFixture(t, s)
}

func TestPostgresRetriesSerializationFailures(t *testing.T) {
	s := mustOpen(t, postgresFixture(t, failing("3", "40001")))
	check(t, s.Commit(t.Context(), Commit{Base: 2, Put: []Part{part(9, 0, 8)}}, at(0)))
	wantParts(t, s, part(9, 0, 8))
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

// TestPostgresRetriesReads fails some reads in mid-reply, as a distributed
// engine does when it cannot restart one unseen.
func TestPostgresRetriesReads(t *testing.T) {
	url := postgresFixture(t, "")
	want, err := Check(t.Context(), mustOpen(t, url))
	check(t, err)
	pgtest.Exec(t, url, `CREATE FUNCTION flaky() RETURNS bool LANGUAGE plpgsql AS $$ BEGIN
			IF random() < 0.05 THEN RAISE SQLSTATE '40001'; END IF; RETURN true; END $$;
		ALTER TABLE pgslrq_root RENAME TO root; CREATE VIEW pgslrq_root AS SELECT * FROM root WHERE flaky();
		ALTER TABLE pgslrq_parts RENAME TO parts; CREATE VIEW pgslrq_parts AS SELECT * FROM parts WHERE flaky()`)
	s := mustOpen(t, url)
	for range 50 {
		if root, err := s.Root(t.Context()); root.Seq != 2 || err != nil {
			t.Fatal(root, err)
		}
		wantParts(t, s, part(2, 0, 8), part(2, 5, 8))
		if got, err := Check(t.Context(), s); got != want || err != nil {
			t.Fatal(got, err)
		}
	}
}

// TestPostgresCopyDoesNotSort takes the ordered keys away, and allows no sort to spill.
func TestPostgresCopyDoesNotSort(t *testing.T) {
	url := pgtest.Database(t)
	var parts []Part
	for n := range 2000 {
		parts = append(parts, part(n, 0, 500))
	}
	check(t, mustOpen(t, url).Commit(t.Context(), Commit{Put: parts}, at(0)))
	pgtest.Exec(t, url, `ALTER TABLE pgslrq_parts DROP CONSTRAINT pgslrq_parts_pkey; CREATE INDEX ON pgslrq_parts USING hash (id);
		ALTER TABLE pgslrq_objects DROP CONSTRAINT pgslrq_objects_pkey; CREATE INDEX ON pgslrq_objects USING hash (id)`)
	if sum, err := Check(t.Context(), mustOpen(t, url+"&work_mem=256kB&temp_file_limit=0")); sum.Objects != len(parts) || err != nil {
		t.Error(sum, err)
	}
}

func TestPostgresCopyWithoutTheRightToWrite(t *testing.T) {
	ctx, url := t.Context(), postgresFixture(t, "")
	s, err := OpenToRead(ctx, url+"&default_transaction_read_only=on")
	check(t, err)
	defer s.Close()
	sum, err := Check(ctx, watched{s.(ledger.Backend), func(Ref) error {
		pgtest.Exec(t, url, `DELETE FROM pgslrq_parts`)
		return nil
	}})
	if sum.Objects != 1 || err != nil {
		t.Error(sum, err)
	}
}
