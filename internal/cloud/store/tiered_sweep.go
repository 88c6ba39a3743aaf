package store

// The bucket's housekeeping. Replicas may do it at the same time: each change to
// the ledger is conditional, and the loser's segment is empty, and so goes.

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pgslrq/pgslrq/internal/cloud/store/ledger"
	"github.com/pgslrq/pgslrq/internal/cloud/store/segment"
)

const (
	// segmentBytes is the size that Sweep aims at.
	segmentBytes = 8 << 20
	// sweepSegments bounds the segments that one Sweep fills, for each of its two reasons.
	sweepSegments = 64
	// A segment is repacked when less than this much of it is live. So the bucket
	// holds at most 1.43 times the live bytes.
	repackPercent = 70
	// Segments under smallBytes are joined when there are this many.
	joinSmall = 16
	// auditEvery is how often the bucket is listed.
	auditEvery = time.Hour
)

// Sweep also moves what has outlived retiredBefore to the bucket, repacks thin
// segments, and deletes empty ones and uploads begun before stagedBefore.
func (t *tiered) Sweep(ctx context.Context, now, retiredBefore, stagedBefore time.Time) (int, error) {
	n, err := t.Ledger.Sweep(ctx, now, retiredBefore, stagedBefore)
	if err != nil {
		return n, err
	}
	t.sweeping.Lock()
	defer t.sweeping.Unlock()
	if now.Sub(t.audited) >= auditEvery {
		if err := t.audit(ctx); err != nil {
			return n, err
		}
		t.audited = now
		clear(t.repacked)
	}
	// Each step runs though another fails: a full bucket must still be emptied.
	return n, errors.Join(t.moveOut(ctx, now, retiredBefore), t.repack(ctx, now), t.deleteDoomed(ctx, stagedBefore))
}

func (t *tiered) moveOut(ctx context.Context, now, before time.Time) error {
	var damage error
	for range sweepSegments {
		waiting, err := t.Waiting(ctx, before, segmentBytes)
		if err != nil || len(waiting) == 0 {
			return cmp.Or(err, damage)
		}
		refs := make([]Ref, len(waiting))
		for i, w := range waiting {
			refs[i] = w.Ref
		}
		parts, err := readWhole(ctx, t.Get, refs, func(err error) { damage = err })
		if errors.Is(err, ErrMissing) { // another replica has swept one
			continue
		}
		if err == nil && len(parts) > 0 {
			err = t.upload(ctx, parts, now, func(id segment.ID, moves []ledger.Move) error { return t.MoveTo(ctx, id, moves) })
		}
		if err != nil || ledger.SizeOf(parts) < segmentBytes/2 {
			return cmp.Or(err, damage)
		}
	}
	return damage
}

// toRepack returns the segments that are thin, and the small ones if they are many.
func (t *tiered) toRepack(records []ledger.SegmentRecord) (ids []segment.ID) {
	var small []segment.ID
	for _, r := range records {
		switch size := int64(r.ID.Size()); {
		case r.State != ledger.Sealed || r.Live == 0 || t.repacked[r.ID]:
		case r.Live*100 < size*repackPercent:
			ids = append(ids, r.ID)
		case size < smallBytes:
			small = append(small, r.ID)
		}
	}
	if len(small) >= joinSmall {
		ids = append(ids, small...)
	}
	// In the order of their writing, so that neighbours stay together.
	slices.SortFunc(ids, func(a, b segment.ID) int { return cmp.Compare(a.Number(), b.Number()) })
	return ids
}

func (t *tiered) repack(ctx context.Context, now time.Time) error {
	records, err := t.Segments(ctx)
	if err != nil {
		return err
	}
	var damage error
	for ids, round := t.toRepack(records), 0; len(ids) > 0 && round < sweepSegments; round++ {
		var (
			parts []Part
			from  = map[Ref]segment.Place{}
			n     int
		)
		for ; n < len(ids) && ledger.SizeOf(parts) < segmentBytes; n++ {
			live, err := t.liveParts(ctx, ids[n], from)
			if errors.Is(err, ErrDamaged) {
				damage = fmt.Errorf("repack %s of %s: %w", t.key(ids[n]), t.bucket.Location, err)
			} else if err != nil {
				return err
			}
			parts = append(parts, live...)
		}
		if len(parts) > 0 {
			err := t.upload(ctx, parts, now, func(id segment.ID, moves []ledger.Move) error {
				for i, m := range moves {
					moves[i].From = from[m.Ref]
				}
				return t.MoveTo(ctx, id, moves)
			})
			if err != nil {
				return err
			}
		}
		for _, id := range ids[:n] {
			t.repacked[id] = true
		}
		ids = ids[n:]
	}
	return damage
}

// liveParts returns the parts whose place is in a segment, and notes it in from.
func (t *tiered) liveParts(ctx context.Context, id segment.ID, from map[Ref]segment.Place) (parts []Part, err error) {
	data := make([]byte, id.Size())
	if err := t.fetch(ctx, id, 0, data); isAbsent(err) {
		return nil, nil // another replica was first; if not, a read tells
	} else if err != nil {
		return nil, err
	}
	entries, err := segment.Entries(data)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrDamaged, err)
	}
	refs := make([]Ref, len(entries))
	for i, e := range entries {
		refs[i] = ledger.RefOf(e.Name)
	}
	all, err := t.Find(ctx, refs)
	if err != nil {
		return nil, err
	}
	for i, e := range entries {
		if all[i].Place != e.In(id) {
			continue
		}
		part, err := ledger.Unframe(refs[i], data[e.Offset:][:e.Size])
		if err != nil {
			return nil, err
		}
		// A copy, so that a few live parts do not keep the whole segment in memory.
		parts, from[refs[i]] = append(parts, Part{Ref: refs[i], Data: slices.Clone(part)}), all[i].Place
	}
	return parts, nil
}

func (t *tiered) deleteDoomed(ctx context.Context, openBefore time.Time) error {
	records, err := t.Segments(ctx)
	if err != nil {
		return err
	}
	var ids []segment.ID
	for _, r := range records {
		if r.Doomed(openBefore) {
			ids = append(ids, r.ID)
		}
	}
	if len(ids) == 0 {
		return nil
	}
	if ids, err = t.Condemn(ctx, ids, openBefore); err != nil {
		return err
	}
	keys := make([]string, len(ids))
	for i, id := range ids {
		keys[i] = t.key(id)
		t.cache.Drop(id)
	}
	if err := t.bucket.Delete(ctx, keys...); err != nil {
		return err
	}
	return t.Forget(ctx, ids)
}

// audit deletes segments that arrived after they were given up and forgotten.
func (t *tiered) audit(ctx context.Context) error {
	// In this order: whatever has a number up to the last is recorded, or was.
	b, err := t.Binding(ctx)
	if err != nil {
		return err
	}
	records, err := t.Segments(ctx)
	if err != nil {
		return err
	}
	known := make(map[segment.ID]bool, len(records))
	for _, r := range records {
		known[r.ID] = true
	}
	var strays []string
	for o, err := range t.bucket.List(ctx, t.folder(), "") {
		if err != nil {
			return err
		}
		switch id, ok := segment.ParseID(o.Name[len(t.folder()):]); {
		case !ok || known[id]:
		case id.Number() <= b.LastSegment:
			strays = append(strays, o.Name)
		default:
			if err := t.checkNotBehind(ctx, id); err != nil {
				return err
			}
		}
	}
	return t.bucket.Delete(ctx, strays...)
}
