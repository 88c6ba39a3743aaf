//go:build clients

package clients

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
)

func runPgx(t *testing.T, dsn string) string {
	ctx, conn := t.Context(), pgtest.Connect(t, dsn)
	var out strings.Builder
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	show := func(rows pgx.Rows, _ error) {
		t.Helper()
		for rows.Next() {
			values, err := rows.Values()
			check(err)
			fmt.Fprintf(&out, "%v\n", values)
		}
		check(rows.Err())
		for _, f := range rows.FieldDescriptions() {
			fmt.Fprintln(&out, f.Name, f.DataTypeOID, f.TypeModifier)
		}
		fmt.Fprintln(&out, rows.CommandTag())
	}
	const between = "SELECT * FROM trades WHERE price BETWEEN $1 AND $2 AND volume <= $3 ORDER BY id"

	for _, mode := range []pgx.QueryExecMode{
		pgx.QueryExecModeCacheStatement, pgx.QueryExecModeCacheDescribe, pgx.QueryExecModeDescribeExec,
		pgx.QueryExecModeExec, pgx.QueryExecModeSimpleProtocol,
	} {
		show(conn.Query(ctx, between, mode, 100, 104.5, 5000))
		show(conn.Query(ctx, between, mode, 100, nil, 5000))
	}
	show(conn.Query(ctx, "SELECT id FROM trades WHERE volume = ANY($1) ORDER BY 1", []int32{37, 74, 111}))
	show(conn.Query(ctx, "SELECT count(*) FROM trades WHERE ts < $1", time.Date(2026, 1, 2, 0, 0, 0, 0, time.UTC)))

	var batch pgx.Batch
	for i := range 5 {
		batch.Queue("INSERT INTO trades (id, symbol, price, volume) VALUES ($1, $2, $3, $4) RETURNING *", 9000+i, "it's", 500+i, i)
	}
	batch.Queue("UPDATE trades SET volume = volume + $1 WHERE price >= $2", 10, 502)
	batch.Queue("DELETE FROM trades WHERE price = $1 RETURNING id", 500)
	batch.Queue(between, 500, 600, 5000)
	results := conn.SendBatch(ctx, &batch)
	for range batch.Len() {
		show(results.Query())
	}
	check(results.Close())

	// A batch is one transaction, so its failure undoes its first insert.
	batch = pgx.Batch{}
	batch.Queue("INSERT INTO trades (id, price) VALUES ($1, 1)", 9100)
	batch.Queue("INSERT INTO trades (id, price) VALUES ($1, 1)", nil)
	if e, ok := errors.AsType[*pgconn.PgError](conn.SendBatch(ctx, &batch).Close()); ok {
		fmt.Fprintln(&out, e.Code, e.Message)
	}

	check(pgx.BeginFunc(ctx, conn, func(tx pgx.Tx) error {
		n, err := tx.CopyFrom(ctx, pgx.Identifier{"trades"}, []string{"id", "price", "tags"},
			pgx.CopyFromSlice(100, func(i int) ([]any, error) { return []any{9200 + i, 700 + i, []string{"a b", ""}}, nil }))
		fmt.Fprintln(&out, n)
		show(tx.Query(ctx, "SELECT id, tags FROM trades WHERE price > 795 ORDER BY id"))
		return err
	}))
	tag, err := conn.PgConn().CopyTo(ctx, &out, "COPY (SELECT * FROM trades WHERE volume < 100 ORDER BY id) TO STDOUT (FORMAT binary)")
	check(err)
	return out.String() + tag.String() + "\n"
}
