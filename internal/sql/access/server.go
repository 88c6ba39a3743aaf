// Package access is the proxy's half of the table access method. It serves the requests
// that the extension sends from an engine's backend: read these rows, record this change,
// commit. Each request is documented beside the method that serves it.
//
// The package decodes and encodes, and keeps a session's open reads. What the requests
// mean is in package mvcc.
package access

import (
	"context"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/pgslrq/pgslrq/internal/sql/audit"
	"github.com/pgslrq/pgslrq/internal/sql/layout"
	"github.com/pgslrq/pgslrq/internal/sql/mvcc"
	"github.com/pgslrq/pgslrq/internal/sql/schema"
	"github.com/pgslrq/pgslrq/internal/sql/statistics"
	"github.com/pgslrq/pgslrq/internal/sql/stored"
)

const (
	// forgetInterval is how often the server drops the commits that every snapshot sees.
	forgetInterval = time.Second
	cachedShapes   = 1024
)

// A Catalog is the proxy's own connection to the engine's catalog.
type Catalog interface {
	// EngineID tells this engine from the others that share the store.
	EngineID() string
	// Counter names the stored counter that follows a column's sequence.
	Counter(schema.Column) string
	// Horizon returns the oldest transaction id that some snapshot may not see.
	Horizon(ctx context.Context) (uint32, error)
	// Nudge says that the engine's catalog is behind the DSP. It does not block.
	Nudge()
	// Report answers one of the views in the schema slrq. writers is as in [Server.Writers].
	Report(ctx context.Context, topic string, writers map[string]uint32) ([]byte, error)
}

// Config configures a [Server]. All fields are required.
type Config struct {
	Store   *stored.Store
	Log     *audit.Log
	Catalog Catalog
}

// A Server serves all backends of one engine.
type Server struct {
	store      *stored.Store
	log        *audit.Log
	catalog    Catalog
	manager    *mvcc.Manager
	statistics *statistics.Keeper
	shapes     *lru.Cache[string, *layout.Shape] // by their encoded descriptions

	life    context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup
	// streams counts the reads that have a goroutine of their own.
	streams atomic.Int32

	mu      sync.Mutex
	writers map[string]uint32
}

// New returns a server, which must be closed.
func New(cfg Config) *Server {
	s := &Server{store: cfg.Store, log: cfg.Log, catalog: cfg.Catalog, manager: mvcc.NewManager(cfg.Store, cfg.Log.Logger), writers: map[string]uint32{}}
	s.shapes, _ = lru.New[string, *layout.Shape](cachedShapes) // the size is positive
	s.statistics = statistics.NewKeeper(cfg.Store, cfg.Log.Logger)
	s.life, s.stop = context.WithCancel(context.Background())
	s.workers.Go(s.forgetHistory)
	return s
}

// Close stops the server's background work. Every call of [Server.Serve] must have returned.
func (s *Server) Close() {
	s.stop()
	s.workers.Wait()
	s.statistics.Close()
	s.manager.Close()
}

func (s *Server) forgetHistory() {
	ticker := time.NewTicker(forgetInterval)
	defer ticker.Stop()
	failing := false
	for {
		select {
		case <-s.life.Done():
			return
		case <-ticker.C:
		}
		if !s.manager.HasHistory() {
			continue
		}
		horizon, err := s.catalog.Horizon(s.life)
		if err == nil {
			s.manager.Forget(horizon)
		} else if !failing && s.life.Err() == nil {
			s.log.Warn("cannot ask the engine for its oldest snapshot, so old versions are kept", "error", err)
		}
		failing = err != nil
	}
}

// Writers maps the name of each stored table that is being committed to, to the process
// id of the backend that is committing.
func (s *Server) Writers() map[string]uint32 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return maps.Clone(s.writers)
}

// noteWriter lists a backend in [Server.Writers] until the result is called.
func (s *Server) noteWriter(pid uint32, tables []string) (done func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, table := range tables {
		if _, taken := s.writers[table]; !taken {
			s.writers[table] = pid
		}
	}
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		maps.DeleteFunc(s.writers, func(_ string, writer uint32) bool { return writer == pid })
	}
}
