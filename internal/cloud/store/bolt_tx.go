package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math"
	"time"

	bolt "go.etcd.io/bbolt"
)

// boltTx is a transaction with the file's buckets. Numbers are big-endian
// 64-bit words, and times are Unix microseconds.
//
// Parts lie under their object's serial number and not its random id, so a
// write appends to the tree, and rewrites no unrelated neighbours.
type boltTx struct {
	meta    *bolt.Bucket // format, seq and root
	objects *bolt.Bucket // id → object
	parts   *bolt.Bucket // object number, part (32 bits) → framed bytes
	pending *bolt.Bucket // id → object, again, for those that are not live
	holds   *bolt.Bucket // holder → seq, until
}

var (
	bucketNames = [...]string{"meta", "objects", "parts", "pending", "holds"}

	formatKey = []byte("format")
	seqKey    = []byte("seq")
	rootKey   = []byte("root")
)

func createBuckets(tx *bolt.Tx) error {
	for _, name := range bucketNames {
		if _, err := tx.CreateBucket([]byte(name)); err != nil {
			return err
		}
	}
	return newBoltTx(tx).meta.Put(formatKey, words(formatVersion))
}

func newBoltTx(tx *bolt.Tx) boltTx {
	var t boltTx
	for i, b := range [...]**bolt.Bucket{&t.meta, &t.objects, &t.parts, &t.pending, &t.holds} {
		*b = tx.Bucket([]byte(bucketNames[i]))
	}
	if t.parts != nil {
		t.parts.FillPercent = 1
	}
	return t
}

func words(values ...uint64) []byte {
	var b []byte
	for _, v := range values {
		b = binary.BigEndian.AppendUint64(b, v)
	}
	return b
}

// word returns the first word of b, or 0 for an absent value.
func word(b []byte) uint64 {
	if len(b) < 8 {
		return 0
	}
	return binary.BigEndian.Uint64(b)
}

type object struct {
	number  uint64
	state   uint64
	since   int64  // when it entered that state, or was last staged
	lastSeq uint64 // if retired, the last root that reaches it
}

func parseObject(b []byte) object {
	return object{word(b), word(b[8:]), int64(word(b[16:])), word(b[24:])}
}

func (o object) partKey(part uint32) []byte {
	return binary.BigEndian.AppendUint32(words(o.number), part)
}

func (t boltTx) root() (Root, error) {
	if t.meta == nil { // a new file, opened to read
		return Root{}, nil
	}
	return unframeRoot(word(t.meta.Get(seqKey)), bytes.Clone(t.meta.Get(rootKey)))
}

func (t boltTx) object(id ID) (object, bool) {
	record := t.objects.Get(id[:])
	if record == nil {
		return object{}, false
	}
	return parseObject(record), true
}

// move puts an object, which it creates if need be, in a state.
func (t boltTx) move(id ID, state uint64, now time.Time, lastSeq uint64) (object, error) {
	o, known := t.object(id)
	if !known {
		var err error
		if o.number, err = t.parts.NextSequence(); err != nil {
			return o, err
		}
	}
	o.state, o.since, o.lastSeq = state, now.UnixMicro(), lastSeq
	record := words(o.number, o.state, uint64(o.since), o.lastSeq)
	if err := t.objects.Put(id[:], record); err != nil {
		return o, err
	}
	if state == live {
		return o, t.pending.Delete(id[:])
	}
	return o, t.pending.Put(id[:], record)
}

func (t boltTx) remove(id ID) error {
	o, _ := t.object(id)
	var keys [][]byte
	prefix, c := words(o.number), t.parts.Cursor()
	for k, _ := c.Seek(prefix); bytes.HasPrefix(k, prefix); k, _ = c.Next() {
		keys = append(keys, k)
	}
	err := errors.Join(t.objects.Delete(id[:]), t.pending.Delete(id[:]))
	for _, k := range keys {
		err = errors.Join(err, t.parts.Delete(k))
	}
	return err
}

// oldestHold returns the oldest root that is held, and whose holds have ended.
func (t boltTx) oldestHold(now time.Time) (seq uint64, ended []ID) {
	seq = math.MaxUint64
	c := t.holds.Cursor()
	for holder, v := c.First(); holder != nil; holder, v = c.Next() {
		if int64(word(v[8:])) < now.UnixMicro() {
			ended = append(ended, ID(holder))
		} else {
			seq = min(seq, word(v))
		}
	}
	return seq, ended
}

// garbage returns up to sweepBatch objects that may go.
func (t boltTx) garbage(oldestHeld uint64, retiredBefore, stagedBefore time.Time) (ids []ID) {
	c := t.pending.Cursor()
	for id, record := c.First(); id != nil && len(ids) < sweepBatch; id, record = c.Next() {
		o := parseObject(record)
		if o.state == staged && o.since < stagedBefore.UnixMicro() ||
			o.state == retired && o.since < retiredBefore.UnixMicro() && o.lastSeq < oldestHeld {
			ids = append(ids, ID(id))
		}
	}
	return ids
}
