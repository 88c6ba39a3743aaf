package catalog

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
)

// Report returns the rows behind a view, as JSON. The topic is "sizes" for slrq.tables, or
// "progress" for slrq.progress. writers has the backend that is committing to each stored table.
func (c *Catalog) Report(ctx context.Context, topic string, writers map[string]uint32) ([]byte, error) {
	switch topic {
	case "sizes":
		return c.reportSizes(ctx)
	case "progress":
		return c.reportProgress(writers)
	}
	return nil, fmt.Errorf("there is no report on %q", topic)
}

// reportSizes gives the last known sizes while the DSP is down, and fails if there are none.
func (c *Catalog) reportSizes(ctx context.Context) ([]byte, error) {
	type row struct {
		Rows       int64 `json:"rows"`
		Bytes      int64 `json:"bytes"`
		IndexBytes int64 `json:"index_bytes"`
	}
	c.CatchUp(ctx)
	tables := c.lastList.Load()
	if tables == nil {
		return nil, cmp.Or(c.Failure(), errSlowCatalog)
	}
	rows := map[string]row{}
	for _, t := range *tables {
		rows[t.ID] = row{t.Rows, t.Bytes, t.IndexBytes}
	}
	return json.Marshal(rows)
}

func (c *Catalog) reportProgress(writers map[string]uint32) ([]byte, error) {
	type row struct {
		PID   uint32 `json:"pid,omitempty"`
		Table string `json:"table_name"`
		Phase string `json:"phase"`
		Done  int64  `json:"done"`
		Total int64  `json:"total"`
	}
	rows := []row{}
	for _, p := range c.client.Progress() {
		rows = append(rows, row{writers[p.Table], p.Table, p.Phase, p.Done, p.Total})
	}
	return json.Marshal(rows)
}
