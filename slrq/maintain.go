package slrq

import (
	"context"

	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

// Rebuild builds a table's indexes afresh from its committed rows, under the current
// key, while reads and writes go on. The client also does this by itself once
// writes have changed half of a table, or made a tree much deeper.
func (c *Client) Rebuild(ctx context.Context, name string) error {
	return c.withTable(ctx, name, c.owner.Rebuild)
}

// Verify reads a table whole, and checks its seals, ciphertexts, MBRs, error bounds,
// counts and unique keys, and that all its indexes have the same rows. A fault is
// reported as [ErrCorrupt].
func (c *Client) Verify(ctx context.Context, name string) error {
	return c.withTable(ctx, name, c.owner.Verify)
}

func (c *Client) withTable(ctx context.Context, name string, f func(context.Context, string, *table.Table) error) error {
	tx := c.Begin()
	defer tx.Rollback()
	v, err := tx.lookup(ctx, name)
	if err != nil {
		return err
	}
	return f(ctx, name, v.committed)
}

// Rotate moves every table to the current key of keys made by [Keys.Replacing].
// The DAP must hold both keys. From its first step, clients that have only the old
// key are refused. After a crash, run it again; once it has returned nil,
// [Keys.Current] reads everything.
func (c *Client) Rotate(ctx context.Context) error { return c.owner.Rotate(ctx) }

// A Progress is how far some work on a table has come.
type Progress struct {
	// Phase is "reading", "building", "writing" or "verifying".
	Table, Phase string
	// Done and Total count rows; but for reading, once for each index.
	Done, Total int64
}

// Progress lists the commits, rebuilds and verifies under way, the oldest first.
func (c *Client) Progress() (list []Progress) {
	for _, p := range c.owner.Progress() {
		list = append(list, Progress(p))
	}
	return list
}
