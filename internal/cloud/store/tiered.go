package store

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/pgslrq/pgslrq/internal/cloud/store/bucket"
	"github.com/pgslrq/pgslrq/internal/cloud/store/ledger"
	"github.com/pgslrq/pgslrq/internal/cloud/store/segment"
)

const (
	// smallBytes is the size from which a Stage goes straight to the bucket. A
	// smaller one, and every Commit, stays in the ledger until Sweep moves it.
	smallBytes = 1 << 20
	// maxSegment is far above what a message can hold.
	maxSegment = 1 << 30
	// giveUpTimeout bounds the note that a failed upload is garbage.
	giveUpTimeout = 2 * time.Second
)

// tiered is a store whose objects are in a bucket. The root, the holds and each
// part's place stay in the ledger, and so does the compare-and-swap.
type tiered struct {
	ledger.Ledger
	bucket *bucket.Bucket
	id     ID
	cache  *segment.Cache
	small  int // smallBytes

	sweeping sync.Mutex
	audited  time.Time
	// repacked has the segments that need not be tried again before the next audit.
	repacked map[segment.ID]bool
}

// Each store has a folder of its own, so even two that claim one prefix at the
// same moment never delete each other's segments.
func (t *tiered) folder() string { return fmt.Sprintf("%x/", t.id) }

func (t *tiered) key(id segment.ID) string { return t.folder() + id.String() }

func (t *tiered) fetch(ctx context.Context, id segment.ID, offset int, into ...[]byte) error {
	return t.bucket.ReadAt(ctx, t.key(id), offset, into...)
}

func (t *tiered) Get(ctx context.Context, refs []Ref) ([][]byte, error) {
	return t.get(ctx, t.Ledger, t.cache, refs)
}

// get takes no lock against Sweep. If a segment goes between the look-up and the
// read, the part has moved or was swept, and a second look-up tells which.
func (t *tiered) get(ctx context.Context, f ledger.Finder, cache *segment.Cache, refs []Ref) ([][]byte, error) {
	failed := map[segment.Place]bool{}
	for {
		all, err := f.Find(ctx, refs)
		if err != nil {
			return nil, err
		}
		out, at, err := readFound(ctx, cache, refs, all)
		absent := isAbsent(err)
		if err == nil || !absent && !errors.Is(err, ErrDamaged) || all[at].Place == (segment.Place{}) {
			return out, err
		}
		// Bytes that were spoiled on their way here get a second chance too.
		p := all[at].Place
		if cache.Drop(p.Segment); !failed[p] {
			failed[p] = true
			continue
		}
		if !absent {
			return nil, fmt.Errorf("%w, in %s of %s", err, t.key(p.Segment), t.bucket.Location)
		}
		if err := t.ping(ctx); err != nil { // it is not our bucket that answers
			return nil, err
		}
		return nil, fmt.Errorf("%w: part %d of %x: %w", ErrDamaged, refs[at].Part, refs[at].ID, err)
	}
}

func isAbsent(err error) bool {
	return errors.Is(err, bucket.ErrNoKey) || errors.Is(err, bucket.ErrShort)
}

// readFound returns the parts' bytes, or else the index of one that it cannot read.
func readFound(ctx context.Context, cache *segment.Cache, refs []Ref, all []ledger.Found) (out [][]byte, failed int, err error) {
	out = make([][]byte, len(refs))
	var (
		places  []segment.Place
		indexes []int
	)
	for i, f := range all {
		if f.Place != (segment.Place{}) {
			places, indexes = append(places, f.Place), append(indexes, i)
		} else if out[i], err = ledger.Unframe(refs[i], f.Stored); err != nil {
			return nil, i, err
		}
	}
	stored, n, err := cache.Read(ctx, places)
	if err != nil {
		return nil, indexes[n], err
	}
	for n, i := range indexes {
		if out[i], err = ledger.Unframe(refs[i], stored[n]); err != nil {
			return nil, i, err
		}
	}
	return out, 0, nil
}

func (t *tiered) Stage(ctx context.Context, parts []Part, now time.Time) error {
	if ledger.SizeOf(parts) < t.small {
		return t.Ledger.Stage(ctx, parts, now)
	}
	if err := ledger.CheckParts(parts); err != nil {
		return err
	}
	return t.upload(ctx, parts, now, func(id segment.ID, moves []ledger.Move) error { return t.StageIn(ctx, id, moves, now) })
}

// upload writes the parts as one segment, and once it is in the bucket, calls seal.
func (t *tiered) upload(ctx context.Context, parts []Part, now time.Time, seal func(segment.ID, []ledger.Move) error) error {
	b := segment.NewBuilder(len(parts), ledger.SizeOf(parts)+len(parts)*ledger.ChecksumSize)
	for _, p := range parts {
		b.Add(p.Name(), p.Data, binary.BigEndian.AppendUint32(nil, ledger.Checksum(p.Ref, p.Data)))
	}
	data := b.Finish()
	if len(data) > maxSegment {
		return errors.New("store: a write is too large for a segment")
	}
	id, err := t.OpenSegment(ctx, rand.Uint32(), len(data), now)
	if err != nil {
		return err
	}
	if err = t.bucket.Put(ctx, t.key(id), data); err == nil {
		moves := make([]ledger.Move, len(parts))
		for i, e := range b.Entries {
			moves[i] = ledger.Move{Ref: parts[i].Ref, To: e.In(id)}
		}
		t.cache.Add(id, data)
		err = seal(id, moves)
	}
	if err != nil {
		// Only the ledger knows whether the seal took. If this fails too, the segment goes with age.
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), giveUpTimeout)
		defer cancel()
		_, _ = t.Condemn(ctx, []segment.ID{id}, now.Add(time.Second))
	}
	if errors.Is(err, bucket.ErrQuota) {
		return fmt.Errorf("%w: %w", ErrFull, err)
	}
	return err
}

// walkCache is enough for the few segments that a walk is in at a time.
const walkCache = 32 << 20

// Pin gives a walk a cache of its own, so that it checks what the bucket holds,
// and pushes out nothing that queries need.
func (t *tiered) Pin(ctx context.Context) (ledger.Reader, func(), error) {
	r, release, err := t.Ledger.Pin(ctx)
	if err != nil {
		return nil, nil, err
	}
	cache := segment.NewCache(t.fetch, walkCache)
	return tieredReader{r, t, cache}, func() { cache.Close(); release() }, nil
}

type tieredReader struct {
	ledger.Reader
	t     *tiered
	cache *segment.Cache
}

func (r tieredReader) Get(ctx context.Context, refs []Ref) ([][]byte, error) {
	return r.t.get(ctx, r.Reader, r.cache, refs)
}

func (t *tiered) Close() error {
	t.cache.Close()
	t.bucket.Close()
	return t.Ledger.Close()
}
