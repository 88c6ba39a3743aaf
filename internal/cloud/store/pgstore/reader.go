package pgstore

// How a copy reads a database. No statement sorts: where keys are hashed, as in
// YugabyteDB, an ORDER BY would sort the whole store.

import (
	"context"
	"crypto/rand"
	"fmt"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgslrq/pgslrq/internal/cloud/store/ledger"
)

// pinLease is how long a copy's hold outlives its process.
const pinLease = 5 * time.Minute

var oneSnapshot = pgx.TxOptions{IsoLevel: pgx.RepeatableRead, AccessMode: pgx.ReadOnly}

// Pin takes a hold and renews it, so that each read stands alone and can be retried.
func (s *pgStore) Pin(ctx context.Context) (ledger.Reader, func(), error) {
	root, err := s.Root(ctx)
	if err != nil {
		return nil, nil, err
	}
	var holder ledger.ID
	rand.Read(holder[:])
	err = s.Hold(ctx, holder, root.Seq, time.Now().Add(pinLease))
	if hasCode(err, readOnlyTransaction, noPrivilege) {
		return s.pinSnapshot(ctx)
	} else if err != nil {
		return nil, nil, err
	}
	renewing, stop := context.WithCancel(ctx)
	var renewer sync.WaitGroup
	renewer.Go(func() {
		for tick := time.Tick(pinLease / 10); ; {
			select {
			case <-renewing.Done():
				return
			case <-tick:
				// If the hold lapses, the copy fails on the first object that is gone.
				_ = s.Hold(renewing, holder, root.Seq, time.Now().Add(pinLease))
			}
		}
	})
	return s, func() {
		stop()
		renewer.Wait()
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), connectTimeout)
		defer cancel()
		_, _ = s.pool.Exec(ctx, `DELETE FROM pgslrq_holds WHERE holder = $1`, holder[:]) // or else it lapses
	}, nil
}

// pinSnapshot serves a standby, and a role that may only read.
func (s *pgStore) pinSnapshot(ctx context.Context) (ledger.Reader, func(), error) {
	tx, err := s.pool.BeginTx(ctx, oneSnapshot)
	if err != nil {
		return nil, nil, err
	}
	release := func() { _ = tx.Rollback(ctx) } // a connection that fails here is closed
	if _, err := tx.Exec(ctx, `SET LOCAL idle_in_transaction_session_timeout = 0`); err != nil {
		release()
		return nil, nil, err
	}
	pinned := *s
	pinned.snapshot = tx
	return &pinned, release, nil
}

func (s *pgStore) List(ctx context.Context, _ func(error) error) (root ledger.Root, ids []ledger.ID, err error) {
	var objects []ledger.Listed
	list := func(tx pgx.Tx) (err error) {
		if root, err = s.scanRoot(tx.QueryRow(ctx, selectRoot)); err != nil {
			return err
		}
		rows, _ := tx.Query(ctx, `SELECT id, since FROM pgslrq_objects WHERE state = $1`, ledger.Live)
		objects, err = pgx.CollectRows(rows, func(row pgx.CollectableRow) (o ledger.Listed, err error) {
			err = row.Scan((*scannedID)(&o.ID), &o.Order)
			return o, err
		})
		return err
	}
	if s.snapshot != nil {
		err = list(s.snapshot)
	} else {
		err = retry(ctx, func() error { return pgx.BeginTxFunc(ctx, s.pool, oneSnapshot, list) })
	}
	return root, ledger.InOrder(objects), err
}

func (s *pgStore) Parts(ctx context.Context, ids []ledger.ID, lost func(error) error) (refs []ledger.SizedRef, err error) {
	query := `SELECT id, part, length(data), NULL::bytea FROM pgslrq_parts WHERE id = ANY ($1)`
	if s.format == ledger.BucketFormat {
		query += ` UNION ALL SELECT id, part, 0, place FROM pgslrq_places WHERE id = ANY ($1)`
	}
	found := map[ledger.ID][]ledger.SizedRef{}
	err = s.read(ctx, func(q querier) error {
		clear(found)
		rows, _ := q.Query(ctx, query, idArray(ids))
		var (
			r      ledger.SizedRef
			stored []byte
		)
		_, err := pgx.ForEachRow(rows, []any{(*scannedID)(&r.ID), &r.Part, &r.Size, &stored}, func() error {
			place, _ := ledger.UnframePlace(r.Ref, stored) // reading the part tells of one that is damaged
			r.Size += place.Size
			found[r.ID] = append(found[r.ID], r)
			return nil
		})
		return err
	})
	for _, id := range ids {
		if err == nil && found[id] == nil {
			err = lost(ledger.ErrNoParts(id))
		}
		refs = append(refs, ledger.SortedParts(found[id])...)
	}
	return refs, err
}

// A scannedID is an ID that pgx can read from a bytea.
type scannedID ledger.ID

func (id *scannedID) ScanBytes(b []byte) error {
	if copy(id[:], b); len(b) != len(id) {
		return fmt.Errorf("%w: an id has %d bytes", ledger.ErrDamaged, len(b))
	}
	return nil
}
