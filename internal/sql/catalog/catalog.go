package stubs

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"
	"unicode/utf8"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/schema"
	"github.com/pgslrq/pgslrq/slrq"
)

const (
	syncInterval = time.Second
	// catchUpTimeout is the most that a client waits to learn of tables made
	// through another proxy.
	catchUpTimeout = 2 * time.Second
)

var errSlowCatalog = errors.New("the DSP is slow to answer")

// A WatchList holds the bare names of the stubs and of the views over them. A
// statement with none of these words is relayed unparsed. If the list is behind,
// a read gets the whole table from its guard, and a write fails.
type WatchList struct{ Names map[string]bool }

// Config configures a [Catalog].
type Config struct {
	Client   *slrq.Client
	Engine   string // a superuser's URL
	Logger   *slog.Logger
	Untested bool // allows a newer PostgreSQL than the tests run on
}

// A Catalog keeps the engine's stubs equal to the DSP's tables.
type Catalog struct {
	client *slrq.Client
	admin  *pgxpool.Pool
	log    *slog.Logger
	*installation
	database string

	watchMu sync.Mutex // orders the refreshes of watched
	watched atomic.Pointer[WatchList]
	failure atomic.Pointer[error] // why the last sync did not get the DSP's tables
	known   sync.Map              // *Stub by OID: the last one that a session looked up
	work    sync.Map              // *Work, as a set

	turn     chan struct{}    // held during a sync; guards the rest
	syncedAt time.Time        // when the last good sync began
	troubles string           // what the last repair could not do, so that it is logged once
	passed   map[string]int64 // the other engines' counters that our sequences have been moved past
}

// Open checks the engine's privileges and logging, and installs the slrq schema.
func Open(ctx context.Context, cfg Config) (_ *Catalog, err error) {
	c := &Catalog{client: cfg.Client, log: cfg.Logger, turn: make(chan struct{}, 1), passed: map[string]int64{}}
	if c.admin, err = connect(ctx, cfg.Engine); err != nil {
		return nil, err
	}
	err = pgx.BeginFunc(ctx, c.admin, func(tx pgx.Tx) (err error) {
		if c.installation, err = install(ctx, tx, cfg.Untested); err != nil {
			return err
		}
		for _, name := range []string{"drop", "change", "rewrite", "start"} {
			if _, err := tx.Exec(ctx, "ALTER EVENT TRIGGER slrq_guard_"+name+" ENABLE ALWAYS"); err != nil {
				return err
			}
		}
		return tx.QueryRow(ctx, "SELECT current_database()").Scan(&c.database)
	})
	if err == nil {
		err = c.RefreshWatched(ctx)
	}
	if err != nil {
		c.Close()
		return nil, err
	}
	return c, nil
}

// Close closes the connections to the engine.
func (c *Catalog) Close() { c.admin.Close() }

// Database returns the name of the one that has the stubs.
func (c *Catalog) Database() string { return c.database }

// Role returns the name of the proxy's own role.
func (c *Catalog) Role() string { return c.role }

// Check returns nil if the engine and the DSP answer.
func (c *Catalog) Check(ctx context.Context) error {
	if err := c.admin.Ping(ctx); err != nil {
		return fmt.Errorf("proxy: the engine: %w", err)
	}
	_, err := c.tables(ctx)
	return err
}

// Watched returns the present list. A new list has a new address.
func (c *Catalog) Watched() *WatchList { return c.watched.Load() }

// RefreshWatched reads the list again.
func (c *Catalog) RefreshWatched(ctx context.Context) error {
	c.watchMu.Lock()
	defer c.watchMu.Unlock()
	var names map[string]bool
	err := c.admin.QueryRow(ctx, `SELECT coalesce(jsonb_object_agg(relname, true), '{}')
		FROM slrq.watched JOIN pg_class ON oid = relid`).Scan(&names)
	if old := c.watched.Load(); err == nil && (old == nil || !maps.Equal(old.Names, names)) {
		c.watched.Store(&WatchList{names})
		c.known.Clear() // some are of tables that have gone
	}
	return err
}

// Follow syncs until ctx ends.
func (c *Catalog) Follow(ctx context.Context) {
	ticker := time.NewTicker(syncInterval)
	defer ticker.Stop()
	for failing, working := false, true; ; {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		working = c.showWork(ctx, working)
		err := c.Sync(ctx, false)
		if err != nil && !failing && ctx.Err() == nil {
			c.log.Warn("cannot follow the DSP's list of tables", "error", err)
		}
		failing = err != nil
	}
}

// CatchUp syncs, unless that would keep a client waiting for a DSP that is down.
// What goes wrong is left to Follow, and to the statements that need the DSP.
func (c *Catalog) CatchUp(ctx context.Context, exact bool) {
	ctx, cancel := context.WithTimeout(ctx, catchUpTimeout)
	defer cancel()
	if c.failure.Load() == nil {
		if err := c.Sync(ctx, exact); ctx.Err() != nil && err != nil {
			c.failure.CompareAndSwap(nil, &errSlowCatalog)
		}
	}
}

// Failure returns why the DSP's list of tables cannot be read, or nil.
func (c *Catalog) Failure() error {
	if failure := c.failure.Load(); failure != nil {
		return *failure
	}
	return nil
}

// Sync brings the stubs, the sizes and the watch list up to date. The planner's
// row counts are made exact if that is asked, and are otherwise kept close.
func (c *Catalog) Sync(ctx context.Context, exact bool) error {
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
		err = errors.Join(c.syncStubs(ctx, tables), c.syncSequences(ctx, tables), c.syncSizes(ctx, tables, exact))
	}
	if err = errors.Join(err, c.RefreshWatched(ctx)); err == nil {
		c.syncedAt = began
	}
	return err
}

func (c *Catalog) tables(ctx context.Context) ([]slrq.TableInfo, error) {
	tx := c.client.Begin()
	defer tx.Rollback()
	return tx.Tables(ctx)
}

func (c *Catalog) syncSizes(ctx context.Context, tables []slrq.TableInfo, exact bool) error {
	ids := make([]string, len(tables))
	var rows, bytes, indexBytes []int64
	for i, t := range tables {
		ids[i] = t.ID
		rows, bytes, indexBytes = append(rows, t.Rows), append(bytes, t.Bytes), append(indexBytes, t.IndexBytes)
	}
	var batch pgx.Batch
	batch.Queue(`
		WITH latest (table_id, rows, bytes, index_bytes) AS (SELECT * FROM unnest($1::text[], $2::bigint[], $3::bigint[], $4::bigint[])),
		gone AS (DELETE FROM slrq.sizes WHERE table_id <> ALL ($1)),
		untouched AS (DELETE FROM slrq.touches)
		INSERT INTO slrq.sizes SELECT * FROM latest EXCEPT SELECT * FROM slrq.sizes
		ON CONFLICT (table_id) DO UPDATE SET rows = excluded.rows, bytes = excluded.bytes, index_bytes = excluded.index_bytes`,
		ids, rows, bytes, indexBytes)
	batch.Queue("SELECT slrq.count_rows($1)", exact)
	return c.admin.SendBatch(ctx, &batch).Close()
}

// Counter names the highest value that this engine's sessions have put in a column
// that has a sequence, or minus the lowest if that descends.
func (c *Catalog) Counter(column schema.Column) string { return fmt.Sprint(column.ID, " ", c.id) }

// syncSequences moves each sequence past the values that were written through other
// engines. Those of this one's own sessions move it no more than in PostgreSQL.
func (c *Catalog) syncSequences(ctx context.Context, tables []slrq.TableInfo) (err error) {
	for _, info := range tables {
		for counter, value := range info.Counters {
			id, engine, _ := strings.Cut(counter, " ")
			key := fmt.Sprintf("%s %s %x", info.ID, counter, sha256.Sum256(info.Meta))
			if passed, ok := c.passed[key]; engine == c.id || ok && passed == value {
				continue
			}
			t, foreign := schema.Parse(info.Meta)
			if foreign != nil || t.Temporary != "" {
				continue
			}
			var failed error
			for _, s := range t.Sequences {
				if strconv.Itoa(t.Columns[t.Column(s.Column)].ID) == id {
					_, failed = c.admin.Exec(ctx, `SELECT setval(seqrelid, LEAST(GREATEST(used, seqmin), seqmax))
						FROM pg_sequence, LATERAL (SELECT sign(seqincrement)::bigint * $2) counter (used)
						WHERE seqrelid = $1::regclass AND $2 >= sign(seqincrement) * COALESCE(pg_sequence_last_value(seqrelid), seqstart)`,
						schema.Qualified(s.Schema, s.Name), value)
				}
			}
			if err = errors.Join(err, failed); failed == nil {
				c.passed[key] = value
			}
		}
	}
	return err
}

// CheckSyntax returns the engine's syntax error in a string of statements, if it has one.
// It runs none of them.
func (c *Catalog) CheckSyntax(ctx context.Context, sql string) error {
	conn, err := c.admin.Acquire(ctx)
	if err != nil {
		return err
	}
	defer conn.Release()
	// Two statements more keep it from being analysed: it fails as soon as it has been parsed.
	_, err = conn.Conn().PgConn().Prepare(ctx, "", sql+"\n;SELECT;SELECT", nil)
	refusal, ok := errors.AsType[*pgconn.PgError](err)
	if !ok || refusal.Position == 0 {
		return nil
	}
	e := pgerr.New(refusal.Code, "%s", refusal.Message).WithHint("%s", refusal.Hint)
	if e.Position = refusal.Position; int(e.Position) > utf8.RuneCountInString(sql) {
		e.Message, e.Position = "syntax error at end of input", int32(utf8.RuneCountInString(sql)+1)
	}
	return e
}
