package access

import (
	"context"

	"github.com/pgslrq/pgslrq/internal/sql/channel"
	"github.com/pgslrq/pgslrq/internal/sql/mvcc"
	"github.com/pgslrq/pgslrq/internal/sql/search"
	"github.com/pgslrq/pgslrq/internal/sql/statistics"
	"github.com/pgslrq/pgslrq/internal/sql/stored"
)

// These are the questions that the planner asks. The extension's planner.h lists them too.
const (
	askSummary    = 's'
	askColumn     = 'c'
	askRefresh    = 'r'
	askLastWindow = 'w'
)

// These say how long a refresh is waited for, as the extension's enum Patience does.
const (
	waitNot = iota
	waitBriefly
	waitForAnalyze
)

// planner answers a question about a table. The request starts with a Byte that says which.
func (s *session) planner(ctx context.Context, t *mvcc.Table, in *channel.Decoder, out *channel.Encoder) error {
	switch in.Byte() {
	case askSummary:
		return s.summarize(ctx, t, out)
	case askColumn:
		return s.describeColumn(ctx, t, int(in.Uint16()), out)
	case askRefresh:
		return s.refreshStatistics(ctx, t, in.Byte(), out)
	case askLastWindow:
		last, err := search.IsLastWindow(ctx, in.Bytes(), t)
		out.Bool(last)
		return err
	}
	return channel.ErrMalformed
}

// statisticsOf returns a table's newest committed version and its statistics. Either may be nil.
func (s *session) statisticsOf(ctx context.Context, t *mvcc.Table) (*stored.Table, *statistics.Statistics, error) {
	table, err := t.Stored(ctx)
	if table == nil || err != nil {
		return nil, nil, err
	}
	current, err := s.server.statistics.Current(ctx, table, t.Shape())
	return table, current, err
}

// summarize replies with the table's size, the speed of the link, the indexed columns, the
// stamp of the statistics, and whether those are outdated.
func (s *session) summarize(ctx context.Context, t *mvcc.Table, out *channel.Encoder) error {
	rows, err := t.RowEstimate(ctx)
	if err != nil {
		return err
	}
	table, current, err := s.statisticsOf(ctx, t)
	if err != nil {
		return err
	}
	var bytes int64
	var leafRows int
	if table != nil {
		bytes, leafRows = table.Bytes, table.LeafSize
	}
	out.Uint64(uint64(rows))
	out.Uint64(uint64(bytes))
	out.Float64(s.server.store.RoundTrip().Seconds())
	out.Float64(max(s.server.store.BytesPerSecond(), 1))
	out.Uint32(uint32(max(leafRows, 1)))

	indexes := t.Shape().IndexedColumns()
	out.Uint32(uint32(len(indexes)))
	for _, columns := range indexes {
		out.Uint32(uint32(len(columns)))
		for _, attnum := range columns {
			out.Uint16(uint16(attnum))
		}
	}
	out.Uint64(current.Stamp())
	out.Bool(table != nil && current.Outdated(table))
	return nil
}

// describeColumn replies with whether a column has statistics, and then with those.
func (s *session) describeColumn(ctx context.Context, t *mvcc.Table, attnum int, out *channel.Encoder) error {
	_, current, err := s.statisticsOf(ctx, t)
	if err != nil {
		return err
	}
	column, live := t.Shape().Column(attnum)
	described, ok := current.Column(column.Slot, column.Type)
	out.Bool(live && ok)
	if live && ok {
		described.Encode(out)
	}
	return nil
}

// refreshStatistics replies with the stamp that the statistics have once it has waited.
func (s *session) refreshStatistics(ctx context.Context, t *mvcc.Table, patience byte, out *channel.Encoder) error {
	table, err := t.Stored(ctx)
	switch {
	case err != nil, table == nil:
	case patience == waitForAnalyze:
		err = s.server.statistics.Analyze(ctx, table, t.Shape())
	default:
		err = s.server.statistics.Refresh(ctx, table, t.Shape(), patience != waitNot)
	}
	if err != nil {
		return err
	}
	_, current, err := s.statisticsOf(ctx, t)
	out.Uint64(current.Stamp())
	return err
}
