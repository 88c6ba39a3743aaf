package main

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/pgslrq/pgslrq/bench/report"
	"github.com/pgslrq/pgslrq/bench/rig"
	"github.com/pgslrq/pgslrq/bench/workload"
	"github.com/pgslrq/pgslrq/slrq"
)

// A trade is the keys of a row like the dashboard's: its time, its price in cents, and
// its volume.
type trade [3]int64

// fill makes a table of so many rows through the library, in one commit.
func fill(ctx context.Context, client *slrq.Client, spec slrq.TableSpec, rows int, row func(id int) slrq.Row) error {
	tx := client.Begin()
	defer tx.Rollback()
	err := tx.CreateTable(ctx, spec)
	batch := make([]slrq.Row, 0, 4096)
	for id := 0; id < rows && err == nil; id++ {
		if batch = append(batch, row(id)); len(batch) == cap(batch) || id == rows-1 {
			err, batch = tx.Insert(ctx, spec.Name, batch...), batch[:0]
		}
	}
	if err != nil {
		return err
	}
	return tx.Commit(ctx)
}

// record returns data of a size that starts with its row's id.
func record(id, size int) []byte {
	data := make([]byte, size)
	binary.BigEndian.PutUint64(data, uint64(id))
	return data
}

// gather runs a search in a transaction of its own, on rows whose data is a record.
func gather(ctx context.Context, client *slrq.Client, table string, s slrq.Search) (got workload.Tally, _ slrq.Stats, _ error) {
	tx := client.Begin()
	defer tx.Rollback()
	rows, err := tx.Read(ctx, table, s)
	if err != nil {
		return got, slrq.Stats{}, err
	}
	defer rows.Close()
	for (s.Limit == 0 || int64(got.Rows) < s.Limit) && rows.Next() {
		got.Add(int64(binary.BigEndian.Uint64(rows.Data())))
	}
	return got, rows.Stats(), rows.Err()
}

// delivery times reads of the dashboard's kinds through the library, with no SQL, and
// with all parties in this process.
func (b *bench) delivery(ctx context.Context) error {
	trades, rng := make([]trade, b.trades), workload.Seeded(3)
	for i := range trades {
		trades[i] = trade{int64(i), int64(500 + 90000*math.Pow(rng.Float64(), 3)), 100 * int64(1+400*math.Pow(rng.Float64(), 6))}
	}
	return b.InProcess(ctx, rig.Setup{Bits: rig.DefaultBits}, func(d rig.Deployment) error {
		start := time.Now()
		err := fill(ctx, d.Client, slrq.TableSpec{Name: "trades", RangeColumns: 3, Oblivious: b.oblivious}, len(trades), func(id int) slrq.Row {
			t := trades[id]
			return slrq.Row{Keys: []slrq.Key{slrq.Int(t[0]), slrq.Int(t[1]), slrq.Int(t[2])}, Data: record(id, 42)}
		})
		if err != nil {
			return err
		}
		b.Text("%s rows of three range columns, loaded in %s.", report.Number(len(trades)), report.Duration(time.Since(start)))
		tx := d.Client.Begin()
		top, _, err := tx.Edge(ctx, "trades", 1, true, 50)
		if tx.Rollback(); err != nil {
			return err
		}
		middle := int64(len(trades) / 2)
		points := make([]slrq.Box, min(100_000, len(trades)/30))
		for i := range points {
			points[i] = slrq.Box{slrq.Equal(slrq.Int(int64(30 * i))), {}, {}}
		}
		b.Header("Read", "Strategy", "Rows", "Downloaded", "Time", "Processor time of all parties")
		return errors.Join(
			b.deliver(ctx, d, trades, "All rows", slrq.Search{Boxes: []slrq.Box{make(slrq.Box, 3)}}, nil),
			b.deliver(ctx, d, trades, "The first 1,000", slrq.Search{Boxes: []slrq.Box{make(slrq.Box, 3)}, Limit: 1000}, nil),
			b.deliver(ctx, d, trades, "Two wide ranges", slrq.Search{Boxes: []slrq.Box{{{}, slrq.AtLeast(slrq.Int(10000)), slrq.AtMost(slrq.Int(5000))}}}, nil),
			b.deliver(ctx, d, trades, "One value of one column", slrq.Search{Boxes: []slrq.Box{{slrq.Equal(slrq.Int(middle)), {}, {}}}}, nil),
			b.deliver(ctx, d, trades, "The top edge of another", slrq.Search{Boxes: []slrq.Box{{{}, top, {}}}}, nil),
			b.deliver(ctx, d, trades, report.Number(len(points))+" values of one column", slrq.Search{Boxes: points}, func(t trade) bool {
				return t[0]%30 == 0 && t[0]/30 < int64(len(points))
			}))
	})
}

// deliver reports the median of a few runs of a search. If wanted is nil, its first box
// says which rows are right.
func (b *bench) deliver(ctx context.Context, d rig.Deployment, trades []trade, name string, s slrq.Search, wanted func(trade) bool) error {
	if wanted == nil {
		wanted = func(t trade) bool {
			return s.Boxes[0].Contains([]slrq.Key{slrq.Int(t[0]), slrq.Int(t[1]), slrq.Int(t[2])})
		}
	}
	var want workload.Tally
	for id, t := range trades {
		if wanted(t) {
			want.Add(int64(id))
		}
	}
	var stats slrq.Stats
	var used []time.Duration
	took, err := report.MedianTime(5, func(int) (err error) {
		var got workload.Tally
		before := rig.ProcessorTimeOf("self")
		got, stats, err = gather(ctx, d.Client, "trades", s)
		if used = append(used, rig.ProcessorTimeOf("self")-before); err == nil && got != want && int64(got.Rows) != s.Limit {
			err = fmt.Errorf("%s: %d rows, which are not the %d wanted", name, got.Rows, want.Rows)
		}
		return err
	})
	if err == nil {
		b.Row(name, string(stats.Strategy), report.Number(stats.Rows), report.Size(rig.BytesToProxy(stats)), report.Duration(took), report.Duration(report.Median(used)))
	}
	return err
}
