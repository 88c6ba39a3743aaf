package store

// The file as a ledger.

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"slices"
	"time"

	"github.com/pgslrq/pgslrq/internal/cloud/store/segment"
)

// placeSize is about what a place adds to the file.
const placeSize = 64

func (s *boltStore) binding(ctx context.Context) (b binding, err error) {
	err = s.file.view(ctx, func(v *boltView) error {
		id, idErr := v.meta.Get(storeKey)
		url, urlErr := v.meta.Get(bucketKey)
		last, lastErr := v.meta.Get(lastSegmentKey)
		b = binding{url: string(url), lastSegment: word(last)}
		copy(b.store[:], id)
		return cmp.Or(idErr, urlErr, lastErr)
	})
	return b, err
}

func (s *boltStore) name(ctx context.Context, id ID) error {
	return s.file.update(ctx, 0, func(t *boltTx) error {
		if t.meta.get(storeKey) == nil {
			t.setMeta(storeKey, id[:])
		}
		return nil
	})
}

func (s *boltStore) bind(ctx context.Context, url string) error {
	return s.file.update(ctx, 0, func(t *boltTx) error {
		if t.meta.get(bucketKey) != nil {
			return nil
		}
		t.setMeta(bucketKey, []byte(url))
		t.setMeta(formatKey, words(bucketFormat))
		var objects []listed
		for e, err := range t.before.objects.Range(nil, nil) {
			o, err := objectOf(e, err)
			if err != nil {
				return err
			}
			objects = append(objects, listed{ID(e.Key), int64(o.number)})
		}
		sortListed(objects)
		for i, o := range objects {
			t.waiting.put(words(uint64(o.order)), objects[i].id[:])
		}
		return nil
	})
}

func segmentRef(id segment.ID) Ref { return Ref{ID: ID(id)} }

func parseSegment(key, stored []byte) (segmentRecord, error) {
	if len(key) == len(segment.ID{}) {
		id := segment.ID(key)
		if b, _ := unframe(segmentRef(id), stored); stored == nil || len(b) == 24 {
			b = append(b, make([]byte, 24)...)
			return segmentRecord{id, int64(word(b)), int64(word(b[8:])), int64(word(b[16:]))}, nil
		}
	}
	return segmentRecord{}, fmt.Errorf("%w: the record of segment %x is malformed", ErrDamaged, key)
}

// segment returns a segment's record, which has no state if it is not there.
func (t *boltTx) segment(id segment.ID) segmentRecord {
	r, err := parseSegment(id[:], t.segments.get(id[:]))
	t.ok(err)
	return r
}

func (t *boltTx) putSegment(r segmentRecord) {
	t.segments.put(r.id[:], frame(segmentRef(r.id), words(uint64(r.state), uint64(r.since), uint64(r.live))))
}

func (t *boltTx) count(changes tally) {
	for id, change := range changes {
		r := t.segment(id)
		r.live += change
		t.putSegment(r)
	}
}

func (t *boltTx) seal(id segment.ID) error {
	r := t.segment(id)
	if r.state != uploading {
		return errUploadSwept
	}
	r.state = sealed
	t.putSegment(r)
	return nil
}

// unplace takes a swept object's parts out of their segments.
func (t *boltTx) unplace(id ID, o object) {
	changes := tally{}
	for e, err := range t.before.places.Prefix(words(o.number)) {
		stored, err := valueOf(e, err)
		if !t.ok(err) {
			return
		}
		// A place that is damaged leaves its segment in the bucket, which is the safe side.
		place, _ := unframePlace(Ref{id, partOf(e.Key)}, stored)
		changes.remove(place)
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

func (s *boltStore) openSegment(ctx context.Context, salt uint32, size int, now time.Time) (id segment.ID, err error) {
	err = s.file.update(ctx, 0, func(t *boltTx) error {
		id = segment.NewID(word(t.meta.get(lastSegmentKey))+1, salt, size)
		t.setMeta(lastSegmentKey, words(id.Number()))
		t.putSegment(segmentRecord{id: id, state: uploading, since: now.UnixMicro()})
		return nil
	})
	return id, err
}

func (s *boltStore) stageIn(ctx context.Context, id segment.ID, parts []move, now time.Time) error {
	return s.file.update(ctx, len(parts)*placeSize, func(t *boltTx) error {
		if err := t.seal(id); err != nil {
			return err
		}
		changes := tally{}
		for _, m := range parts {
			if key := t.stage(m.ID, now).partKey(m.Part); !t.has(key) {
				t.places.put(key, framePlace(m.Ref, m.to))
				changes.add(m.to)
			}
		}
		t.count(changes)
		return nil
	})
}

func (s *boltStore) moveTo(ctx context.Context, id segment.ID, parts []move) error {
	return s.file.update(ctx, len(parts)*placeSize, func(t *boltTx) error {
		if err := t.seal(id); err != nil {
			return err
		}
		changes, emptied := tally{}, map[uint64]bool{}
		for _, m := range parts {
			o := t.object(m.ID)
			if o.state == 0 {
				continue
			}
			key := o.partKey(m.Part)
			if m.from == (segment.Place{}) {
				t.discard(key)
				emptied[o.number] = true
			}
			if at, err := unframePlace(m.Ref, t.places.get(key)); t.ok(err) && at == m.from {
				t.places.put(key, framePlace(m.Ref, m.to))
				changes.remove(m.from)
				changes.add(m.to)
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
	for e, err := range t.before.parts.Prefix(words(number)) {
		if !t.ok(err) || t.places.get(e.Key) == nil {
			return
		}
	}
	t.waiting.delete(words(number))
}

func (s *boltStore) waiting(ctx context.Context, before time.Time, size int) (refs []sizedRef, err error) {
	err = s.file.view(ctx, func(v *boltView) error {
		for e, err := range v.waiting.Range(nil, nil) {
			value, err := valueOf(e, err)
			if err != nil {
				return err
			}
			var id ID
			copy(id[:], value)
			o, err := v.object(id)
			if err != nil {
				return err
			}
			if o.state != live || o.since >= before.UnixMicro() {
				continue
			}
			for part, err := range v.parts.Prefix(words(o.number)) {
				if err != nil {
					return err
				}
				refs, size = append(refs, sizedRef{Ref{id, partOf(part.Key)}, part.Size}), size-part.Size
			}
			if size <= 0 {
				break
			}
		}
		return nil
	})
	return refs, err
}

func (s *boltStore) segments(ctx context.Context) (records []segmentRecord, err error) {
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

func (s *boltStore) condemn(ctx context.Context, ids []segment.ID, openBefore time.Time) (doomed []segment.ID, err error) {
	err = s.file.update(ctx, 0, func(t *boltTx) error {
		doomed = slices.DeleteFunc(slices.Clone(ids), func(id segment.ID) bool { return !t.segment(id).doomed(openBefore) })
		for _, id := range doomed {
			t.putSegment(segmentRecord{id: id, state: condemned})
		}
		return nil
	})
	return doomed, err
}

func (s *boltStore) forget(ctx context.Context, ids []segment.ID) error {
	return s.file.update(ctx, 0, func(t *boltTx) error {
		for _, id := range ids {
			t.segments.delete(id[:])
		}
		return nil
	})
}
