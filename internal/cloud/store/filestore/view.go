package filestore

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"
	"sync"
	"time"

	"github.com/pgslrq/pgslrq/internal/cloud/store/boltfile"
	"github.com/pgslrq/pgslrq/internal/cloud/store/ledger"
)

// boltBuckets are the file's buckets. Numbers are big-endian 64-bit words, and
// times are Unix microseconds.
//
// Parts lie under their object's serial number and not its random id, so a
// write appends to the tree, and rewrites no unrelated neighbours.
type boltBuckets[T any] struct {
	meta    T // format, seq, root, and the binding to a bucket
	objects T // id → object
	parts   T // object number, part (32 bits) → framed bytes
	pending T // id → object, again, for those that are not live
	holds   T // holder → seq, until

	// A file may lack these until it is opened to write.
	spare T // meta again, so that no one page holds the only root
	trash T // the start of keys in parts that may go → the same

	// These are empty without a bucket. A part with a place may be in parts too, as trash.
	places   T // as in parts → framed place
	segments T // id → framed state, since, live bytes
	waiting  T // object number → id, for those with parts that have no place
}

const neededBuckets = 5

var bucketNames = [...]string{"meta", "objects", "parts", "pending", "holds", "spare", "trash", "places", "segments", "waiting"}

func (b *boltBuckets[T]) all() [len(bucketNames)]*T {
	return [...]*T{&b.meta, &b.objects, &b.parts, &b.pending, &b.holds, &b.spare, &b.trash, &b.places, &b.segments, &b.waiting}
}

var (
	formatKey = []byte("format")
	seqKey    = []byte("seq")
	rootKey   = []byte("root")

	storeKey       = []byte("store")
	bucketKey      = []byte("bucket")
	lastSegmentKey = []byte("last segment")
)

const (
	objectSize  = 32
	partKeySize = 12
)

type object struct {
	number  uint64
	state   uint64 // 0 for one that is not there
	since   int64  // when it entered that state, or was last staged
	lastSeq uint64 // if retired, the last root that reaches it
}

func (o object) record() []byte { return ledger.Words(o.number, o.state, uint64(o.since), o.lastSeq) }

func parseObject(id, b []byte) (object, error) {
	if b == nil {
		return object{}, nil
	}
	if len(id) != len(ledger.ID{}) || len(b) != objectSize {
		return object{}, errBadRecord(id)
	}
	return object{ledger.Word(b), ledger.Word(b[8:]), int64(ledger.Word(b[16:])), ledger.Word(b[24:])}, nil
}

func errBadRecord(id []byte) error {
	return fmt.Errorf("%w: the record of object %x is malformed", ledger.ErrDamaged, id)
}

func (o object) partKey(part uint32) []byte {
	return binary.BigEndian.AppendUint32(ledger.Words(o.number), part)
}

// A boltView is the file as one write left it.
type boltView struct {
	boltBuckets[boltfile.Tree]
	write    uint64
	fresh    bool // it has no buckets
	complete bool // it has all
}

func newBoltView(s *boltfile.Snapshot) (*boltView, error) {
	trees, err := s.Buckets()
	if err != nil {
		return nil, err
	}
	v := &boltView{write: s.Write, fresh: len(trees) == 0, complete: true}
	found := 0
	for i, tree := range v.all() {
		var ok bool
		if *tree, ok = trees[bucketNames[i]]; ok && i < neededBuckets {
			found++
		}
		v.complete = v.complete && ok
	}
	switch {
	case v.fresh || found == neededBuckets:
		return v, nil
	case found < neededBuckets-1:
		return nil, errNotStore
	}
	return nil, fmt.Errorf("%w: page %d lacks one of the file's buckets", ledger.ErrDamaged, s.Root)
}

// check tests the format and the root.
func (v *boltView) check() error {
	if v.fresh {
		return nil
	}
	format, err := v.meta.Get(formatKey)
	if err != nil {
		return err
	}
	if spare, _ := v.spare.Get(formatKey); format == nil || spare != nil && !bytes.Equal(spare, format) {
		return fmt.Errorf("%w: the format's version cannot be read", ledger.ErrDamaged)
	}
	if err := ledger.CheckFormat(ledger.Word(format)); err != nil {
		return err
	}
	if ledger.Word(format) == ledger.BucketFormat && !v.complete {
		return fmt.Errorf("%w: the file lacks one of its buckets", ledger.ErrDamaged)
	}
	_, err = v.root()
	return err
}

func (v *boltView) root() (ledger.Root, error) {
	seq, err := v.meta.Get(seqKey)
	if err != nil {
		return ledger.Root{}, err
	}
	stored, err := v.meta.Get(rootKey)
	if err != nil {
		return ledger.Root{}, err
	}
	if ledger.Word(seq) == 0 && stored != nil {
		return ledger.Root{}, fmt.Errorf("%w: the root has no number", ledger.ErrDamaged)
	}
	return ledger.UnframeRoot(ledger.Word(seq), stored)
}

func (v *boltView) object(id ledger.ID) (object, error) {
	record, err := v.objects.Get(id[:])
	if err != nil {
		return object{}, err
	}
	return parseObject(id[:], record)
}

var leafBuffers = sync.Pool{New: func() any { return new(boltfile.Buffer) }}

// lend visits what is found of each part, in order. Its stored bytes are only lent.
func (v *boltView) lend(refs []ledger.Ref, visit func(int, ledger.Found) error) error {
	buffer := leafBuffers.Get().(*boltfile.Buffer)
	defer leafBuffers.Put(buffer)
	for i := 0; i < len(refs); {
		// A run of an object's parts, in their order, takes one look-up.
		n := 1
		for i+n < len(refs) && refs[i+n].ID == refs[i].ID && uint64(refs[i+n].Part) == uint64(refs[i].Part)+uint64(n) {
			n++
		}
		var visitErr error
		end := i + n
		err := v.lendRun(refs[i:end], buffer, func(f ledger.Found) bool {
			if visitErr = visit(i, f); visitErr == nil {
				i++
			}
			return visitErr == nil
		})
		if err != nil {
			return fmt.Errorf("%w, with part %d of %x", damaged(err), refs[i].Part, refs[i].ID)
		} else if visitErr != nil {
			return visitErr
		}
	}
	return nil
}

// lendRun yields for the first one or more of a run of parts.
func (v *boltView) lendRun(run []ledger.Ref, buffer *boltfile.Buffer, yield func(ledger.Found) bool) error {
	o, err := v.object(run[0].ID)
	if err != nil {
		return err
	}
	if o.state == 0 {
		yield(ledger.Found{})
		return nil
	}
	from, to := o.partKey(run[0].Part), append(o.partKey(run[len(run)-1].Part), 0)
	// A part with a place may still be in parts, but with the same bytes.
	for i, tree := range [...]boltfile.Tree{v.places, v.parts} {
		n := 0
		var damage error
		for e, err := range tree.Through(buffer).Range(from, to) {
			if err != nil { // a stray may yet stand in
				damage = err
				continue
			}
			if len(e.Key) != partKeySize || partOf(e.Key) != run[n].Part {
				break
			}
			var f ledger.Found
			if f.Stored, err = e.Peek(); err == nil && i == 0 {
				f.Place, err = ledger.UnframePlace(run[n], f.Stored)
				f.Stored = nil
			}
			if n++; err != nil || !yield(f) {
				return err
			}
		}
		if n > 0 {
			return nil
		} else if damage != nil {
			return damage
		}
	}
	yield(ledger.Found{})
	return nil
}

// oldestHold returns the oldest root that is held, and whose holds have ended.
func (v *boltView) oldestHold(now time.Time) (seq uint64, ended [][]byte, err error) {
	seq = math.MaxUint64
	for e, err := range v.holds.Range(nil, nil) {
		hold, err := valueOf(e, err)
		if err != nil {
			return 0, nil, err
		}
		if len(hold) < 16 || int64(ledger.Word(hold[8:])) < now.UnixMicro() {
			ended = append(ended, e.Key)
		} else {
			seq = min(seq, ledger.Word(hold))
		}
	}
	return seq, ended, nil
}

func valueOf(e boltfile.Entry, err error) ([]byte, error) {
	if err != nil {
		return nil, err
	}
	return e.Value()
}

func objectOf(e boltfile.Entry, err error) (object, error) {
	record, err := valueOf(e, err)
	if err != nil {
		return object{}, err
	}
	return parseObject(e.Key, record)
}

// garbage returns up to sweepBatch objects that may go, from the given one on.
func (v *boltView) garbage(from ledger.ID, oldestHeld uint64, retiredBefore, stagedBefore time.Time) (ids []ledger.ID, err error) {
	for e, err := range v.pending.Range(from[:], nil) {
		o, err := objectOf(e, err)
		if err != nil {
			return nil, err
		}
		if o.state == ledger.Staged && o.since < stagedBefore.UnixMicro() ||
			o.state == ledger.Retired && o.since < retiredBefore.UnixMicro() && o.lastSeq < oldestHeld {
			// Records have no checksum, so nothing is deleted on the word of one.
			if again, err := v.object(ledger.ID(e.Key)); err != nil {
				return nil, err
			} else if again != o {
				return nil, errBadRecord(e.Key)
			}
			if ids = append(ids, ledger.ID(e.Key)); len(ids) == ledger.SweepBatch {
				break
			}
		}
	}
	return ids, nil
}
