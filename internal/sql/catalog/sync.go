package catalog

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgslrq/pgslrq/slrq"
)

// troubleInterval is the pause before repairs that have failed are tried again. Each
// try holds up the commits of DDL.
const troubleInterval = 3 * time.Second

// state is what one sync leaves for the next.
type state struct {
	syncedAt time.Time               // when the last good sync began
	stored   map[string]*storedTable // the DSP's tables as last listed, by id
	settled  map[string]*storedTable // those that the engine was last brought in step with
	troubles string                  // what the last repairs could not do, so that it is logged once
	retryAt  time.Time               // when to try those again
}

// Sync brings the engine's tables, sequences and row counts up to date.
func (c *Catalog) Sync(ctx context.Context) error { return c.sync(ctx, false) }

// sync, if brief, looks only at the tables that have changed at the DSP since the last time.
func (c *Catalog) sync(ctx context.Context, brief bool) error {
	asked := time.Now()
	select {
	case c.turn <- struct{}{}:
		defer func() { <-c.turn }()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	if brief && c.syncedAt.After(asked) {
		return nil
	}
	began := time.Now()
	if err := c.refreshStored(ctx); err != nil {
		c.failure.Store(&err)
		return err
	}
	c.failure.Store(nil)

	if err := c.syncTables(ctx, brief); err != nil {
		return err
	}
	err := c.syncSequences(ctx)
	if err == nil && !brief {
		err = errors.Join(c.syncRowCounts(ctx), c.reportHalfCommits(ctx))
	}
	if err == nil && !c.filled.Load() {
		_, err = c.admin.Exec(ctx, "UPDATE slrq.installation SET filled = true")
		c.filled.Store(err == nil)
	}
	if err == nil {
		c.syncedAt = began
	}
	return err
}

// refreshStored lists the DSP's tables. A table whose definition is the same keeps its address.
func (c *Catalog) refreshStored(ctx context.Context) error {
	tables, err := c.listStored(ctx)
	if err != nil {
		return err
	}
	c.lastList.Store(&tables)
	fresh := make(map[string]*storedTable, len(tables))
	for _, info := range tables {
		s := c.stored[info.ID]
		if s == nil || !bytes.Equal(s.meta, info.Meta) {
			// A table that was made with the library has no definition, and is left alone.
			s, _ = parseStored(info.ID, info.Meta)
		}
		s.name, s.rows, s.counters = info.Name, info.Rows, info.Counters
		fresh[info.ID] = s
	}
	c.stored = fresh
	return nil
}

// changedSinceSettled lists the ids of the tables that were made, altered or dropped at the DSP.
func (c *Catalog) changedSinceSettled() (ids []string) {
	for id, s := range c.stored {
		if c.settled[id] != s {
			ids = append(ids, id)
		}
	}
	for id := range c.settled {
		if c.stored[id] == nil {
			ids = append(ids, id)
		}
	}
	return ids
}

// hasFollowed reports whether the registry already agrees with the DSP on some tables,
// as it does after DDL in this engine.
func (c *Catalog) hasFollowed(ctx context.Context, ids []string) (bool, error) {
	if len(ids) == 0 {
		return true, nil
	}
	metas := make([]*string, len(ids))
	for i, id := range ids {
		s := c.stored[id]
		if s != nil && s.isShownBy(c.in.id) {
			metas[i] = new(string(s.meta))
		}
	}
	var followed bool
	err := c.admin.QueryRow(ctx, `SELECT bool_and(wanted IS NOT DISTINCT FROM (SELECT meta FROM slrq.registry WHERE table_id = id AND NOT departed))
		FROM unnest($1::text[], $2::text[]) changes (id, wanted)`, ids, metas).Scan(&followed)
	return followed, err
}

func (c *Catalog) syncTables(ctx context.Context, brief bool) error {
	changed := c.changedSinceSettled()
	if brief && c.settled != nil {
		followed, err := c.hasFollowed(ctx, changed)
		if followed {
			c.settled = c.stored
		}
		if err != nil || followed {
			return err
		}
	}
	relations, err := listRelations(ctx, c.admin)
	if err != nil {
		return err
	}
	if err := c.finishDrops(ctx, relations); err != nil {
		return err
	}
	waiting := len(changed) == 0 && time.Now().Before(c.retryAt)
	atDSP, inEngine := c.findRepairs(relations)
	if !waiting && len(atDSP)+len(inEngine) > 0 {
		if err := c.repairUnderLock(ctx); err != nil {
			return err
		}
	}
	c.settled = c.stored
	return nil
}

// repairUnderLock waits for the commits under way, since the difference that was seen
// may be one of them, and then looks again.
func (c *Catalog) repairUnderLock(ctx context.Context) error {
	conn, err := c.admin.Acquire(ctx)
	if err != nil {
		return err
	}
	defer func() {
		if _, err := conn.Exec(ctx, "SELECT pg_advisory_unlock_all()"); err != nil {
			conn.Conn().Close(ctx) // this releases the lock too
		}
		conn.Release()
	}()
	if _, err := conn.Exec(ctx, "SELECT pg_advisory_lock("+Lock+")"); err != nil {
		return err
	}
	if err := c.refreshStored(ctx); err != nil {
		return err
	}
	relations, err := listRelations(ctx, conn)
	if err != nil {
		return err
	}
	atDSP, inEngine := c.findRepairs(relations)
	failures := runRepairs(ctx, conn.Conn(), atDSP)
	if len(atDSP) > 0 {
		if err := c.refreshStored(ctx); err != nil {
			return err
		}
		_, inEngine = c.findRepairs(relations)
	}
	failures = append(failures, runRepairs(ctx, conn.Conn(), inEngine)...)
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	c.noteTroubles(failures)
	return nil
}

// runRepairs goes round until no more repairs succeed, since one may wait for another.
// Only then does it allow their last resorts. It returns why the rest have failed.
func runRepairs(ctx context.Context, conn *pgx.Conn, repairs []repair) (failures []error) {
	lastResort := false
	for len(repairs) > 0 && ctx.Err() == nil {
		var left []repair
		failures = nil
		for _, r := range repairs {
			if err := r.apply(ctx, conn, lastResort); err != nil {
				failures = append(failures, fmt.Errorf("%s: %w", r.table, err))
				left = append(left, r)
			}
		}
		if len(left) == len(repairs) {
			if lastResort || slices.ContainsFunc(failures, isBusy) {
				break
			}
			lastResort = true
		}
		repairs = left
	}
	return failures
}

// isBusy reports whether a statement gave up waiting for a client's lock.
func isBusy(err error) bool {
	refusal, ok := errors.AsType[*pgconn.PgError](err)
	return ok && refusal.Code == "55P03" // lock_not_available
}

func (c *Catalog) noteTroubles(failures []error) {
	var lines []string
	for _, failure := range failures {
		lines = append(lines, failure.Error())
	}
	troubles := strings.Join(lines, ". ")
	if troubles != "" && troubles != c.troubles {
		c.log.Warn("some encrypted tables cannot be shown in the engine", "error", troubles)
	}
	c.troubles, c.retryAt = troubles, time.Time{}
	if len(failures) > 0 && !slices.ContainsFunc(failures, isBusy) {
		c.retryAt = time.Now().Add(troubleInterval)
	}
}

// syncRowCounts keeps pg_class.reltuples close to the truth, for the tools that read it.
func (c *Catalog) syncRowCounts(ctx context.Context) error {
	var ids []string
	var counts []int64
	for id, s := range c.stored {
		ids, counts = append(ids, id), append(counts, s.rows)
	}
	_, err := c.admin.Exec(ctx, `SELECT slrq.set_row_count(relid, rows)
		FROM unnest($1::text[], $2::bigint[]) counts (table_id, rows) JOIN slrq.registry USING (table_id) JOIN pg_class c ON c.oid = relid
		WHERE abs(reltuples - rows) > greatest(100, rows / 10) AND relpersistence <> 't'`, ids, counts)
	return err
}

// changeStored commits a change to one table at the DSP, unless that has changed since it was listed.
func (c *Catalog) changeStored(ctx context.Context, s *storedTable, change func(*slrq.Tx) error) error {
	tx := c.client.Begin()
	defer tx.Rollback()
	now, err := tx.Table(ctx, s.name)
	if errors.Is(err, slrq.ErrNoTable) {
		return nil
	}
	if err != nil || now.ID != s.id || !bytes.Equal(now.Meta, s.meta) {
		return err
	}
	if err := change(tx); err != nil {
		return err
	}
	return tx.Commit(ctx)
}
