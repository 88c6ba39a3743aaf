package stubs

import (
	"context"
	"errors"
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgslrq/pgslrq/internal/sql/feed"
)

// Announce tells the engine where this proxy serves feeds, and reports whether it can
// see that folder. It forgets those of other proxies that are not alive.
func (c *Catalog) Announce(ctx context.Context, folder string) (reachable bool, err error) {
	if _, err := c.admin.Exec(ctx, "SELECT pg_stat_file($1)", feed.Requests(folder)); err != nil {
		if _, refused := errors.AsType[*pgconn.PgError](err); refused {
			err = nil
		}
		return false, err
	}
	return true, pgx.BeginFunc(ctx, c.admin, func(tx pgx.Tx) error {
		if _, err := tx.Exec(ctx, "SET LOCAL lock_timeout = '1min'; LOCK slrq.feeders"); err != nil {
			return err
		}
		var folders []string
		if err := tx.QueryRow(ctx, "SELECT ARRAY(SELECT folder FROM slrq.feeders ORDER BY since)").Scan(&folders); err != nil {
			return err
		}
		folders = append(slices.DeleteFunc(folders, feed.ClearIfDead), folder)
		if _, err := tx.Exec(ctx, "WITH gone AS (DELETE FROM slrq.feeders WHERE folder <> ALL ($1)) INSERT INTO slrq.feeders VALUES ($2)", folders, folder); err != nil {
			return err
		}
		// The script goes in the data directory, where only the engine can read the folders' names.
		var script uint32
		if err := tx.QueryRow(ctx, "SELECT lo_from_bytea(0, $1)", feed.Script(folders)).Scan(&script); err != nil {
			return err
		}
		_, err := tx.Exec(ctx, "SELECT lo_export($1, 'pgslrq-feed-' || oid), lo_unlink($1) FROM pg_database WHERE datname = current_database()", script)
		return err
	})
}

// Leader returns the backend that a parallel worker serves, or 0.
func (c *Catalog) Leader(ctx context.Context, worker uint32) (pid uint32) {
	_ = c.admin.QueryRow(ctx, "SELECT leader_pid FROM pg_stat_get_activity($1)", worker).Scan(&pid) // without one, the read is refused
	return pid
}
