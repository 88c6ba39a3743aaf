package store

// What the file or the database records of a store whose objects are in a bucket.
//
// A segment is recorded before its upload, so no key of ours is ever unknown to
// the ledger. One write then gives it its parts and seals it, which fails if it
// was condemned meanwhile. From there its live bytes only fall. A segment is
// condemned in the ledger before it is deleted, and forgotten after.

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/pgslrq/pgslrq/internal/cloud/store/segment"
)

// A ledger is a backend that can keep the places of parts instead of their bytes.
type ledger interface {
	backend
	finder
	// binding returns what is recorded of the bucket, which may be nothing.
	binding(ctx context.Context) (binding, error)
	// name gives the store an id if it has none.
	name(ctx context.Context, id ID) error
	// bind records the bucket if none is, and moves the store to format 2.
	bind(ctx context.Context, url string) error

	openSegment(ctx context.Context, salt uint32, size int, now time.Time) (segment.ID, error)
	// stageIn is Stage for parts that lie in an open segment, which it seals.
	stageIn(ctx context.Context, id segment.ID, parts []move, now time.Time) error
	// moveTo moves to an open segment, which it seals, those of the parts that are still where they were.
	moveTo(ctx context.Context, id segment.ID, parts []move) error
	// waiting returns about size bytes of the parts that lie in the ledger, of objects live since before.
	waiting(ctx context.Context, before time.Time, size int) ([]sizedRef, error)

	segments(ctx context.Context) ([]segmentRecord, error)
	// condemn condemns those of the segments that are doomed, and returns them.
	condemn(ctx context.Context, ids []segment.ID, openBefore time.Time) ([]segment.ID, error)
	forget(ctx context.Context, ids []segment.ID) error
}

type binding struct {
	store       ID
	url         string
	lastSegment uint64
}

// A finder says where parts are. For one that is missing it gives the zero found.
type finder interface {
	find(ctx context.Context, refs []Ref) ([]found, error)
}

// found is a part's place or else, if it lies in the ledger, its stored bytes.
type found struct {
	place  segment.Place
	stored []byte
}

// A move takes a part from a place, or from the ledger if that is zero.
type move struct {
	Ref
	from, to segment.Place
}

// The states of a segment. The numbers are stored.
const (
	uploading = 1
	sealed    = 2
	condemned = 3
)

type segmentRecord struct {
	id    segment.ID
	state int64
	since int64 // when it was opened
	live  int64 // the shares of the parts that lie in it
}

func (r segmentRecord) doomed(openBefore time.Time) bool {
	return r.state == condemned || r.state == sealed && r.live == 0 || r.state == uploading && r.since < openBefore.UnixMicro()
}

var errUploadSwept = errors.New("store: an upload took so long that it was given up")

// A tally is changes to segments' live bytes.
type tally map[segment.ID]int64

func (t tally) add(p segment.Place) { t[p.Segment] += int64(p.Share()) }

func (t tally) remove(p segment.Place) {
	if p != (segment.Place{}) {
		t[p.Segment] -= int64(p.Share())
	}
}

func framePlace(ref Ref, p segment.Place) []byte { return frame(ref, p.Bytes()) }

// unframePlace undoes framePlace, and gives the zero Place for nil.
func unframePlace(ref Ref, stored []byte) (segment.Place, error) {
	if stored == nil {
		return segment.Place{}, nil
	}
	b, _ := unframe(ref, stored) // nil does not parse
	p, ok := segment.ParsePlace(b)
	if !ok {
		return segment.Place{}, fmt.Errorf("%w: wrong checksum on the place of part %d of %x", ErrDamaged, ref.Part, ref.ID)
	}
	return p, nil
}

func (r Ref) name() segment.Name { return segment.Name(r.append(nil)) }

func refOf(name segment.Name) Ref {
	return Ref{ID(name[:]), binary.BigEndian.Uint32(name[len(ID{}):])}
}

// getInline is Get for a store without a bucket.
func getInline(ctx context.Context, f finder, refs []Ref) ([][]byte, error) {
	all, err := f.find(ctx, refs)
	if err != nil {
		return nil, err
	}
	out := make([][]byte, len(refs))
	for i, ref := range refs {
		if out[i], err = unframe(ref, all[i].stored); err != nil {
			return nil, err
		}
	}
	return out, nil
}
