// Package pgstore is the store in a PostgreSQL database.
package pgstore

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pgslrq/pgslrq/internal/cloud/store/ledger"
)

// pgStore keeps everything in tables that any number of DSPs share.
type pgStore struct {
	pool   *pgxpool.Pool
	format uint64
	named  bool // pgslrq_bucket has its row
	// snapshot, if not nil, is the transaction in which all reads are made.
	snapshot pgx.Tx
}

func (s *pgStore) Root(ctx context.Context) (root ledger.Root, err error) {
	err = s.read(ctx, func(q querier) (err error) {
		root, err = s.scanRoot(q.QueryRow(ctx, selectRoot))
		return err
	})
	return root, err
}

const selectRoot = `SELECT format, seq, data FROM pgslrq_root WHERE id = 1`

func (s *pgStore) scanRoot(row pgx.Row) (ledger.Root, error) {
	var (
		format, seq uint64
		stored      []byte
	)
	if err := row.Scan(&format, &seq, &stored); err != nil {
		return ledger.Root{}, err
	}
	if format != s.format {
		return ledger.Root{}, cmp.Or(ledger.CheckFormat(format), ErrRebound)
	}
	return ledger.UnframeRoot(seq, stored)
}

func (s *pgStore) Get(ctx context.Context, refs []ledger.Ref) ([][]byte, error) {
	return ledger.GetInline(ctx, s, refs)
}

func (s *pgStore) Find(ctx context.Context, refs []ledger.Ref) ([]ledger.Found, error) {
	ids, numbers := make([][]byte, len(refs)), make([]int64, len(refs))
	for i := range refs {
		ids[i], numbers[i] = refs[i].ID[:], int64(refs[i].Part)
	}
	// A sub-select is an index probe however stale the planner's statistics are.
	selectPlace := `NULL::bytea`
	if s.format == ledger.BucketFormat {
		selectPlace = `(SELECT place FROM pgslrq_places p WHERE p.id = r.id AND p.part = r.part)`
	}
	out := make([]ledger.Found, len(refs))
	err := s.read(ctx, func(q querier) error {
		rows, _ := q.Query(ctx, `SELECT r.n, (SELECT data FROM pgslrq_parts p WHERE p.id = r.id AND p.part = r.part), `+selectPlace+`
			FROM unnest($1::bytea[], $2::bigint[]) WITH ORDINALITY AS r (id, part, n)`, ids, numbers)
		var (
			n             int
			stored, place []byte
		)
		_, err := pgx.ForEachRow(rows, []any{&n, &stored, &place}, func() (err error) {
			out[n-1].Stored = stored
			out[n-1].Place, err = ledger.UnframePlace(refs[n-1], place)
			return err
		})
		return err
	})
	return out, err
}

// idArray returns the distinct ids in order, so that writers lock rows alike.
func idArray(ids []ledger.ID) [][]byte {
	out := make([][]byte, 0, len(ids))
	for _, id := range ledger.Distinct(ids) {
		out = append(out, id[:])
	}
	return out
}

const (
	insertObjects = `INSERT INTO pgslrq_objects SELECT unnest($1::bytea[]), $2::bigint, $3::bigint, 0 ON CONFLICT (id) `
	restage       = `DO UPDATE SET since = excluded.since WHERE pgslrq_objects.state = excluded.state`
)

// queueParts writes parts, and their objects in the given state. The last two
// arguments say what becomes of rows that are there already.
func queueParts(b *pgx.Batch, parts []ledger.Part, state int, now time.Time, onObject, onPart string) {
	var (
		objects   []ledger.ID
		ids, data [][]byte
		numbers   []int64
	)
	for _, p := range parts {
		objects, ids = append(objects, p.ID), append(ids, p.ID[:])
		numbers, data = append(numbers, int64(p.Part)), append(data, ledger.Frame(p.Ref, p.Data))
	}
	b.Queue(insertObjects+onObject, idArray(objects), state, now.UnixMicro())
	b.Queue(`INSERT INTO pgslrq_parts SELECT * FROM unnest($1::bytea[], $2::bigint[], $3::bytea[])
		ON CONFLICT (id, part) `+onPart, ids, numbers, data)
}

func (s *pgStore) Stage(ctx context.Context, parts []ledger.Part, now time.Time) error {
	if err := ledger.CheckParts(parts); err != nil {
		return err
	}
	return s.update(ctx, func(tx pgx.Tx) error {
		var b pgx.Batch
		queueParts(&b, parts, ledger.Staged, now, restage, `DO NOTHING`)
		return tx.SendBatch(ctx, &b).Close()
	})
}

func (s *pgStore) Commit(ctx context.Context, c ledger.Commit, now time.Time) error {
	return s.CommitAs(ctx, c, c.Base+1, now)
}

func (s *pgStore) CommitAs(ctx context.Context, c ledger.Commit, seq uint64, now time.Time) error {
	if err := ledger.CheckParts(c.Put); err != nil {
		return err
	}
	var moved bool
	err := s.update(ctx, func(tx pgx.Tx) error {
		// The root's row lock puts commits in order.
		tag, err := tx.Exec(ctx, `UPDATE pgslrq_root SET seq = $1, data = $2 WHERE id = 1 AND seq = $3`,
			int64(seq), ledger.Frame(ledger.RootRef, c.Root), int64(c.Base))
		if err != nil {
			return err
		}
		if moved = tag.RowsAffected() == 0; moved {
			// The caller may find that the root is its own, from a try whose wait for the
			// standby was cut off. Once this write has reached the standby, so has that.
			_, err := tx.Exec(ctx, `UPDATE pgslrq_root SET seq = seq WHERE id = 1`)
			return err
		}
		if adopt := idArray(c.Adopt); len(adopt) > 0 {
			// An object keeps the time of its staging, by which a copy keeps neighbours together.
			tag, err = tx.Exec(ctx, `UPDATE pgslrq_objects SET state = $1 WHERE state = $2 AND id = ANY ($3)`, ledger.Live, ledger.Staged, adopt)
			if err != nil {
				return err
			}
			if tag.RowsAffected() != int64(len(adopt)) {
				return ledger.ErrNotStaged
			}
		}
		var b pgx.Batch
		queueParts(&b, c.Put, ledger.Live, now, `DO UPDATE SET state = excluded.state`, `DO UPDATE SET data = excluded.data`)
		b.Queue(`UPDATE pgslrq_objects SET state = $1, since = $2, last_seq = $3 WHERE state = $4 AND id = ANY ($5)`,
			ledger.Retired, now.UnixMicro(), int64(c.Base), ledger.Live, idArray(c.Retire))
		return tx.SendBatch(ctx, &b).Close()
	})
	if err == nil && moved {
		return ledger.ErrMoved
	}
	return err
}

func (s *pgStore) Hold(ctx context.Context, holder ledger.ID, seq uint64, until time.Time) error {
	return retry(ctx, func() error {
		_, err := s.pool.Exec(ctx, `INSERT INTO pgslrq_holds VALUES ($1, $2, $3)
			ON CONFLICT (holder) DO UPDATE SET seq = excluded.seq, until = excluded.until`,
			holder[:], int64(min(seq, 1<<63-1)), until.UnixMicro())
		return err
	})
}

// deleteGarbage has its test twice: the outer one is made again on a row that a
// commit adopts while the statement waits for it.
var deleteGarbage = fmt.Sprintf(`DELETE FROM pgslrq_objects WHERE (%[1]s)
	AND id IN (SELECT id FROM pgslrq_objects WHERE %[1]s LIMIT %[2]d) RETURNING id`,
	fmt.Sprintf(`state = %d AND since < $1 OR state = %d AND since < $2
		AND last_seq < (SELECT coalesce(min(seq), 9223372036854775807) FROM pgslrq_holds)`, ledger.Staged, ledger.Retired),
	ledger.SweepBatch)

func (s *pgStore) Sweep(ctx context.Context, now, retiredBefore, stagedBefore time.Time) (int, error) {
	if _, err := s.Root(ctx); err != nil { // the format may have changed
		return 0, err
	}
	for total := 0; ; {
		var ids [][]byte
		err := s.update(ctx, func(tx pgx.Tx) error {
			_, err := tx.Exec(ctx, `DELETE FROM pgslrq_holds WHERE until < $1`, now.UnixMicro())
			if err != nil {
				return err
			}
			rows, _ := tx.Query(ctx, deleteGarbage, stagedBefore.UnixMicro(), retiredBefore.UnixMicro())
			if ids, err = pgx.CollectRows(rows, pgx.RowTo[[]byte]); err != nil || len(ids) == 0 {
				return err
			}
			if s.format == ledger.BucketFormat {
				if err := unplace(ctx, tx, ids); err != nil {
					return err
				}
			}
			_, err = tx.Exec(ctx, `DELETE FROM pgslrq_parts WHERE id = ANY ($1)`, ids)
			return err
		})
		if err != nil || len(ids) == 0 {
			return total, err
		}
		total += len(ids)
	}
}

func (s *pgStore) Close() error {
	s.pool.Close()
	return nil
}
