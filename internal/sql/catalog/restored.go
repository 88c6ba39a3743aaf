package stubs

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"
)

// AdoptRestored settles the stubs that a restore or an upgrade has loaded, however long
// that takes. No client may come before: such a stub has no guard, and would read as empty.
func (c *Catalog) AdoptRestored(ctx context.Context) error {
	if name, err := c.unguarded(ctx); err != nil || name == "" {
		return err
	}
	cause := c.Sync(ctx, true)
	name, err := c.unguarded(ctx)
	if err != nil || name == "" {
		return err
	}
	if cause == nil {
		cause = errors.New(c.troubles)
	}
	return fmt.Errorf("the first start after a restore or an upgrade needs the DSP, to match %s and the other stubs with their tables: %w", name, cause)
}

// unguarded names one such stub, if there is any.
func (c *Catalog) unguarded(ctx context.Context) (name string, _ error) {
	err := c.admin.QueryRow(ctx, `SELECT c.oid::regclass::text FROM slrq.claimed JOIN pg_class c ON c.oid = relid
		WHERE c.relkind = 'r' AND c.relpersistence <> 't' AND NOT c.relhastriggers
		AND c.oid NOT IN (SELECT relid FROM slrq.registry) LIMIT 1`).Scan(&name)
	if errors.Is(err, pgx.ErrNoRows) {
		err = nil
	}
	return name, err
}
