// Library runs a private range query with the slrq package alone, and no
// PostgreSQL. Both clouds run in this process, which is fine for a try and
// protects nothing.
//
//	go run ./examples/library
package main

import (
	"context"
	"fmt"
	"log"
	"net"
	"os"
	"path/filepath"
	"slices"

	"github.com/pgslrq/pgslrq/dap"
	"github.com/pgslrq/pgslrq/dsp"
	"github.com/pgslrq/pgslrq/slrq"
)

func main() {
	if err := run(context.Background()); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context) error {
	dir, err := os.MkdirTemp("", "slrq-example")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)

	keys, dapKey, err := slrq.GenerateKeys(2048)
	if err != nil {
		return err
	}
	assistant, err := dap.New(dap.Config{Keys: [][]byte{dapKey}})
	if err != nil {
		return err
	}
	defer assistant.Shutdown(ctx) //nolint:errcheck // the program is ending
	dapAddr, err := serve(assistant.Serve)
	if err != nil {
		return err
	}
	provider, err := dsp.New(ctx, dsp.Config{Store: filepath.Join(dir, "store"), DAP: dapAddr})
	if err != nil {
		return err
	}
	defer provider.Shutdown(ctx) //nolint:errcheck // as above
	dspAddr, err := serve(provider.Serve)
	if err != nil {
		return err
	}

	client, err := slrq.NewClient(slrq.Config{Keys: keys, DSP: dspAddr, DAP: dapAddr})
	if err != nil {
		return err
	}
	defer client.Close()
	if err := load(ctx, client); err != nil {
		return err
	}
	return search(ctx, client)
}

// load makes a table whose range columns are a price and a volume.
func load(ctx context.Context, client *slrq.Client) error {
	tx := client.Begin()
	defer tx.Rollback()
	if err := tx.CreateTable(ctx, slrq.TableSpec{Name: "trades", RangeColumns: 2}); err != nil {
		return err
	}
	for i := range int64(5000) {
		price, volume := float64(i*37%10300)/100, i*7919%100000
		row := slrq.Row{
			Keys: []slrq.Key{slrq.Float(price), slrq.Int(volume)},
			Data: fmt.Appendf(nil, "trade %04d: %d at %.2f", i, volume, price),
		}
		if err := tx.Insert(ctx, "trades", row); err != nil {
			return err
		}
	}
	return tx.Commit(ctx)
}

// search finds the trades with price >= 100 and volume <= 5000.
func search(ctx context.Context, client *slrq.Client) error {
	tx := client.Begin()
	defer tx.Rollback()
	rows, err := tx.Query(ctx, "trades", slrq.Box{slrq.AtLeast(slrq.Float(100)), slrq.AtMost(slrq.Int(5000))})
	if err != nil {
		return err
	}
	defer rows.Close()
	var found []string
	for rows.Next() {
		found = append(found, string(rows.Row().Data))
	}
	if err := rows.Err(); err != nil {
		return err
	}
	slices.Sort(found)
	for _, trade := range found {
		fmt.Println(trade)
	}
	stats := rows.Stats()
	fmt.Fprintf(os.Stderr, "The DSP saw %s.\nThe DAP saw %s.\n", stats.DSPSaw, stats.DAPSaw)
	return nil
}

func serve(server func(net.Listener) error) ([]string, error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	go func() {
		if err := server(l); err != nil {
			log.Print(err)
		}
	}()
	return []string{l.Addr().String()}, nil
}
