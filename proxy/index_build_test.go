package proxy_test

import (
	"fmt"
	"sync/atomic"
	"testing"

	"google.golang.org/protobuf/proto"

	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
	"github.com/pgslrq/pgslrq/internal/testkit/tap"
	"github.com/pgslrq/pgslrq/proxy"
)

func TestWritersCommitDuringAConcurrentIndexBuild(t *testing.T) {
	clouds := startClouds(t)
	var pauseNext atomic.Bool
	paused, resume := make(chan struct{}), make(chan struct{})
	clouds.DSP = []string{tap.Start(t, clouds.DSP[0], tap.Hooks{Request: func(method string, _ proto.Message) error {
		if method == "Stage" && pauseNext.CompareAndSwap(true, false) {
			close(paused)
			<-resume
		}
		return nil
	}})}
	url := startProxy(t, clouds, proxy.Config{}).url
	builder, writer := pgtest.Connect(t, url), pgtest.Connect(t, url)
	succeeds(t, builder, `CREATE TABLE t (id int PRIMARY KEY, n int, tags int[] UNIQUE) USING slrq;
		INSERT INTO t SELECT i, i FROM generate_series(1, 50000) i`)
	succeeds(t, builder, "ANALYZE t")

	pauseNext.Store(true)
	built := make(chan string)
	go func() { built <- answer(t, builder, "CREATE INDEX CONCURRENTLY ON t (n)") }()
	select {
	case <-paused:
	case got := <-built:
		t.Fatalf("the build ended early with %s", got)
	}
	expect(t, writer,
		"SET statement_timeout = '30s'", "SET",
		"INSERT INTO t VALUES (0, -1, '{0}')", "INSERT 0 1",
		"UPDATE t SET n = -2 WHERE id = 7", "UPDATE 1",
		"DELETE FROM t WHERE id = 8", "DELETE 1",
		"BEGIN; INSERT INTO t VALUES (-1, -3, '{1}')", "BEGIN INSERT 0 1")
	close(resume)
	eventually(t, writer, "SELECT indisready FROM pg_index WHERE indexrelid = 't_n_idx'::regclass", "[t] SELECT 1")
	expect(t, writer, "COMMIT", "COMMIT")
	if got := <-built; got != "CREATE INDEX" {
		t.Fatalf("the build gave %s", got)
	}
	expect(t, writer,
		"SELECT array_agg(id ORDER BY n) FROM t WHERE n < 10", "[{-1,7,0,1,2,3,4,5,6,9}] SELECT 1",
		"DELETE FROM t WHERE n < 0", "DELETE 3")
}

func TestAnIndexExpressionRunsAsTheTablesOwner(t *testing.T) {
	p := startProxy(t, startClouds(t), proxy.Config{})
	conn := pgtest.Connect(t, p.url)
	const owner = "index_owner"
	defer pgtest.Exec(t, p.url, "DROP OWNED BY "+owner, "DROP ROLE "+owner)
	succeeds(t, conn, fmt.Sprintf(`CREATE TYPE mood AS ENUM ('sad');
		CREATE ROLE %[1]s;
		GRANT CREATE ON SCHEMA public TO %[1]s;
		SET ROLE %[1]s;
		CREATE FUNCTION checked(n int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$
			BEGIN
				ASSERT current_user = '%[1]s';
				RETURN n;
			END $$;
		CREATE TABLE t (n int, m mood) USING slrq;
		CREATE UNIQUE INDEX ON t ((checked(n) + checked(0)));
		INSERT INTO t VALUES (1, 'sad')`, owner))
	expect(t, pgtest.Connect(t, p.url), "ALTER TYPE mood ADD VALUE 'ok'", "ALTER TYPE")
	expect(t, pgtest.Connect(t, p.url), "ALTER TYPE mood RENAME VALUE 'sad' TO 'low'", "ALTER TYPE")
	expect(t, conn, "SELECT * FROM t", "[1 low] SELECT 1")
}
