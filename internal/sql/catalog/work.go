package stubs

import (
	"context"
	"sync/atomic"
)

// Work is something long that a session is doing, for slrq.progress.
type Work struct {
	PID    uint32
	Tables []string // their names at the DSP
	// Phase is empty for work that the library reports on.
	Phase       string
	Done, Total atomic.Int64
}

// Show lists w in slrq.progress, within a second, until the result is called.
func (c *Catalog) Show(w *Work) (done func()) {
	c.work.Store(w, nil)
	return func() { c.work.Delete(w) }
}

// showWork fills slrq.work, unless it is empty and stays so. It reports whether it may have rows.
func (c *Catalog) showWork(ctx context.Context, filled bool) bool {
	type row struct {
		PID   *uint32 `json:"pid"`
		Table string  `json:"table_name"`
		Phase string  `json:"phase"`
		Done  int64   `json:"done"`
		Total int64   `json:"total"`
	}
	rows, owners := []row{}, map[string]*uint32{}
	for key := range c.work.Range {
		w := key.(*Work)
		for _, table := range w.Tables {
			if owners[table] = &w.PID; w.Phase != "" {
				rows = append(rows, row{&w.PID, table, w.Phase, w.Done.Load(), w.Total.Load()})
			}
		}
	}
	for _, p := range c.client.Progress() {
		rows = append(rows, row{owners[p.Table], p.Table, p.Phase, p.Done, p.Total})
	}
	if len(rows) == 0 && !filled {
		return false
	}
	_, err := c.admin.Exec(ctx, "WITH old AS (DELETE FROM slrq.work) INSERT INTO slrq.work SELECT * FROM json_populate_recordset(NULL::slrq.work, $1)", rows)
	return len(rows) > 0 || err != nil
}
