// Package tabletest builds tables in memory, for tests.
package tabletest

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"sync"
	"testing"

	"github.com/pgslrq/pgslrq/internal/crypto/paillier/secret"
	"github.com/pgslrq/pgslrq/internal/host/spill"
	"github.com/pgslrq/pgslrq/internal/scheme/index"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/rowset"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

// Keys returns a short key, the same for all of a test binary.
var Keys = sync.OnceValues(func() (*table.Key, *secret.Key) {
	sk, err := secret.Generate(1024)
	if err != nil {
		panic(err)
	}
	return &table.Key{Master: [32]byte{1}, Public: sk.Public()}, sk
})

// A Store is a table.Store that never forgets.
type Store map[layout.Ref][]byte

// storeLock lets a writer's workers share a Store.
var storeLock sync.Mutex

// Pool is memory enough that no test's table spills.
var Pool = spill.NewPool("", 1<<30)

// Get implements table.Store.
func (s Store) Get(_ context.Context, refs []layout.Ref) ([][]byte, error) {
	storeLock.Lock()
	defer storeLock.Unlock()
	parts := make([][]byte, len(refs))
	for i, r := range refs {
		if parts[i] = bytes.Clone(s[r]); parts[i] == nil {
			return nil, errors.New("no such part")
		}
	}
	return layout.UnwrapAll(parts)
}

// Stage implements table.Store.
func (s Store) Stage(_ context.Context, parts []layout.Part) error {
	storeLock.Lock()
	defer storeLock.Unlock()
	for _, p := range parts {
		s[p.Ref] = p.Data
	}
	return nil
}

// Commit stores what write drafts as the one index of the table after base, which
// may be nil.
func (s Store) Commit(t testing.TB, base *table.Table, write func(*table.Writer) (*table.Version, error)) (*table.Table, *table.Delta) {
	t.Helper()
	w := table.NewWriter(s, Pool)
	v, err := write(w)
	if err != nil {
		t.Fatal(err)
	}
	next, err := w.Finish(t.Context(), table.Table{ID: v.Table, Schema: table.Schema{Keys: v.Keys}, Trees: []*table.Version{v}})
	if err != nil {
		t.Fatal(err)
	}
	delta, err := w.Delta(table.Diff(base, next))
	if err != nil {
		t.Fatal(err)
	}
	_ = s.Stage(t.Context(), delta.Put) // cannot fail
	return next, delta
}

// BuildTable returns a store with one table, of one index.
func BuildTable(t testing.TB, p index.Params, rows []table.Row) (Store, *table.Table) {
	t.Helper()
	s, schema := Store{}, table.Schema{Keys: p.Dims, BucketSize: p.BucketSize, LeafSize: p.LeafSize}
	key, _ := Keys()
	built, _ := s.Commit(t, nil, func(w *table.Writer) (*table.Version, error) {
		return w.Build(t.Context(), key, layout.NewID(), schema, schema.Stored()[0], rowset.Of(rows...))
	})
	return s, built
}

// Build is BuildTable for the index alone.
func Build(t testing.TB, p index.Params, rows []table.Row) (Store, *table.Version) {
	t.Helper()
	s, built := BuildTable(t, p, rows)
	return s, built.Trees[0]
}

// Key returns a key that sorts as its number does.
func Key(n int) string { return string(binary.BigEndian.AppendUint32(nil, uint32(n))) }

// Row returns a new row with the given keys and no data.
func Row(keys ...int) table.Row {
	r := table.Row{ID: rowset.NewRowID()}
	for _, k := range keys {
		r.Body = rowset.AppendKey(r.Body, Key(k))
	}
	return r
}
