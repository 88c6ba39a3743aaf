package pgstore

// The database as a ledger. Whatever changes places first locks the one row of
// pgslrq_bucket, so that the counts of live bytes change in one order.

import (
	"context"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgslrq/pgslrq/internal/cloud/store/ledger"
	"github.com/pgslrq/pgslrq/internal/cloud/store/segment"
)

// bucketSchema is added when a store is given a bucket.
var bucketSchema = []string{
	`CREATE TABLE IF NOT EXISTS pgslrq_places (
		id bytea, part bigint, place bytea NOT NULL, PRIMARY KEY (id, part))`,
	`CREATE TABLE IF NOT EXISTS pgslrq_segments (
		id bytea PRIMARY KEY, state bigint NOT NULL, since bigint NOT NULL, live bigint NOT NULL)`,
	`CREATE TABLE IF NOT EXISTS pgslrq_bucket (
		id bigint PRIMARY KEY, store bytea NOT NULL, url text NOT NULL, last_segment bigint NOT NULL)`,
}

const lockPlaces = `SELECT FROM pgslrq_bucket WHERE id = 1 FOR UPDATE`

func (s *pgStore) Binding(ctx context.Context) (b ledger.Binding, err error) {
	if !s.named {
		return ledger.Binding{}, nil
	}
	err = s.read(ctx, func(q querier) error {
		return q.QueryRow(ctx, `SELECT store, url, last_segment FROM pgslrq_bucket WHERE id = 1`).Scan((*scannedID)(&b.Store), &b.URL, &b.LastSegment)
	})
	return b, err
}

func (s *pgStore) Name(ctx context.Context, id ledger.ID) error {
	s.named = true
	return retry(ctx, func() error {
		for _, statement := range bucketSchema {
			if _, err := s.pool.Exec(ctx, statement); err != nil {
				return err
			}
		}
		_, err := s.pool.Exec(ctx, `INSERT INTO pgslrq_bucket VALUES (1, $1, '', 0) ON CONFLICT (id) DO NOTHING`, id[:])
		return err
	}, creationRaces...)
}

func (s *pgStore) Bind(ctx context.Context, url string) error {
	if s.format == ledger.BucketFormat {
		return nil
	}
	s.format = ledger.BucketFormat
	return s.update(ctx, func(tx pgx.Tx) error {
		var b pgx.Batch
		b.Queue(`UPDATE pgslrq_root SET format = $1 WHERE id = 1`, ledger.BucketFormat)
		b.Queue(`UPDATE pgslrq_bucket SET url = $1 WHERE id = 1 AND url = ''`, url)
		return tx.SendBatch(ctx, &b).Close()
	})
}

func (s *pgStore) OpenSegment(ctx context.Context, salt uint32, size int, now time.Time) (id segment.ID, err error) {
	err = s.update(ctx, func(tx pgx.Tx) error {
		var number uint64
		err := tx.QueryRow(ctx, `UPDATE pgslrq_bucket SET last_segment = last_segment + 1 WHERE id = 1 RETURNING last_segment`).Scan(&number)
		if err != nil {
			return err
		}
		id = segment.NewID(number, salt, size)
		_, err = tx.Exec(ctx, `INSERT INTO pgslrq_segments VALUES ($1, $2, $3, 0)`, id[:], ledger.Uploading, now.UnixMicro())
		return err
	})
	return id, err
}

func seal(ctx context.Context, tx pgx.Tx, id segment.ID) error {
	if _, err := tx.Exec(ctx, lockPlaces); err != nil {
		return err
	}
	tag, err := tx.Exec(ctx, `UPDATE pgslrq_segments SET state = $1 WHERE state = $2 AND id = $3`, ledger.Sealed, ledger.Uploading, id[:])
	if err == nil && tag.RowsAffected() == 0 {
		return ledger.ErrUploadSwept
	}
	return err
}

// place runs a statement over the moves, which it calls m (id, part, was, place),
// and counts those that the statement returns.
func place(ctx context.Context, tx pgx.Tx, moves []ledger.Move, statement string) error {
	if len(moves) == 0 {
		return nil
	}
	var (
		ids, from, to [][]byte
		numbers       []int64
		byRef         = make(map[ledger.Ref]ledger.Move, len(moves))
	)
	for _, m := range moves {
		ids, numbers, byRef[m.Ref] = append(ids, m.ID[:]), append(numbers, int64(m.Part)), m
		from, to = append(from, ledger.FramePlace(m.Ref, m.From)), append(to, ledger.FramePlace(m.Ref, m.To))
	}
	rows, _ := tx.Query(ctx, `WITH m (id, part, was, place) AS (SELECT * FROM unnest($1::bytea[], $2::bigint[], $3::bytea[], $4::bytea[])) `+statement,
		ids, numbers, from, to)
	var ref ledger.Ref
	changes := ledger.Tally{}
	_, err := pgx.ForEachRow(rows, []any{(*scannedID)(&ref.ID), &ref.Part}, func() error {
		changes.Remove(byRef[ref].From)
		changes.Add(byRef[ref].To)
		return nil
	})
	if err != nil {
		return err
	}
	return count(ctx, tx, changes)
}

func count(ctx context.Context, tx pgx.Tx, changes ledger.Tally) error {
	var b pgx.Batch
	for id, change := range changes {
		b.Queue(`UPDATE pgslrq_segments SET live = live + $1 WHERE id = $2`, change, id[:])
	}
	return tx.SendBatch(ctx, &b).Close()
}

// inLedger is a probe of the index, however stale the planner's statistics are.
const inLedger = `(SELECT true FROM pgslrq_parts p WHERE p.id = m.id AND p.part = m.part)`

func addPlaces(condition string) string {
	return `INSERT INTO pgslrq_places SELECT id, part, place FROM m WHERE ` + condition + ` ON CONFLICT (id, part) DO NOTHING RETURNING id, part`
}

func (s *pgStore) StageIn(ctx context.Context, id segment.ID, parts []ledger.Move, now time.Time) error {
	objects := make([]ledger.ID, len(parts))
	for i, m := range parts {
		objects[i] = m.ID
	}
	return s.update(ctx, func(tx pgx.Tx) error {
		if _, err := tx.Exec(ctx, insertObjects+restage, idArray(objects), ledger.Staged, now.UnixMicro()); err != nil {
			return err
		}
		if err := seal(ctx, tx, id); err != nil {
			return err
		}
		return place(ctx, tx, parts, addPlaces(inLedger+` IS NULL`))
	})
}

func (s *pgStore) MoveTo(ctx context.Context, id segment.ID, parts []ledger.Move) error {
	var out, across []ledger.Move
	for _, m := range parts {
		if m.From == (segment.Place{}) {
			out = append(out, m)
		} else {
			across = append(across, m)
		}
	}
	return s.update(ctx, func(tx pgx.Tx) error {
		if err := seal(ctx, tx, id); err != nil {
			return err
		}
		if err := place(ctx, tx, out, addPlaces(inLedger)); err != nil {
			return err
		}
		if err := place(ctx, tx, out, `DELETE FROM pgslrq_parts p USING m WHERE p.id = m.id AND p.part = m.part`); err != nil {
			return err
		}
		return place(ctx, tx, across, `UPDATE pgslrq_places p SET place = m.place FROM m
			WHERE p.id = m.id AND p.part = m.part AND p.place = m.was RETURNING p.id, p.part`)
	})
}

// unplace takes swept objects' parts out of their segments.
func unplace(ctx context.Context, tx pgx.Tx, ids [][]byte) error {
	if _, err := tx.Exec(ctx, lockPlaces); err != nil {
		return err
	}
	rows, _ := tx.Query(ctx, `DELETE FROM pgslrq_places WHERE id = ANY ($1) RETURNING id, part, place`, ids)
	var (
		ref     ledger.Ref
		stored  []byte
		changes = ledger.Tally{}
	)
	_, err := pgx.ForEachRow(rows, []any{(*scannedID)(&ref.ID), &ref.Part, &stored}, func() error {
		// A place that is damaged leaves its segment in the bucket, which is the safe side.
		place, _ := ledger.UnframePlace(ref, stored)
		changes.Remove(place)
		return nil
	})
	if err != nil {
		return err
	}
	return count(ctx, tx, changes)
}

// waitingParts bounds a look at the parts that wait. At their usual size it is a segment's worth.
const waitingParts = 4096

func (s *pgStore) Waiting(ctx context.Context, before time.Time, size int) (refs []ledger.SizedRef, err error) {
	var all []ledger.SizedRef
	err = s.read(ctx, func(q querier) (err error) {
		rows, _ := q.Query(ctx, `SELECT id, part, length(data) FROM pgslrq_parts p
			WHERE (SELECT state = $1 AND since < $2 FROM pgslrq_objects o WHERE o.id = p.id) LIMIT $3`, ledger.Live, before.UnixMicro(), waitingParts)
		all, err = pgx.CollectRows(rows, func(row pgx.CollectableRow) (r ledger.SizedRef, err error) {
			err = row.Scan((*scannedID)(&r.ID), &r.Part, &r.Size)
			return r, err
		})
		return err
	})
	for i := 0; i < len(all) && size > 0; i++ {
		refs, size = all[:i+1], size-all[i].Size
	}
	return refs, err
}

func (s *pgStore) Segments(ctx context.Context) (records []ledger.SegmentRecord, err error) {
	err = s.read(ctx, func(q querier) (err error) {
		rows, _ := q.Query(ctx, `SELECT id, state, since, live FROM pgslrq_segments`)
		records, err = pgx.CollectRows(rows, scanSegment)
		return err
	})
	return records, err
}

func scanSegment(row pgx.CollectableRow) (r ledger.SegmentRecord, err error) {
	err = row.Scan((*scannedID)(&r.ID), &r.State, &r.Since, &r.Live)
	return r, err
}

func segmentArray(ids []segment.ID) [][]byte {
	out := make([][]byte, len(ids))
	for i := range ids {
		out[i] = ids[i][:]
	}
	return out
}

// Condemn writes even to a segment that is condemned already. Once a standby has
// that write, it has all that emptied the segment, so no failover brings a part back.
func (s *pgStore) Condemn(ctx context.Context, ids []segment.ID, openBefore time.Time) (doomed []segment.ID, err error) {
	err = s.update(ctx, func(tx pgx.Tx) error {
		if _, err := tx.Exec(ctx, lockPlaces); err != nil {
			return err
		}
		rows, _ := tx.Query(ctx, `SELECT id, state, since, live FROM pgslrq_segments WHERE id = ANY ($1)`, segmentArray(ids))
		records, err := pgx.CollectRows(rows, scanSegment)
		if err != nil {
			return err
		}
		doomed = nil
		for _, r := range records {
			if r.Doomed(openBefore) {
				doomed = append(doomed, r.ID)
			}
		}
		_, err = tx.Exec(ctx, `UPDATE pgslrq_segments SET state = $1 WHERE id = ANY ($2)`, ledger.Condemned, segmentArray(doomed))
		return err
	})
	return doomed, err
}

func (s *pgStore) Forget(ctx context.Context, ids []segment.ID) error {
	return retry(ctx, func() error {
		_, err := s.pool.Exec(ctx, `DELETE FROM pgslrq_segments WHERE id = ANY ($1)`, segmentArray(ids))
		return err
	})
}

var ErrRebound = errors.New("store: another DSP has given the store a bucket: restart this one")
