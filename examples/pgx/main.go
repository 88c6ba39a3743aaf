// This program uses an encrypted table through the proxy with pgx. Only its
// CREATE TABLE differs from what it would say to PostgreSQL.
//
//	pgslrq up --dir vault &
//	go run ./examples/pgx "$(cat vault/dsn)"
package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"os"

	"github.com/jackc/pgx/v5"
)

func main() {
	if len(os.Args) != 2 {
		log.Fatal("usage: pgx DSN")
	}
	if err := run(context.Background(), os.Args[1], os.Stdout); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, dsn string, out io.Writer) error {
	conn, err := pgx.Connect(ctx, dsn)
	if err != nil {
		return err
	}
	defer conn.Close(ctx)

	_, err = conn.Exec(ctx, `CREATE TABLE example_salaries (name text, age integer, salary integer)
		USING slrq WITH (range_columns = 'age, salary')`)
	if err != nil {
		return err
	}
	_, err = conn.CopyFrom(ctx, pgx.Identifier{"example_salaries"}, []string{"name", "age", "salary"},
		pgx.CopyFromSlice(1000, func(i int) ([]any, error) {
			return []any{fmt.Sprintf("employee %03d", i), 20 + i%45, 40000 + 100*i}, nil
		}))
	if err != nil {
		return err
	}

	// The parameters become an encrypted trapdoor, which neither cloud can read.
	rows, _ := conn.Query(ctx, `SELECT name, salary FROM example_salaries
		WHERE age BETWEEN $1 AND $2 AND salary >= $3 ORDER BY salary`, 30, 31, 130000)
	var name string
	var salary int
	_, err = pgx.ForEachRow(rows, []any{&name, &salary}, func() error {
		_, err := fmt.Fprintln(out, name, salary)
		return err
	})
	if err != nil {
		return err
	}

	_, err = conn.Exec(ctx, "DROP TABLE example_salaries")
	return err
}
