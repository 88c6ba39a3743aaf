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
	"github.com/pgslrq/pgslrq/internal/scheme/index"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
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

// Get implements table.Store.
func (s Store) Get(_ context.Context, refs []layout.Ref) ([][]byte, error) {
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
	for _, p := range parts {
		s[p.Ref] = p.Data
	}
	return nil
}

// Commit stores what write drafts as the version after base, which may be nil.
func (s Store) Commit(t testing.TB, base *table.Version, write func(*table.Writer) (*table.Version, error)) (*table.Version, table.Delta) {
	t.Helper()
	w := table.NewWriter(s)
	v, err := write(w)
	if err == nil {
		v, err = w.Finish(t.Context(), v, table.Label{})
	}
	if err != nil {
		t.Fatal(err)
	}
	var delta table.Delta
	w.Replace(&delta, base, v)
	_ = s.Stage(t.Context(), delta.Put) // cannot fail
	return v, delta
}

// Build returns a store with one table.
func Build(t testing.TB, p index.Params, rows []table.Row) (Store, *table.Version) {
	t.Helper()
	s := Store{}
	key, _ := Keys()
	v, _ := s.Commit(t, nil, func(w *table.Writer) (*table.Version, error) {
		return w.Build(t.Context(), key, layout.NewID(), p, rows)
	})
	return s, v
}

// Key returns a key that sorts as its number does.
func Key(n int) string { return string(binary.BigEndian.AppendUint32(nil, uint32(n))) }

// Row returns a new row with the given keys and no data.
func Row(keys ...int) table.Row {
	r := table.Row{ID: table.NewRowID()}
	for _, k := range keys {
		r.Body = table.AppendKey(r.Body, Key(k))
	}
	return r
}
