package filestore

import (
	"cmp"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/pgslrq/pgslrq/internal/cloud/store/boltfile"
	"github.com/pgslrq/pgslrq/internal/cloud/store/ledger"
)

// A boltTx is a write to the file. After its first error it does nothing more,
// and is rolled back.
type boltTx struct {
	boltBuckets[boltBucket]
	before   *boltView
	buffer   *boltfile.Buffer // for the checks
	numbered bool             // it has made an object
	changed  bool
	err      error
}

// A boltBucket lets bbolt at no page that has not been checked.
type boltBucket struct {
	t      *boltTx
	bucket *bolt.Bucket
	pages  boltfile.Checker
}

func newBoltTx(tx *bolt.Tx, before *boltView, buffer *boltfile.Buffer) *boltTx {
	t := &boltTx{before: before, buffer: buffer}
	for i, b := range t.all() {
		*b = boltBucket{t, tx.Bucket([]byte(bucketNames[i])), before.all()[i].Through(buffer).Checker()}
	}
	t.parts.bucket.FillPercent, t.places.bucket.FillPercent = 1, 1
	return t
}

func createBuckets(tx *bolt.Tx) error {
	for _, name := range bucketNames {
		if _, err := tx.CreateBucketIfNotExists([]byte(name)); err != nil {
			return err
		}
	}
	meta, spare := tx.Bucket([]byte("meta")), tx.Bucket([]byte("spare"))
	if meta.Get(formatKey) == nil {
		if err := meta.Put(formatKey, ledger.Words(ledger.PlainFormat)); err != nil {
			return err
		}
	}
	return meta.ForEach(spare.Put)
}

func (t *boltTx) ok(err error) bool {
	t.err = cmp.Or(t.err, err)
	return t.err == nil
}

func (b boltBucket) get(key []byte) []byte {
	if !b.t.ok(b.pages.Check(key, false)) {
		return nil
	}
	return b.bucket.Get(key)
}

func (b boltBucket) put(key, value []byte) {
	b.t.changed = b.t.ok(b.pages.Check(key, false)) && b.t.ok(b.bucket.Put(key, value))
}

func (b boltBucket) delete(key []byte) {
	b.t.changed = b.t.ok(b.pages.Check(key, true)) && b.t.ok(b.bucket.Delete(key))
}

func (t *boltTx) setMeta(key, value []byte) {
	t.meta.put(key, value)
	t.spare.put(key, value)
}

func (t *boltTx) object(id ledger.ID) object {
	o, err := parseObject(id[:], t.objects.get(id[:]))
	t.ok(err)
	return o
}

// move puts an object, which it creates if need be, in a state.
func (t *boltTx) move(id ledger.ID, o object, state uint64, now time.Time, lastSeq uint64) object {
	was := o.state
	if was == 0 {
		var err error
		o.number, err = t.parts.bucket.NextSequence()
		t.ok(err)
		// A counter that damage has set back would overwrite another object's parts.
		if !t.numbered {
			for _, err := range t.before.parts.Through(t.buffer).Range(ledger.Words(o.number), nil) {
				t.ok(cmp.Or(err, errBadRecord(id[:])))
				break
			}
		}
		t.numbered = true
	}
	o.state, o.since, o.lastSeq = state, now.UnixMicro(), lastSeq
	t.objects.put(id[:], o.record())
	if state != ledger.Live {
		t.pending.put(id[:], o.record())
	} else if was != 0 {
		t.pending.delete(id[:])
	}
	return o
}

// stage returns an object, after starting or renewing its time as a staged one.
func (t *boltTx) stage(id ledger.ID, now time.Time) object {
	o := t.object(id)
	if o.state == 0 || o.state == ledger.Staged && o.since != now.UnixMicro() {
		o = t.move(id, o, ledger.Staged, now, 0)
	}
	return o
}

func (t *boltTx) has(partKey []byte) bool {
	return t.places.get(partKey) != nil || t.parts.get(partKey) != nil
}

func (t *boltTx) putPart(o object, p ledger.Part) {
	if key := o.partKey(p.Part); t.places.get(key) == nil {
		t.parts.put(key, ledger.Frame(p.Ref, p.Data))
		if t.meta.get(bucketKey) != nil {
			t.waiting.put(ledger.Words(o.number), p.ID[:])
		}
	}
}

func (t *boltTx) remove(id ledger.ID) {
	o := t.object(id)
	t.discard(ledger.Words(o.number))
	t.unplace(id, o)
	t.waiting.delete(ledger.Words(o.number))
	t.objects.delete(id[:])
	t.pending.delete(id[:])
}

// emptyTrash deletes about size bytes of parts, and reports whether there were any.
func (t *boltTx) emptyTrash(size int) (bool, error) {
	parts := t.before.parts.Through(new(boltfile.Buffer))
	for e, err := range t.before.trash.Range(nil, nil) {
		if err != nil {
			return false, err
		}
		// The value repeats the key, lest damage turn it into a live object's.
		if again, err := e.Value(); err != nil || string(again) != string(e.Key) {
			return false, cmp.Or(err, errBadRecord(e.Key))
		}
		for part, err := range parts.Prefix(e.Key) {
			if err != nil {
				return false, err
			}
			t.parts.delete(part.Key)
			size -= part.Size + partKeySize
		}
		if t.trash.delete(e.Key); size <= 0 {
			break
		}
	}
	return t.changed, nil
}

// discard puts the parts whose keys start with prefix in the trash.
func (t *boltTx) discard(prefix []byte) { t.trash.put(prefix, prefix) }
