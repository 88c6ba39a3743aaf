// Package catalog keeps the engine's catalog in step with the DSP's list of tables.
//
// It installs the schema slrq, whose table slrq.registry links each encrypted table in
// the engine to the table that the DSP stores. A client's DDL reaches both through the
// extension, and does not pass through here. The sync covers everything else. The DSP is
// the source of truth, so the sync fills an empty engine, follows what other engines have
// done, and finishes a commit that a crash cut short.
package catalog

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgslrq/pgslrq/slrq"
)

const (
	syncInterval = time.Second
	// catchUpTimeout is the most that a client waits to learn of tables made
	// through another proxy.
	catchUpTimeout = 2 * time.Second
	// firstListTimeout is how long the DSP may take to answer an engine that has
	// never had its tables, before it counts as down.
	firstListTimeout = 10 * time.Second
)

var errSlowCatalog = errors.New("the DSP is slow to answer")

// Config configures a [Catalog].
type Config struct {
	Client   *slrq.Client
	Engine   string // a superuser's URL
	Logger   *slog.Logger
	Untested bool   // allows a newer PostgreSQL than the tests run on
	Library  string // the path of the extension, as the engine sees it
}

// A Catalog keeps the engine's encrypted tables equal to the DSP's.
type Catalog struct {
	client *slrq.Client
	admin  *pgxpool.Pool
	log    *slog.Logger
	in     *installation

	nudge    chan struct{}
	failure  atomic.Pointer[error]            // why the DSP last did not give its tables
	lastList atomic.Pointer[[]slrq.TableInfo] // the tables that it last gave
	filled   atomic.Bool                      // the engine has had them at least once

	turn chan struct{} // held during a sync; guards state
	state
}

// Open checks the engine's privileges and logging, and installs the slrq schema.
func Open(ctx context.Context, cfg Config) (_ *Catalog, err error) {
	c := &Catalog{client: cfg.Client, log: cfg.Logger, nudge: make(chan struct{}, 1), turn: make(chan struct{}, 1)}
	if c.admin, err = connect(ctx, cfg.Engine); err != nil {
		return nil, err
	}
	err = pgx.BeginFunc(ctx, c.admin, func(tx pgx.Tx) (err error) {
		c.in, err = install(ctx, tx, cfg.Library, cfg.Untested)
		return err
	})
	if err == nil {
		err = c.reportHalfCommits(ctx)
	}
	if err != nil {
		c.Close()
		return nil, err
	}
	c.filled.Store(c.in.filled)
	return c, nil
}

// Close closes the connections to the engine.
func (c *Catalog) Close() { c.admin.Close() }

// Database returns the name of the database that has the encrypted tables.
func (c *Catalog) Database() string { return c.in.database }

// EngineID returns the id that marks what this engine puts at the DSP.
func (c *Catalog) EngineID() string { return c.in.id }

// Horizon returns the oldest transaction ID that a snapshot in the engine may not see.
func (c *Catalog) Horizon(ctx context.Context) (uint32, error) {
	var xid int64
	err := c.admin.QueryRow(ctx, "SELECT slrq.horizon()").Scan(&xid)
	return uint32(xid), err
}

// Check returns nil if the engine and the DSP answer.
func (c *Catalog) Check(ctx context.Context) error {
	if err := c.admin.Ping(ctx); err != nil {
		return fmt.Errorf("proxy: the engine: %w", err)
	}
	_, err := c.listStored(ctx)
	return err
}

// Failure returns why the DSP's list of tables cannot be read, or nil.
func (c *Catalog) Failure() error {
	if failure := c.failure.Load(); failure != nil {
		return *failure
	}
	return nil
}

// Nudge asks for a sync soon. It never blocks.
func (c *Catalog) Nudge() {
	select {
	case c.nudge <- struct{}{}:
	default:
	}
}

// Follow syncs until ctx ends.
func (c *Catalog) Follow(ctx context.Context) {
	ticker := time.NewTicker(syncInterval)
	defer ticker.Stop()
	failing := false
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		case <-c.nudge:
		}
		err := c.Sync(ctx)
		if err != nil && !failing && ctx.Err() == nil {
			c.log.Warn("cannot follow the DSP's list of tables", "error", err)
		}
		failing = err != nil
	}
}

// CatchUp brings in what other engines have done, before a client is admitted. It does
// not keep the client waiting for a DSP that is down. What goes wrong is left to Follow,
// and to the statements that need the DSP.
func (c *Catalog) CatchUp(ctx context.Context) {
	if !c.filled.Load() {
		_ = c.fill(ctx)
		return
	}
	if c.Failure() != nil {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, catchUpTimeout)
	defer cancel()
	err := c.sync(ctx, true)
	if err != nil && ctx.Err() != nil {
		c.failure.CompareAndSwap(nil, &errSlowCatalog)
	}
}

// fill gives a new engine the DSP's tables, however long that takes, if the DSP is up.
// Otherwise a client such as pg_dump would take the database to be empty.
func (c *Catalog) fill(ctx context.Context) error {
	timeout := firstListTimeout
	if c.Failure() != nil {
		timeout = catchUpTimeout
	}
	probe, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	if _, err := c.listStored(probe); err != nil {
		c.failure.Store(&err)
		return err
	}
	return c.Sync(ctx)
}

// AdoptRestored registers the tables that were loaded from an older release's backup,
// however long that takes. No client may come before, because such a table is not yet
// linked to its rows.
func (c *Catalog) AdoptRestored(ctx context.Context) error {
	name, err := c.findUnregistered(ctx)
	if err != nil || name == "" {
		return err
	}
	cause := c.Sync(ctx)
	name, err = c.findUnregistered(ctx)
	if err != nil || name == "" {
		return err
	}
	if cause == nil {
		cause = errors.New(c.troubles)
	}
	return fmt.Errorf("the first start after this restore needs the DSP, to match %s and the other encrypted tables with their rows: %w", name, cause)
}

func (c *Catalog) findUnregistered(ctx context.Context) (name string, _ error) {
	relations, err := listRelations(ctx, c.admin)
	for _, r := range relations {
		if r.ID == "" {
			return r.label(), nil
		}
	}
	return "", err
}

// listStored asks the DSP for its tables.
func (c *Catalog) listStored(ctx context.Context) ([]slrq.TableInfo, error) {
	tx := c.client.Begin()
	defer tx.Rollback()
	return tx.Tables(ctx)
}
