package slrq_test

import (
	"context"
	"errors"
	"fmt"

	"github.com/pgslrq/pgslrq/slrq"
)

// An update is a delete and an insert, run again after a conflict. The program in
// examples/library shows how to get a client.
func ExampleTx_Delete() {
	var client *slrq.Client
	ctx := context.Background()

	reprice := func() error {
		tx := client.Begin()
		defer tx.Rollback()
		rows, err := tx.Query(ctx, "trades", slrq.Box{slrq.Equal(slrq.Float(99.5)), {}})
		if err != nil {
			return err
		}
		defer rows.Close()
		for rows.Next() {
			old := rows.Row()
			repriced := slrq.Row{Keys: []slrq.Key{slrq.Float(100), old.Keys[1]}, Data: old.Data}
			if err := errors.Join(tx.Delete(ctx, "trades", old), tx.Insert(ctx, "trades", repriced)); err != nil {
				return err
			}
		}
		if err := rows.Err(); err != nil {
			return err
		}
		return tx.Commit(ctx)
	}
	err := reprice()
	for errors.Is(err, slrq.ErrConflict) {
		err = reprice()
	}
	fmt.Println(err)
}

func ExampleRange() {
	var null slrq.Key
	for _, r := range []slrq.Range{{}, slrq.AtMost(slrq.Int(5000)), slrq.IsNull()} {
		fmt.Println(r.Contains(slrq.Int(300)), r.Contains(null))
	}
	// Output:
	// true true
	// true false
	// false true
}
