package ledger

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

// A Ledger is a Backend that can keep the places of parts instead of their bytes.
type Ledger interface {
	Backend
	Finder
	// Binding returns what is recorded of the bucket, which may be nothing.
	Binding(ctx context.Context) (Binding, error)
	// Name gives the store an id if it has none.
	Name(ctx context.Context, id ID) error
	// Bind records the bucket if none is, and moves the store to format 2.
	Bind(ctx context.Context, url string) error

	OpenSegment(ctx context.Context, salt uint32, size int, now time.Time) (segment.ID, error)
	// StageIn is Stage for parts that lie in an open segment, which it seals.
	StageIn(ctx context.Context, id segment.ID, parts []Move, now time.Time) error
	// MoveTo moves to an open segment, which it seals, those of the parts that are still where they were.
	MoveTo(ctx context.Context, id segment.ID, parts []Move) error
	// Waiting returns about size bytes of the parts that lie in the ledger, of objects live since before.
	Waiting(ctx context.Context, before time.Time, size int) ([]SizedRef, error)

	Segments(ctx context.Context) ([]SegmentRecord, error)
	// Condemn condemns those of the segments that are doomed, and returns them.
	Condemn(ctx context.Context, ids []segment.ID, openBefore time.Time) ([]segment.ID, error)
	Forget(ctx context.Context, ids []segment.ID) error
}

// A Binding is a store's id, its bucket, and the number of its latest segment.
type Binding struct {
	Store       ID
	URL         string
	LastSegment uint64
}

// A Finder says where parts are. For one that is missing it gives the zero Found.
type Finder interface {
	Find(ctx context.Context, refs []Ref) ([]Found, error)
}

// Found is a part's place or else, if it lies in the ledger, its stored bytes.
type Found struct {
	Place  segment.Place
	Stored []byte
}

// A Move takes a part from a place, or from the ledger if that is zero.
type Move struct {
	Ref
	From, To segment.Place
}

// The states of a segment. The numbers are stored.
const (
	Uploading = 1
	Sealed    = 2
	Condemned = 3
)

// A SegmentRecord is what the ledger knows of a segment.
type SegmentRecord struct {
	ID    segment.ID
	State int64
	Since int64 // when it was opened
	Live  int64 // the shares of the parts that lie in it
}

// Doomed reports whether nothing needs the segment, or can come to.
func (r SegmentRecord) Doomed(openBefore time.Time) bool {
	return r.State == Condemned || r.State == Sealed && r.Live == 0 || r.State == Uploading && r.Since < openBefore.UnixMicro()
}

// ErrUploadSwept is returned for a segment that was condemned before it was sealed.
var ErrUploadSwept = errors.New("store: an upload took so long that it was given up")

// A Tally is changes to segments' live bytes.
type Tally map[segment.ID]int64

func (t Tally) Add(p segment.Place) { t[p.Segment] += int64(p.Share()) }

func (t Tally) Remove(p segment.Place) {
	if p != (segment.Place{}) {
		t[p.Segment] -= int64(p.Share())
	}
}

// FramePlace returns a part's place as it is stored.
func FramePlace(ref Ref, p segment.Place) []byte { return Frame(ref, p.Bytes()) }

// UnframePlace undoes FramePlace, and gives the zero Place for nil.
func UnframePlace(ref Ref, stored []byte) (segment.Place, error) {
	if stored == nil {
		return segment.Place{}, nil
	}
	b, _ := Unframe(ref, stored) // nil does not parse
	p, ok := segment.ParsePlace(b)
	if !ok {
		return segment.Place{}, fmt.Errorf("%w: wrong checksum on the place of part %d of %x", ErrDamaged, ref.Part, ref.ID)
	}
	return p, nil
}

func (r Ref) Name() segment.Name { return segment.Name(r.Append(nil)) }

func RefOf(name segment.Name) Ref {
	return Ref{ID(name[:]), binary.BigEndian.Uint32(name[len(ID{}):])}
}

// GetInline is Get for a store without a bucket.
func GetInline(ctx context.Context, f Finder, refs []Ref) ([][]byte, error) {
	all, err := f.Find(ctx, refs)
	if err != nil {
		return nil, err
	}
	out := make([][]byte, len(refs))
	for i, ref := range refs {
		if out[i], err = Unframe(ref, all[i].Stored); err != nil {
			return nil, err
		}
	}
	return out, nil
}
