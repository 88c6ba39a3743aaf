package dsp

import "github.com/pgslrq/pgslrq/internal/cloud/store"

// WrapStore puts a test between a server, which is not yet serving, and its store.
func (s *Server) WrapStore(wrap func(store.Store) store.Store) {
	s.service.store = wrap(s.service.store)
}
