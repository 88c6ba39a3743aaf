// Package dap is the Data Assistance Provider: the cloud that holds the Paillier
// secret key. It decrypts only masked values, and computes on shares with the DSP. It
// stores nothing but a cache of oblivious tables' sealed blocks, which it may lose.
//
// It must not be run by whoever runs the DSP. Together they could read the rank
// codes of the range columns.
package dap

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

	"github.com/pgslrq/pgslrq/internal/cloud/pb"
	"github.com/pgslrq/pgslrq/internal/cloud/role"
	"github.com/pgslrq/pgslrq/internal/cloud/rpc"
	"github.com/pgslrq/pgslrq/internal/crypto/block"
	"github.com/pgslrq/pgslrq/internal/crypto/mpc"
	"github.com/pgslrq/pgslrq/internal/crypto/paillier/secret"
	"github.com/pgslrq/pgslrq/internal/scheme/pir"
)

// Config describes a DAP. Only Keys is required.
type Config struct {
	// Keys are secret keys from slrq.GenerateKeys: one, or two during a rotation.
	Keys [][]byte
	// TLS holds the DAP's certificate and, in RootCAs, the parties' CA. Without
	// it the server listens on loopback only, and any local program may use the key.
	TLS     *tls.Config
	Logger  *slog.Logger
	Metrics prometheus.Registerer
	// MirrorDir is the folder for copies of oblivious tables' sealed blocks, in files that
	// have no names. The default is [os.TempDir].
	MirrorDir string
	// MirrorBytes bounds those copies. A larger index can only be scanned. The default is 8 GiB.
	MirrorBytes int64
}

// A Server is a DAP. It keeps nothing that it cannot get again, so
// any number may run with the same keys.
type Server struct {
	rpc    *rpc.Server
	blocks *pir.Cache
}

type service struct {
	pb.UnimplementedDAPServer
	keys   []*secret.Key
	blocks *mirror

	mu      sync.Mutex
	tickets map[block.Block]*collector
	links   map[block.Block]*mpc.Link
}

// New returns a DAP that is ready to serve.
func New(cfg Config) (*Server, error) {
	if len(cfg.Keys) == 0 {
		return nil, errors.New("the DAP has no key")
	}
	svc := &service{tickets: map[block.Block]*collector{}, links: map[block.Block]*mpc.Link{}}
	svc.blocks = &mirror{Cache: pir.NewCache(cfg.MirrorDir, cfg.MirrorBytes), vouched: map[pir.Name]time.Time{}}
	for _, data := range cfg.Keys {
		key, err := secret.Parse(data)
		if err != nil {
			return nil, fmt.Errorf("the DAP's key: %w", err)
		}
		svc.keys = append(svc.keys, key)
	}
	server, err := rpc.NewServer(rpc.ServerConfig{
		Role: role.DAP, Caller: caller, TLS: cfg.TLS, Metrics: cfg.Metrics,
		Logger: cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler)),
	})
	if err != nil {
		return nil, err
	}
	pb.RegisterDAPServer(server, svc)
	return &Server{server, svc.blocks.Cache}, nil
}

func caller(method string) role.Role {
	if method == pb.DAP_Compute_FullMethodName || method == pb.DAP_Fill_FullMethodName {
		return role.DSP
	}
	return role.Proxy
}

// Serve accepts connections until [Server.Shutdown], and then returns nil. It
// also serves gRPC's health check.
func (s *Server) Serve(l net.Listener) error { return s.rpc.Serve(l) }

// Shutdown lets running queries finish until ctx ends, and then cuts them off.
func (s *Server) Shutdown(ctx context.Context) error {
	s.rpc.Shutdown(ctx)
	s.blocks.Clear()
	return nil
}

func (s *service) Keys(context.Context, *pb.Empty) (*pb.KeysReply, error) {
	reply := &pb.KeysReply{}
	for _, key := range s.keys {
		id := key.Public().ID()
		reply.Ids = append(reply.Ids, id[:])
	}
	return reply, nil
}
