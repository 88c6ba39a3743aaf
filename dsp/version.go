package dsp

import (
	"context"
	"fmt"
	"slices"

	"github.com/pgslrq/pgslrq/internal/cloud/store"
	"github.com/pgslrq/pgslrq/internal/crypto/paillier"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/protocol"
)

// maxVersions bounds the parsed manifests that are kept.
const maxVersions = 32

type version = protocol.Index

// recentVersions are those last used, the latest at the end. So writes to one table do
// not push out the tree of another that is being read, which may be dear to load.
type recentVersions []recentVersion

type recentVersion struct {
	id      layout.ID
	version *version
}

// use returns the version with the given ID, or nil.
func (r *recentVersions) use(id layout.ID) *version {
	i := slices.IndexFunc(*r, func(v recentVersion) bool { return v.id == id })
	if i < 0 {
		return nil
	}
	found := (*r)[i]
	*r = append(slices.Delete(*r, i, i+1), found)
	return found.version
}

func (r *recentVersions) add(id layout.ID, v *version) {
	if r.use(id) == nil {
		*r = append(slices.Delete(*r, 0, max(0, len(*r)+1-maxVersions)), recentVersion{id, v})
	}
}

// An activeKey is the public key last read. Idle time goes to its randomisers.
type activeKey struct {
	*paillier.PublicKey
	stop context.CancelFunc
}

func storeRefs(refs []layout.Ref) []store.Ref {
	stored := make([]store.Ref, len(refs))
	for i, r := range refs {
		stored[i] = store.Ref{ID: store.ID(r.ID), Part: r.Part}
	}
	return stored
}

func (s *service) get(ctx context.Context, refs []layout.Ref) ([][]byte, error) {
	parts, err := s.store.Get(ctx, storeRefs(refs))
	if err != nil {
		return nil, err
	}
	return layout.UnwrapAll(parts)
}

// version returns the version with the given manifest. One that was reclaimed is
// refused, here or at the first of its parts that is gone.
func (s *service) version(ctx context.Context, name []byte) (*version, error) {
	var ids idReader
	id := layout.ID(ids.id(name))
	s.mu.Lock()
	v := s.versions.use(id)
	s.mu.Unlock()
	if v != nil || ids.err != nil {
		return v, ids.err
	}

	payloads, err := s.get(ctx, []layout.Ref{{ID: id}})
	if err != nil {
		return nil, err
	}
	m, _, err := layout.ParseManifest(payloads[0])
	if err != nil {
		return nil, err
	}
	key, err := paillier.ParsePublicKey(m.PublicKey)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", layout.ErrCorrupt, err)
	}
	if err := m.LoadTree(ctx, s.get, s.pages(), nil); err != nil {
		return nil, err
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	if s.key == nil || s.key.ID() != key.ID() {
		if s.key != nil {
			s.key.stop()
		}
		life, stop := context.WithCancel(s.life)
		s.key = &activeKey{key, stop}
		s.workers.Go(func() { key.Precompute(life) })
	}
	v = &version{Shape: protocol.Shape{Sizes: m.Sizes, Key: s.key.PublicKey}, Root: m.Root, Dummy: m.Dummy, Get: s.get}
	s.versions.add(id, v)
	return v, nil
}

// pages returns those of the versions that are kept. The next version shares most.
func (s *service) pages() layout.Pages {
	s.mu.Lock()
	defer s.mu.Unlock()
	pages := layout.Pages{}
	for _, v := range s.versions {
		pages.Add(v.version.Root)
	}
	return pages
}
