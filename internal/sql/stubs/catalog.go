package proxy

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgslrq/pgslrq/internal/sql/sqlrewrite"
	"github.com/pgslrq/pgslrq/slrq"
)

const (
	syncInterval = time.Second
	// catchUpTimeout is the most that a client waits to learn of tables made
	// through another proxy.
	catchUpTimeout = 2 * time.Second
)

var errSlowCatalog = errors.New("the DSP is slow to answer")

// A watchList holds the bare names of the stubs and of the views over them. A
// statement with none of these words cannot reach an encrypted table, so it is
// relayed unparsed. If the list is behind, the statement fails on the stub.
type watchList struct{ names map[string]bool }

// A catalog keeps the engine's stubs equal to the DSP's tables.
type catalog struct {
	client *slrq.Client
	admin  *pgxpool.Pool
	log    *slog.Logger
	secret []byte

	watchMu sync.Mutex // orders the refreshes of watched
	watched atomic.Pointer[watchList]
	failure atomic.Pointer[error] // why the last sync did not get the DSP's tables

	turn     chan struct{} // held during a sync; guards the rest
	syncedAt time.Time     // when the last good sync began
	troubles string        // what the last repair could not do, so that it is logged once
}

func openCatalog(ctx context.Context, cfg Config) (*catalog, error) {
	pool, err := pgxpool.ParseConfig(cfg.Engine)
	if err != nil {
		return nil, err
	}
	pool.MaxConns = 2 // a sync that waits for the DSP leaves one for the watch list
	maps.Copy(pool.ConnConfig.RuntimeParams, map[string]string{
		"application_name":              "pgslrq catalog",
		"search_path":                   "pg_catalog, pg_temp",
		"client_encoding":               "UTF8",
		"standard_conforming_strings":   "on",
		"default_transaction_isolation": "read committed",
		"default_transaction_read_only": "off",
		"statement_timeout":             "0",
		"lock_timeout":                  "300ms", // give way before a deadlock costs a client its statement
	})
	c := &catalog{client: cfg.Client, log: cfg.Logger, turn: make(chan struct{}, 1)}
	if c.admin, err = pgxpool.NewWithConfig(ctx, pool); err != nil {
		return nil, err
	}
	err = pgx.BeginFunc(ctx, c.admin, func(tx pgx.Tx) (err error) {
		c.secret, err = install(ctx, tx)
		return err
	})
	if err == nil {
		err = c.refreshWatched(ctx)
	}
	if err != nil {
		c.admin.Close()
		return nil, err
	}
	return c, nil
}

// token authorises one call of slrq.register.
func (c *catalog) token(oid uint32, id string, meta []byte) []byte {
	call := sha256.Sum256(fmt.Appendf(nil, "%d %s %s", oid, id, meta))
	token := sha256.Sum256(slices.Concat(c.secret, call[:]))
	return token[:]
}

func (c *catalog) refreshWatched(ctx context.Context) error {
	c.watchMu.Lock()
	defer c.watchMu.Unlock()
	var names map[string]bool
	err := c.admin.QueryRow(ctx, `SELECT coalesce(jsonb_object_agg(relname, true), '{}')
		FROM slrq.watched JOIN pg_class ON oid = relid`).Scan(&names)
	if old := c.watched.Load(); err == nil && (old == nil || !maps.Equal(old.names, names)) {
		c.watched.Store(&watchList{names})
	}
	return err
}

// follow syncs until ctx ends.
func (c *catalog) follow(ctx context.Context) {
	ticker := time.NewTicker(syncInterval)
	defer ticker.Stop()
	for failing := false; ; {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		err := c.sync(ctx, false)
		if err != nil && !failing && ctx.Err() == nil {
			c.log.Warn("cannot follow the DSP's list of tables", "error", err)
		}
		failing = err != nil
	}
}

// catchUp syncs, unless that would keep a client waiting for a DSP that is down.
// What goes wrong is left to follow, and to the statements that need the DSP.
func (c *catalog) catchUp(ctx context.Context, exact bool) {
	ctx, cancel := context.WithTimeout(ctx, catchUpTimeout)
	defer cancel()
	if c.failure.Load() == nil {
		if err := c.sync(ctx, exact); ctx.Err() != nil && err != nil {
			c.failure.CompareAndSwap(nil, &errSlowCatalog)
		}
	}
}

// explain adds to an error of the engine's what only the proxy knows.
func (c *catalog) explain(m message) message {
	if bytes.Contains(m.body, []byte(stubFile)) {
		e := newError(sqlrewrite.CodeUnsupported, "an encrypted table cannot be read from here").
			hint("Name it, or a view over it, in the statement itself. Functions, DO blocks, rules, policies and materialized views cannot read one.")
		e.Where = decodeError(m).Where
		return encode(&e.ErrorResponse)
	}
	if failure := c.failure.Load(); failure != nil {
		if e := decodeError(m); e.Code == codeNoTable && e.Detail == "" {
			e.Detail = fmt.Sprintf("It may be an encrypted table, but their list cannot be read: %v.", *failure)
			return encode(&e.ErrorResponse)
		}
	}
	return m
}

// sync brings the stubs, the sizes and the watch list up to date. The planner's
// row counts are made exact if that is asked, and are otherwise kept close.
func (c *catalog) sync(ctx context.Context, exact bool) error {
	asked := time.Now()
	select {
	case c.turn <- struct{}{}:
		defer func() { <-c.turn }()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	if !exact && c.syncedAt.After(asked) {
		return nil
	}
	began := time.Now()
	tables, err := c.tables(ctx)
	if failure := err; failure != nil {
		c.failure.Store(&failure)
	} else {
		c.failure.Store(nil)
		err = errors.Join(c.syncStubs(ctx, tables), c.syncSizes(ctx, tables, exact))
	}
	if err = errors.Join(err, c.refreshWatched(ctx)); err == nil {
		c.syncedAt = began
	}
	return err
}

func (c *catalog) tables(ctx context.Context) ([]slrq.TableInfo, error) {
	tx := c.client.Begin()
	defer tx.Rollback()
	return tx.Tables(ctx)
}

// stubPages is how long file_fdw takes a missing file to be. With the same
// number in relpages, its estimate of the rows is reltuples.
const stubPages = 10

func (c *catalog) syncSizes(ctx context.Context, tables []slrq.TableInfo, exact bool) error {
	ids := make([]string, len(tables))
	var rows, bytes, indexBytes []int64
	for i, t := range tables {
		ids[i] = t.ID
		rows, bytes, indexBytes = append(rows, t.Rows), append(bytes, t.Bytes), append(indexBytes, t.IndexBytes)
	}
	// A GRANT that meets the update of pg_class fails, so that is kept rare.
	_, err := c.admin.Exec(ctx, `
		WITH latest (table_id, rows, bytes, index_bytes) AS (SELECT * FROM unnest($1::text[], $2::bigint[], $3::bigint[], $4::bigint[])),
		gone AS (DELETE FROM slrq.sizes WHERE table_id <> ALL ($1)),
		changed AS (
			INSERT INTO slrq.sizes SELECT * FROM latest EXCEPT SELECT * FROM slrq.sizes
			ON CONFLICT (table_id) DO UPDATE SET rows = excluded.rows, bytes = excluded.bytes, index_bytes = excluded.index_bytes),
		behind AS (
			SELECT c.oid, rows FROM latest JOIN slrq.stubs USING (table_id) JOIN pg_class c ON c.oid = relid
			WHERE CASE WHEN $5 THEN reltuples <> rows::real ELSE abs(reltuples - rows) > greatest(100, rows / 10) END
			FOR UPDATE OF c SKIP LOCKED)
		UPDATE pg_class c SET reltuples = rows, relpages = $6 FROM behind WHERE c.oid = behind.oid`,
		ids, rows, bytes, indexBytes, exact, stubPages)
	return err
}
