// Package writeset holds what a transaction has done to one table's rows, in bounded
// memory.
package writeset

import (
	"context"
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"encoding/binary"
	"slices"

	"github.com/pgslrq/pgslrq/internal/host/spill"
	"github.com/pgslrq/pgslrq/internal/scheme/rowset"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

// A Set is inserted, deleted and locked rows. The zero Set is empty. A copy is a
// snapshot, which any goroutine may read while the original grows; to write to the
// copy too, take its Fork. After a write has failed, use a copy from before it.
type Set struct {
	inserts rowset.Log
	deletes rowset.Log // of stored rows, each once
	locks   rowset.Log // of stored rows
	gone    rowset.IDs // the deleted rows, stored or inserted
	undone  int64      // how many of those are inserted ones

	mint  *mint
	spans []span // the numbers of the inserts' IDs, before last
	last  span

	checked rowset.Log // the inserts at the last CheckUnique
	keys    spill.Set  // their unique keys' digests, each with its row's ID
}

// A span is the numbers from one up to, but not with, another.
type span struct{ from, to uint64 }

func (s span) has(n uint64) bool { return n-s.from < s.to-s.from }

// A mint makes IDs that it can recognise, so that telling an inserted row from a
// stored one takes no memory. An ID is four bytes of a number's encryption, and then
// the number, which counts from a random start: two IDs are equal as seldom as two
// random ones.
type mint struct {
	cipher cipher.Block
	salt   [16]byte
	next   uint64
}

func newMint() *mint {
	var seed [16 + 16 + 8]byte
	rand.Read(seed[:])
	block, err := aes.NewCipher(seed[:16])
	if err != nil {
		panic(err) // the key has 16 bytes
	}
	return &mint{block, [16]byte(seed[16:]), binary.BigEndian.Uint64(seed[32:])}
}

func (m *mint) id(n uint64) (id table.RowID) {
	var block [aes.BlockSize]byte
	binary.BigEndian.PutUint64(block[:], n)
	m.cipher.Encrypt(block[:], block[:])
	copy(id[:4], block[:])
	binary.BigEndian.PutUint64(id[4:], n)
	return id
}

// inserted reports whether id is that of one of the inserts.
func (s Set) inserted(id table.RowID) bool {
	n := binary.BigEndian.Uint64(id[4:])
	return (s.last.has(n) || slices.ContainsFunc(s.spans, func(s span) bool { return s.has(n) })) && s.mint.id(n) == id
}

// Fork returns a copy whose writes do not disturb any other.
func (s Set) Fork() Set {
	s.inserts.Log, s.deletes.Log, s.locks.Log = s.inserts.Fork(), s.deletes.Fork(), s.locks.Fork()
	s.spans = slices.Clip(s.spans)
	return s
}

// Insert adds a row with a copy of the body.
func (s *Set) Insert(a *spill.Arena, body []byte) error {
	if s.mint == nil {
		s.mint = newMint()
	}
	n := s.mint.next
	if n != s.last.to { // the numbers between went to rows that were undone
		s.spans, s.last.from = append(s.spans, s.last), n
	}
	s.mint.next, s.last.to = n+1, n+1
	return s.inserts.Add(a, table.Row{ID: s.mint.id(n), Body: body})
}

// Put adds a copy of a row whose ID the caller chose, and which it will not Delete.
func (s *Set) Put(a *spill.Arena, r table.Row) error { return s.inserts.Add(a, r) }

// Delete removes rows, stored or inserted. One that is deleted already is passed over.
func (s *Set) Delete(ctx context.Context, a *spill.Arena, rows []table.Row) (err error) {
	var fresh []table.Row
	seen := make(map[table.RowID]bool, len(rows))
	for _, r := range rows {
		gone, err := s.gone.Has(r.ID)
		if err != nil {
			return err
		}
		if gone || seen[r.ID] {
			continue
		}
		if fresh, seen[r.ID] = append(fresh, r), true; s.inserted(r.ID) {
			s.undone++
		} else if err := s.deletes.Add(a, r); err != nil {
			return err
		}
	}
	s.gone, err = s.gone.With(ctx, a, rowset.Of(fresh...))
	return err
}

// Lock notes rows that must still be stored at the commit.
func (s *Set) Lock(a *spill.Arena, rows []table.Row) error {
	for _, r := range rows {
		if !s.inserted(r.ID) {
			if err := s.locks.Add(a, r); err != nil {
				return err
			}
		}
	}
	return nil
}

// Deleted reports whether a row, stored or inserted, has been deleted.
func (s Set) Deleted(id table.RowID) (bool, error) { return s.gone.Has(id) }

// Inserts returns the inserted rows that have not been deleted, in order.
func (s Set) Inserts() rowset.Rows {
	if s.undone == 0 {
		return s.inserts.Rows()
	}
	rows := s.inserts.Rows().Without(s.Deleted)
	rows.Count -= s.undone
	return rows
}

// Deletes returns the stored rows that have been deleted, without their data.
func (s Set) Deletes() rowset.Rows { return s.deletes.Rows() }

// Changes returns the net inserts and deletes.
func (s Set) Changes() table.Changes {
	return table.Changes{Inserts: s.Inserts(), Deletes: s.Deletes()}
}

// Locks returns the stored rows that have been locked, without their data.
func (s Set) Locks() rowset.Rows { return s.locks.Rows() }

// Bytes returns the size of all that s holds, in memory or not.
func (s Set) Bytes() int64 { return s.inserts.Bytes() + s.deletes.Bytes() + s.locks.Bytes() }
