package filestore

// The file as a ledger.

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"slices"
	"time"

	"github.com/pgslrq/pgslrq/internal/cloud/store/ledger"
	"github.com/pgslrq/pgslrq/internal/cloud/store/segment"
)

// placeSize is about what a place adds to the file.
const placeSize = 64

func (s *boltStore) Binding(ctx context.Context) (b ledger.Binding, err error) {
	err = s.file.view(ctx, func(v *boltView) error {
		id, idErr := v.meta.Get(storeKey)
		url, urlErr := v.meta.Get(bucketKey)
		last, lastErr := v.meta.Get(lastSegmentKey)
		b = ledger.Binding{URL: string(url), LastSegment: ledger.Word(last)}
		copy(b.Store[:], id)
		return cmp.Or(idErr, urlErr, lastErr)
	})
	return b, err
}

func (s *boltStore) Name(ctx context.Context, id ledger.ID) error {
	return s.file.update(ctx, 0, func(t *boltTx) error {
		if t.meta.get(storeKey) == nil {
			t.setMeta(storeKey, id[:])
		}
		return nil
	})
}

func (s *boltStore) Bind(ctx context.Context, url string) error {
	return s.file.update(ctx, 0, func(t *boltTx) error {
		if t.meta.get(bucketKey) != nil {
			return nil
		}
		t.setMeta(bucketKey, []byte(url))
		t.setMeta(formatKey, ledger.Words(ledger.BucketFormat))
		var objects []ledger.Listed
		for e, err := range t.before.objects.Range(nil, nil) {
			o, err := objectOf(e, err)
			if err != nil {
				return err
			}
			objects = append(objects, ledger.Listed{ID: ledger.ID(e.Key), Order: int64(o.number)})
		}
		ledger.SortListed(objects)
		for i, o := range objects {
			t.waiting.put(ledger.Words(uint64(o.Order)), objects[i].ID[:])
		}
		return nil
	})
}

func segmentRef(id segment.ID) ledger.Ref { return ledger.Ref{ID: ledger.ID(id)} }

func parseSegment(key, stored []byte) (ledger.SegmentRecord, error) {
	if len(key) == len(segment.ID{}) {
		id := segment.ID(key)
		if b, _ := ledger.Unframe(segmentRef(id), stored); stored == nil || len(b) == 24 {
			b = append(b, make([]byte, 24)...)
			return ledger.SegmentRecord{ID: id, State: int64(ledger.Word(b)), Since: int64(ledger.Word(b[8:])), Live: int64(ledger.Word(b[16:]))}, nil
		}
	}
	return ledger.SegmentRecord{}, fmt.Errorf("%w: the record of segment %x is malformed", ledger.ErrDamaged, key)
}

// segment returns a segment's record, which has no state if it is not there.
func (t *boltTx) segment(id segment.ID) ledger.SegmentRecord {
	r, err := parseSegment(id[:], t.segments.get(id[:]))
	t.ok(err)
	return r
}

func (t *boltTx) putSegment(r ledger.SegmentRecord) {
	t.segments.put(r.ID[:], ledger.Frame(segmentRef(r.ID), ledger.Words(uint64(r.State), uint64(r.Since), uint64(r.Live))))
}

func (t *boltTx) count(changes ledger.Tally) {
	for id, change := range changes {
		r := t.segment(id)
		r.Live += change
		t.putSegment(r)
	}
}

func (t *boltTx) seal(id segment.ID) error {
	r := t.segment(id)
	if r.State != ledger.Uploading {
		return ledger.ErrUploadSwept
	}
	r.State = ledger.Sealed
	t.putSegment(r)
	return nil
}

// unplace takes a swept object's parts out of their segments.
func (t *boltTx) unplace(id ledger.ID, o object) {
	changes := ledger.Tally{}
	for e, err := range t.before.places.Prefix(ledger.Words(o.number)) {
		stored, err := valueOf(e, err)
		if !t.ok(err) {
			return
		}
		// A place that is damaged leaves its segment in the bucket, which is the safe side.
		place, _ := ledger.UnframePlace(ledger.Ref{ID: id, Part: partOf(e.Key)}, stored)
		changes.Remove(place)
		t.places.delete(e.Key)
	}
	t.count(changes)
}

func partOf(key []byte) uint32 {
	if len(key) != partKeySize {
		return 0
	}
	return binary.BigEndian.Uint32(key[8:])
}

func (s *boltStore) OpenSegment(ctx context.Context, salt uint32, size int, now time.Time) (id segment.ID, err error) {
	err = s.file.update(ctx, 0, func(t *boltTx) error {
		id = segment.NewID(ledger.Word(t.meta.get(lastSegmentKey))+1, salt, size)
		t.setMeta(lastSegmentKey, ledger.Words(id.Number()))
		t.putSegment(ledger.SegmentRecord{ID: id, State: ledger.Uploading, Since: now.UnixMicro()})
		return nil
	})
	return id, err
}

func (s *boltStore) StageIn(ctx context.Context, id segment.ID, parts []ledger.Move, now time.Time) error {
	return s.file.update(ctx, len(parts)*placeSize, func(t *boltTx) error {
		if err := t.seal(id); err != nil {
			return err
		}
		changes := ledger.Tally{}
		for _, m := range parts {
			if key := t.stage(m.ID, now).partKey(m.Part); !t.has(key) {
				t.places.put(key, ledger.FramePlace(m.Ref, m.To))
				changes.Add(m.To)
			}
		}
		t.count(changes)
		return nil
	})
}

func (s *boltStore) MoveTo(ctx context.Context, id segment.ID, parts []ledger.Move) error {
	return s.file.update(ctx, len(parts)*placeSize, func(t *boltTx) error {
		if err := t.seal(id); err != nil {
			return err
		}
		changes, emptied := ledger.Tally{}, map[uint64]bool{}
		for _, m := range parts {
			o := t.object(m.ID)
			if o.state == 0 {
				continue
			}
			key := o.partKey(m.Part)
			if m.From == (segment.Place{}) {
				t.discard(key)
				emptied[o.number] = true
			}
			if at, err := ledger.UnframePlace(m.Ref, t.places.get(key)); t.ok(err) && at == m.From {
				t.places.put(key, ledger.FramePlace(m.Ref, m.To))
				changes.Remove(m.From)
				changes.Add(m.To)
			}
		}
		t.count(changes)
		for number := range emptied {
			t.stopWaiting(number)
		}
		return nil
	})
}

// stopWaiting takes an object off the list if all its parts have a place.
func (t *boltTx) stopWaiting(number uint64) {
	for e, err := range t.before.parts.Prefix(ledger.Words(number)) {
		if !t.ok(err) || t.places.get(e.Key) == nil {
			return
		}
	}
	t.waiting.delete(ledger.Words(number))
}

func (s *boltStore) Waiting(ctx context.Context, before time.Time, size int) (refs []ledger.SizedRef, err error) {
	err = s.file.view(ctx, func(v *boltView) error {
		for e, err := range v.waiting.Range(nil, nil) {
			value, err := valueOf(e, err)
			if err != nil {
				return err
			}
			var id ledger.ID
			copy(id[:], value)
			o, err := v.object(id)
			if err != nil {
				return err
			}
			if o.state != ledger.Live || o.since >= before.UnixMicro() {
				continue
			}
			for part, err := range v.parts.Prefix(ledger.Words(o.number)) {
				if err != nil {
					return err
				}
				refs, size = append(refs, ledger.SizedRef{Ref: ledger.Ref{ID: id, Part: partOf(part.Key)}, Size: part.Size}), size-part.Size
			}
			if size <= 0 {
				break
			}
		}
		return nil
	})
	return refs, err
}

func (s *boltStore) Segments(ctx context.Context) (records []ledger.SegmentRecord, err error) {
	err = s.file.view(ctx, func(v *boltView) error {
		for e, err := range v.segments.Range(nil, nil) {
			stored, err := valueOf(e, err)
			if err != nil {
				return err
			}
			r, err := parseSegment(e.Key, stored)
			if err != nil {
				return err
			}
			records = append(records, r)
		}
		return nil
	})
	return records, err
}

func (s *boltStore) Condemn(ctx context.Context, ids []segment.ID, openBefore time.Time) (doomed []segment.ID, err error) {
	err = s.file.update(ctx, 0, func(t *boltTx) error {
		doomed = slices.DeleteFunc(slices.Clone(ids), func(id segment.ID) bool { return !t.segment(id).Doomed(openBefore) })
		for _, id := range doomed {
			t.putSegment(ledger.SegmentRecord{ID: id, State: ledger.Condemned})
		}
		return nil
	})
	return doomed, err
}

func (s *boltStore) Forget(ctx context.Context, ids []segment.ID) error {
	return s.file.update(ctx, 0, func(t *boltTx) error {
		for _, id := range ids {
			t.segments.delete(id[:])
		}
		return nil
	})
}
