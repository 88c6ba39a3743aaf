package pgstore

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgslrq/pgslrq/internal/cloud/store/ledger"
)

// schema uses no sequence, advisory lock, trigger or function, which
// distributed engines lack or make slow. Times are Unix microseconds.
var schema = []string{
	`CREATE TABLE IF NOT EXISTS pgslrq_objects (
		id bytea PRIMARY KEY, state bigint NOT NULL, since bigint NOT NULL, last_seq bigint NOT NULL)`,
	`CREATE INDEX IF NOT EXISTS pgslrq_objects_state ON pgslrq_objects (state, since)`,
	`CREATE TABLE IF NOT EXISTS pgslrq_parts (
		id bytea, part bigint, data bytea NOT NULL, PRIMARY KEY (id, part))`,
	`CREATE TABLE IF NOT EXISTS pgslrq_holds (
		holder bytea PRIMARY KEY, seq bigint NOT NULL, until bigint NOT NULL)`,
	`CREATE TABLE IF NOT EXISTS pgslrq_root (
		id bigint PRIMARY KEY, format bigint NOT NULL, seq bigint NOT NULL, data bytea NOT NULL)`,
	fmt.Sprintf(`INSERT INTO pgslrq_root VALUES (1, %d, 0, '') ON CONFLICT (id) DO NOTHING`, ledger.PlainFormat),
}

const (
	connectTimeout = 10 * time.Second
	maxAttempts    = 10
)

// SQLSTATEs.
const (
	serializationFailure = "40001"
	deadlockDetected     = "40P01"
	uniqueViolation      = "23505"
	undefinedTable       = "42P01"
	duplicateTable       = "42P07"
	duplicateObject      = "42710"
	diskFull             = "53100"
	readOnlyTransaction  = "25006"
	noPrivilege          = "42501"
)

// creationRaces are how replicas that start together trip over each other's CREATE TABLE.
var creationRaces = []string{uniqueViolation, duplicateTable, duplicateObject}

func hasCode(err error, codes ...string) bool {
	var pgErr *pgconn.PgError
	return errors.As(err, &pgErr) && slices.Contains(codes, pgErr.Code)
}

// Open opens the store in a database, and creates its tables unless readOnly.
func Open(ctx context.Context, url string, readOnly bool) (ledger.Ledger, error) {
	cfg, err := pgxpool.ParseConfig(url)
	if err != nil {
		return nil, fmt.Errorf("the store's URL: %w", err)
	}
	if cfg.ConnConfig.ConnectTimeout == 0 {
		cfg.ConnConfig.ConnectTimeout = connectTimeout
	}
	// Of a list of hosts, a standby would give an old root.
	if c := cfg.ConnConfig; !readOnly && c.ValidateConnect == nil &&
		slices.ContainsFunc(c.Fallbacks, func(f *pgconn.FallbackConfig) bool { return f.Host != c.Host || f.Port != c.Port }) {
		c.ValidateConnect = pgconn.ValidateConnectTargetSessionAttrsReadWrite
	}
	cfg.AfterConnect = configureSession
	pool, err := pgxpool.NewWithConfig(context.WithoutCancel(ctx), cfg)
	if err != nil {
		return nil, fmt.Errorf("open the store: %w", err)
	}
	s := &pgStore{pool: pool}
	if err := s.prepare(ctx, readOnly); err != nil {
		pool.Close()
		return nil, fmt.Errorf("open the store: %w", err)
	}
	return s, nil
}

// configureSession makes commits durable whatever the server's default, and
// keeps a replica that freezes in a commit from locking the root for ever.
func configureSession(ctx context.Context, conn *pgx.Conn) error {
	var sync string
	if err := conn.QueryRow(ctx, `SHOW synchronous_commit`).Scan(&sync); err != nil {
		return err
	}
	if sync == "off" {
		if _, err := conn.Exec(ctx, `SET synchronous_commit = on`); err != nil {
			return err
		}
	}
	_, err := conn.Exec(ctx, `SET idle_in_transaction_session_timeout = '20s'`)
	return err
}

// prepare lays out a new database, or checks the format of an old one.
func (s *pgStore) prepare(ctx context.Context, readOnly bool) error {
	err := retry(ctx, func() error {
		read := func() error { return s.pool.QueryRow(ctx, `SELECT format FROM pgslrq_root`).Scan(&s.format) }
		if err := read(); !hasCode(err, undefinedTable) && !errors.Is(err, pgx.ErrNoRows) {
			return err
		}
		if readOnly {
			return errors.New("the database holds no pgslrq store")
		}
		for _, statement := range schema {
			if _, err := s.pool.Exec(ctx, statement); err != nil {
				return err
			}
		}
		return read()
	}, creationRaces...)
	if err != nil {
		return err
	}
	s.named = s.format == ledger.BucketFormat
	return ledger.CheckFormat(s.format)
}

// retry runs f again while the server rolls it back for a conflict, or fails it
// with one of the other codes.
func retry(ctx context.Context, f func() error, codes ...string) error {
	codes = append(codes, serializationFailure, deadlockDetected)
	for attempt := 1; ; attempt++ {
		err := f()
		// A server that panics for lack of space may yet have logged the commit.
		if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok && pgErr.Code == diskFull && pgErr.SeverityUnlocalized == "ERROR" {
			return fmt.Errorf("%w: %w", ledger.ErrFull, err)
		}
		if attempt == maxAttempts || !hasCode(err, codes...) {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(rand.N(time.Millisecond << attempt)):
		}
	}
}

// update runs f in a transaction. Each f is right at any isolation level, as it
// rests on row locks and conditional writes alone.
func (s *pgStore) update(ctx context.Context, f func(pgx.Tx) error) error {
	return retry(ctx, func() error { return pgx.BeginFunc(ctx, s.pool, f) })
}

// A querier is a pool or a transaction.
type querier interface {
	Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error)
	QueryRow(ctx context.Context, sql string, args ...any) pgx.Row
}

// read runs f, perhaps more than once: a distributed engine gives 40001 for a
// read too, once it has sent part of the reply, and so does a standby.
func (s *pgStore) read(ctx context.Context, f func(querier) error) error {
	if s.snapshot != nil {
		return f(s.snapshot)
	}
	return retry(ctx, func() error { return f(s.pool) })
}
