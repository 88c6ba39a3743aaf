// Package dsp is the Data Service Provider: the cloud that stores the encrypted
// index and the sealed rows, and leads each query with the DAP. It has the public
// key only, and imports no code that handles a secret one.
package dsp

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/pgslrq/pgslrq/internal/cloud/pb"
	"github.com/pgslrq/pgslrq/internal/cloud/role"
	"github.com/pgslrq/pgslrq/internal/cloud/rpc"
	"github.com/pgslrq/pgslrq/internal/cloud/store"
	"github.com/pgslrq/pgslrq/internal/cloud/transfer"
	"github.com/pgslrq/pgslrq/internal/crypto/mpc"
	"github.com/pgslrq/pgslrq/internal/crypto/paillier"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/pir"
)

// Config describes a DSP. Store and DAP are required.
type Config struct {
	// Store is the path of a bbolt file, or a postgres:// URL. DSPs that share a
	// PostgreSQL store are replicas.
	Store string
	// Objects, if not empty, is the s3://bucket/prefix that holds the store's objects.
	// The store remembers it. The endpoint, region and credentials come from the
	// usual AWS_* variables and files.
	Objects string
	// CacheBytes bounds what is kept in memory of the bucket. The default is 128 MiB.
	CacheBytes int
	// DAP has the host:port of each of the DAP's replicas.
	DAP []string
	// TLS holds the DSP's certificate and, in RootCAs, the parties' CA. Without
	// it the server listens and dials on loopback only, and trusts every caller.
	TLS *tls.Config
	// Retention is how long a replaced version stays when no reader holds it. The
	// default is 15 s. Replicas must agree on it.
	Retention time.Duration
	// AbandonAfter is when objects staged for a commit that never came are deleted.
	// So it is the longest that a load or a rebuild may take. The default is 6 hours.
	AbandonAfter time.Duration
	Logger       *slog.Logger
	Metrics      prometheus.Registerer
	// Dialer, if set, opens the connections to the DAP.
	Dialer func(ctx context.Context, addr string) (net.Conn, error)
	// MirrorDir is the folder for copies of oblivious tables' sealed blocks, in files that
	// have no names. The default is [os.TempDir].
	MirrorDir string
	// MirrorBytes bounds those copies. A larger index can only be scanned. The default is 8 GiB.
	MirrorBytes int64
}

// A Server is a DSP.
type Server struct {
	rpc      *rpc.Server
	service  *service
	shutdown func() error
}

type service struct {
	pb.UnimplementedDSPServer
	store        store.Store
	transfer     *transfer.Server
	dap          *rpc.Cloud
	blocks       *pir.Cache
	retention    time.Duration
	abandonAfter time.Duration
	log          *slog.Logger

	life    context.Context // ends the workers
	workers sync.WaitGroup

	mu       sync.Mutex
	versions recentVersions
	key      *activeKey
	links    map[*rpc.Replica]namedLink
}

// New opens the store, which it creates if need be. It does not need the DAP to be up.
func New(ctx context.Context, cfg Config) (*Server, error) {
	svc := &service{
		retention:    cmp.Or(max(cfg.Retention, 0), 15*time.Second),
		abandonAfter: cmp.Or(max(cfg.AbandonAfter, 0), 6*time.Hour),
		log:          cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler)),
		blocks:       pir.NewCache(cfg.MirrorDir, cfg.MirrorBytes),
		links:        map[*rpc.Replica]namedLink{},
	}
	server, err := rpc.NewServer(rpc.ServerConfig{
		Role: role.DSP, Caller: func(string) role.Role { return role.Proxy }, TLS: cfg.TLS, Logger: svc.log, Metrics: cfg.Metrics,
	})
	if err != nil {
		return nil, err
	}
	if svc.dap, err = rpc.Dial(role.DAP, cfg.DAP, cfg.TLS, cfg.Dialer); err != nil {
		return nil, err
	}
	options := store.Options{Objects: cfg.Objects, CacheBytes: cfg.CacheBytes, Metrics: cfg.Metrics}
	if svc.store, err = store.OpenWith(ctx, cfg.Store, options); err != nil {
		svc.dap.Close()
		return nil, err
	}
	svc.transfer = &transfer.Server{Store: svc.store, Status: toStatus}
	pb.RegisterDSPServer(server, svc)
	pb.RegisterTransferServer(server, svc.transfer)
	var stop context.CancelFunc
	svc.life, stop = context.WithCancel(context.WithoutCancel(ctx))
	svc.workers.Go(svc.sweep)
	return &Server{rpc: server, service: svc, shutdown: sync.OnceValue(func() error {
		stop()
		svc.workers.Wait()
		svc.blocks.Clear()
		svc.dap.Close()
		return svc.store.Close()
	})}, nil
}

// Serve accepts connections until [Server.Shutdown], and then returns nil. It
// also serves gRPC's health check.
func (s *Server) Serve(l net.Listener) error { return s.rpc.Serve(l) }

// Check reports whether the store answers, and its bucket if it has one.
func (s *Server) Check(ctx context.Context) error {
	if err := store.Ping(ctx, s.service.store); err != nil {
		return fmt.Errorf("the DSP's store: %w", err)
	}
	return nil
}

// Backup copies the store's present version to a new store at location, which is
// a file's path or a postgres:// URL, and compares the two. Reads and writes go on
// meanwhile.
func (s *Server) Backup(ctx context.Context, location string) error {
	_, err := store.Copy(ctx, s.service.store, location)
	return err
}

// Shutdown lets running calls finish until ctx ends, cuts off the rest, and
// closes the store.
func (s *Server) Shutdown(ctx context.Context) error {
	s.rpc.Shutdown(ctx)
	return s.shutdown()
}

// toStatus gives an error the code that package rpc lists for its cause.
func toStatus(err error) error {
	if _, ok := status.FromError(err); ok {
		return err
	}
	code := codes.Internal
	switch {
	case errors.Is(err, store.ErrMissing):
		code = codes.NotFound
	case errors.Is(err, store.ErrMoved):
		code = codes.Aborted
	case errors.Is(err, store.ErrFull):
		code = codes.ResourceExhausted
	case errors.Is(err, store.ErrDamaged), errors.Is(err, layout.ErrCorrupt), errors.Is(err, paillier.ErrCiphertext):
		code = codes.DataLoss
	case errors.Is(err, mpc.ErrMessage):
		code = codes.InvalidArgument
	case errors.Is(err, context.Canceled), errors.Is(err, context.DeadlineExceeded):
		code = status.FromContextError(err).Code()
	}
	return status.Error(code, err.Error())
}
