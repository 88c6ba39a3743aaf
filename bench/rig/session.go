package rig

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgslrq/pgslrq/bench/report"
	"github.com/pgslrq/pgslrq/bench/workload"
	"github.com/pgslrq/pgslrq/slrq"
)

// Every section uses one table, whose rows have about 50 bytes.
const (
	TableColumns = "(id bigint, x float8, y float8, note text)"
	SelectWindow = "SELECT id, x, y, note FROM points WHERE x BETWEEN $1 AND $2 AND y BETWEEN $3 AND $4"
)

func RowValues(id int, p workload.Point) []any {
	return []any{int64(id), p[0], p[1], fmt.Sprintf("a note on row %010d", id)}
}

// A Session is a SQL connection, to the proxy or to plain PostgreSQL.
type Session struct{ *pgx.Conn }

func Connect(ctx context.Context, url string) (Session, error) {
	conn, err := pgx.Connect(ctx, url)
	return Session{conn}, err
}

func (s Session) Run(ctx context.Context, statements ...string) error {
	for _, sql := range statements {
		if _, err := s.Exec(ctx, sql); err != nil {
			return fmt.Errorf("%s: %w", sql, err)
		}
	}
	return nil
}

// CopyRows adds points[from:] to the table with COPY, and returns how long that took.
func (s Session) CopyRows(ctx context.Context, points []workload.Point, from int) (time.Duration, error) {
	return s.CopyInto(ctx, "points", from, len(points), func(id int) workload.Point { return points[id] })
}

// CopyInto is CopyRows for any table, and for the ids from from up to to.
func (s Session) CopyInto(ctx context.Context, table string, from, to int, point func(id int) workload.Point) (time.Duration, error) {
	start := time.Now()
	rows := pgx.CopyFromSlice(to-from, func(i int) ([]any, error) { return RowValues(from+i, point(from+i)), nil })
	_, err := s.CopyFrom(ctx, pgx.Identifier{table}, []string{"id", "x", "y", "note"}, rows)
	return time.Since(start), err
}

// Load makes the encrypted table anew, and returns how long COPY and the build
// took. options continues its WITH list.
func (s Session) Load(ctx context.Context, points []workload.Point, options string) (time.Duration, error) {
	err := s.Run(ctx, "DROP TABLE IF EXISTS points",
		"CREATE TABLE points "+TableColumns+" USING slrq WITH (range_columns = 'x, y'"+options+")")
	if err != nil {
		return 0, err
	}
	return s.CopyRows(ctx, points, 0)
}

// SelectWindowOf is SelectWindow on another table.
func SelectWindowOf(table string) string { return strings.Replace(SelectWindow, "points", table, 1) }

// Window runs sql on a window, and checks the rows.
func (s Session) Window(ctx context.Context, sql string, w workload.Window) error {
	rows, _ := s.Query(ctx, sql, w.Lo[0], w.Hi[0], w.Lo[1], w.Hi[1]) // ForEachRow has the error
	var got workload.Tally
	var id int64
	if _, err := pgx.ForEachRow(rows, []any{&id, nil, nil, nil}, func() error { got.Add(id); return nil }); err != nil {
		return err
	}
	return w.Check(got)
}

// Times runs sql on each window, back to back after one run to warm up, and
// checks the rows.
func (s Session) Times(ctx context.Context, sql string, windows []workload.Window) ([]time.Duration, error) {
	times, err := report.TimeEach(1+len(windows), func(i int) error { return s.Window(ctx, sql, windows[max(i-1, 0)]) })
	if err != nil {
		return nil, err
	}
	return times[1:], nil
}

func (s Session) Median(ctx context.Context, sql string, windows []workload.Window) (time.Duration, error) {
	times, err := s.Times(ctx, sql, windows)
	if err != nil {
		return 0, err
	}
	return report.Median(times), nil
}

// MedianByScan is median under the scan strategy, which downloads the table.
func (s Session) MedianByScan(ctx context.Context, windows []workload.Window) (time.Duration, error) {
	if err := s.Run(ctx, "SET slrq.strategy = 'scan'"); err != nil {
		return 0, err
	}
	d, err := s.Median(ctx, SelectWindow, windows)
	return d, errors.Join(err, s.Run(ctx, "RESET slrq.strategy"))
}

// A Deployment is a running pgslrq: a session through its proxy, and a client
// of its clouds, which has the statistics of a query.
type Deployment struct {
	Session
	Client *slrq.Client
}

// inspect calls f on the deployment's one table.
func (d Deployment) inspect(ctx context.Context, f func(*slrq.Tx, slrq.TableInfo) error) error {
	tx := d.Client.Begin()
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

func (d Deployment) Info(ctx context.Context) (info slrq.TableInfo, err error) {
	err = d.inspect(ctx, func(_ *slrq.Tx, table slrq.TableInfo) error { info = table; return nil })
	return info, err
}

// Stats searches for each window again, without SQL.
func (d Deployment) Stats(ctx context.Context, windows []workload.Window) (all []slrq.Stats, err error) {
	err = d.inspect(ctx, func(tx *slrq.Tx, table slrq.TableInfo) error {
		for _, w := range windows {
			between := func(axis int) slrq.Range { return slrq.Between(slrq.Float(w.Lo[axis]), slrq.Float(w.Hi[axis])) }
			stats, err := Drain(tx.Query(ctx, table.Name, slrq.Box{between(0), between(1)}))
			if err != nil {
				return err
			}
			if stats.Rows != w.Want.Rows {
				return fmt.Errorf("a search gave %d rows, not %d", stats.Rows, w.Want.Rows)
			}
			all = append(all, stats)
		}
		return nil
	})
	return all, err
}

func (d Deployment) ScanStats(ctx context.Context) (stats slrq.Stats, err error) {
	err = d.inspect(ctx, func(tx *slrq.Tx, table slrq.TableInfo) (err error) {
		stats, err = Drain(tx.Scan(ctx, table.Name))
		return err
	})
	return stats, err
}

func Drain(rows *slrq.Rows, err error) (slrq.Stats, error) {
	if err != nil {
		return slrq.Stats{}, err
	}
	for rows.Next() {
	}
	return rows.Stats(), rows.Err()
}

func BytesToProxy(s slrq.Stats) int64 { return s.BytesFromDSP + s.BytesFromDAP }

func BytesBetween(s slrq.Stats) int64 { return s.BytesBetween }

func RoundTrips(s slrq.Stats) int { return s.RoundTrips }

// Under calls f with a strategy forced.
func (s Session) Under(ctx context.Context, strategy string, f func() error) error {
	if err := s.Run(ctx, "SET slrq.strategy = '"+strategy+"'"); err != nil {
		return err
	}
	return errors.Join(f(), s.Run(ctx, "RESET slrq.strategy"))
}

func (s Session) MedianUnder(ctx context.Context, strategy string, windows []workload.Window) (took time.Duration, err error) {
	err = s.Under(ctx, strategy, func() (err error) {
		took, err = s.Median(ctx, SelectWindow, windows)
		return err
	})
	return took, err
}

// TimeText returns a statement's rows, sorted, and the median time of up to five
// runs: as many as start within three seconds.
func (s Session) TimeText(ctx context.Context, sql string) (lines []string, _ time.Duration, _ error) {
	var times []time.Duration
	for first := time.Now(); len(times) < 5 && time.Since(first) < 3*time.Second; {
		start := time.Now()
		rows, _ := s.Query(ctx, sql, pgx.QueryExecModeExec) // Err has the error
		for lines = nil; rows.Next(); {
			lines = append(lines, fmt.Sprintf("%q", rows.RawValues()))
		}
		if rows.Err() != nil {
			return nil, 0, rows.Err()
		}
		times = append(times, time.Since(start))
	}
	slices.Sort(lines)
	return lines, report.Median(times), nil
}

// Grow adds points[from:] in commits of 2% of the table, each of which updates
// the index in place, and returns how long that took.
func (s Session) Grow(ctx context.Context, points []workload.Point, from int) (total time.Duration, err error) {
	for step := len(points) / 50; from < len(points); from += step {
		took, err := s.CopyRows(ctx, points[:min(from+step, len(points))], from)
		if err != nil {
			return 0, err
		}
		total += took
	}
	return total, nil
}

// Once times one window under a strategy, and checks its rows.
func (s Session) Once(ctx context.Context, strategy string, w workload.Window) (time.Duration, error) {
	if err := s.Run(ctx, "SET slrq.strategy = '"+strategy+"'"); err != nil {
		return 0, err
	}
	var (
		got workload.Tally
		id  int64
	)
	start := time.Now()
	rows, _ := s.Query(ctx, SelectWindow, w.Lo[0], w.Hi[0], w.Lo[1], w.Hi[1]) // ForEachRow has the error
	if _, err := pgx.ForEachRow(rows, []any{&id, nil, nil, nil}, func() error { got.Add(id); return nil }); err != nil {
		return 0, err
	}
	return time.Since(start), errors.Join(w.Check(got), s.Run(ctx, "RESET slrq.strategy"))
}

// Commit runs f in a transaction.
func (d Deployment) Commit(ctx context.Context, f func(*slrq.Tx) error) error {
	tx := d.Client.Begin()
	defer tx.Rollback()
	if err := f(tx); err != nil {
		return err
	}
	return tx.Commit(ctx)
}

// Fill makes a table of n rows in one transaction, and returns how long that took.
func (d Deployment) Fill(ctx context.Context, spec slrq.TableSpec, n int, row func(id int) slrq.Row) (time.Duration, error) {
	const batch = 1000
	start := time.Now()
	err := d.Commit(ctx, func(tx *slrq.Tx) error {
		err := tx.CreateTable(ctx, spec)
		rows := make([]slrq.Row, 0, batch)
		for id := 0; id < n && err == nil; id++ {
			if rows = append(rows, row(id)); len(rows) == batch || id == n-1 {
				err, rows = tx.Insert(ctx, spec.Name, rows...), rows[:0]
			}
		}
		return errors.Join(err, tx.CheckUnique(ctx, spec.Name))
	})
	return time.Since(start), err
}
