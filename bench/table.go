package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgslrq/pgslrq/slrq"
)

// Every section uses one table, whose rows have about 50 bytes.
const (
	tableColumns = "(id bigint, x float8, y float8, note text)"
	selectWindow = "SELECT id, x, y, note FROM points WHERE x BETWEEN $1 AND $2 AND y BETWEEN $3 AND $4"
)

func rowValues(id int, p point) []any {
	return []any{int64(id), p[0], p[1], fmt.Sprintf("a note on row %010d", id)}
}

// A session is a SQL connection, to the proxy or to plain PostgreSQL.
type session struct{ *pgx.Conn }

func connect(ctx context.Context, url string) (session, error) {
	conn, err := pgx.Connect(ctx, url)
	return session{conn}, err
}

func (s session) exec(ctx context.Context, statements ...string) error {
	for _, sql := range statements {
		if _, err := s.Exec(ctx, sql); err != nil {
			return fmt.Errorf("%s: %w", sql, err)
		}
	}
	return nil
}

// copyRows adds points[from:] to the table with COPY, and returns how long that took.
func (s session) copyRows(ctx context.Context, points []point, from int) (time.Duration, error) {
	start := time.Now()
	rows := pgx.CopyFromSlice(len(points)-from, func(i int) ([]any, error) { return rowValues(from+i, points[from+i]), nil })
	_, err := s.CopyFrom(ctx, pgx.Identifier{"points"}, []string{"id", "x", "y", "note"}, rows)
	return time.Since(start), err
}

// load makes the encrypted table anew, and returns how long COPY and the build
// took. options continues its WITH list.
func (s session) load(ctx context.Context, points []point, options string) (time.Duration, error) {
	err := s.exec(ctx, "DROP TABLE IF EXISTS points",
		"CREATE TABLE points "+tableColumns+" USING slrq WITH (range_columns = 'x, y'"+options+")")
	if err != nil {
		return 0, err
	}
	return s.copyRows(ctx, points, 0)
}

// times runs sql on each window, back to back after one run to warm up, and
// checks the rows.
func (s session) times(ctx context.Context, sql string, windows []window) ([]time.Duration, error) {
	times, err := timeEach(1+len(windows), func(i int) error {
		w := windows[max(i-1, 0)]
		rows, _ := s.Query(ctx, sql, w.lo[0], w.hi[0], w.lo[1], w.hi[1]) // ForEachRow has the error
		var got tally
		var id int64
		if _, err := pgx.ForEachRow(rows, []any{&id, nil, nil, nil}, func() error { got.add(id); return nil }); err != nil {
			return err
		}
		return w.check(got)
	})
	if err != nil {
		return nil, err
	}
	return times[1:], nil
}

func (s session) median(ctx context.Context, sql string, windows []window) (time.Duration, error) {
	times, err := s.times(ctx, sql, windows)
	if err != nil {
		return 0, err
	}
	return median(times), nil
}

// medianByScan is median under the scan strategy, which downloads the table.
func (s session) medianByScan(ctx context.Context, windows []window) (time.Duration, error) {
	if err := s.exec(ctx, "SET slrq.strategy = 'scan'"); err != nil {
		return 0, err
	}
	d, err := s.median(ctx, selectWindow, windows)
	return d, errors.Join(err, s.exec(ctx, "RESET slrq.strategy"))
}

// A deployment is a running pgslrq: a session through its proxy, and a client
// of its clouds, which has the statistics of a query.
type deployment struct {
	session
	client *slrq.Client
}

// inspect calls f on the deployment's one table.
func (d deployment) inspect(ctx context.Context, f func(*slrq.Tx, slrq.TableInfo) error) error {
	tx := d.client.Begin()
	defer tx.Rollback()
	tables, err := tx.Tables(ctx)
	if err != nil {
		return err
	}
	if len(tables) != 1 {
		return fmt.Errorf("the deployment has %d tables, not one", len(tables))
	}
	return f(tx, tables[0])
}

func (d deployment) info(ctx context.Context) (info slrq.TableInfo, err error) {
	err = d.inspect(ctx, func(_ *slrq.Tx, table slrq.TableInfo) error { info = table; return nil })
	return info, err
}

// stats searches for each window again, without SQL.
func (d deployment) stats(ctx context.Context, windows []window) (all []slrq.Stats, err error) {
	err = d.inspect(ctx, func(tx *slrq.Tx, table slrq.TableInfo) error {
		for _, w := range windows {
			between := func(axis int) slrq.Range { return slrq.Between(slrq.Float(w.lo[axis]), slrq.Float(w.hi[axis])) }
			stats, err := drain(tx.Query(ctx, table.Name, slrq.Box{between(0), between(1)}))
			if err != nil {
				return err
			}
			if stats.Rows != w.want.rows {
				return fmt.Errorf("a search gave %d rows, not %d", stats.Rows, w.want.rows)
			}
			all = append(all, stats)
		}
		return nil
	})
	return all, err
}

func (d deployment) scanStats(ctx context.Context) (stats slrq.Stats, err error) {
	err = d.inspect(ctx, func(tx *slrq.Tx, table slrq.TableInfo) (err error) {
		stats, err = drain(tx.Scan(ctx, table.Name))
		return err
	})
	return stats, err
}

func drain(rows *slrq.Rows, err error) (slrq.Stats, error) {
	if err != nil {
		return slrq.Stats{}, err
	}
	for rows.Next() {
	}
	return rows.Stats(), rows.Err()
}

func bytesToProxy(s slrq.Stats) int64 { return s.BytesFromDSP + s.BytesFromDAP }

func bytesBetween(s slrq.Stats) int64 { return s.BytesBetween }

func roundTrips(s slrq.Stats) int { return s.RoundTrips }
