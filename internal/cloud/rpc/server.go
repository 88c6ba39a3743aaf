package rpc

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/health"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"

	"github.com/pgslrq/pgslrq/internal/cloud/role"
	"github.com/pgslrq/pgslrq/internal/host/bug"
)

// ServerConfig describes a cloud's server.
type ServerConfig struct {
	Role role.Role
	// Caller returns the one role that may call a method, given its full name.
	Caller  func(method string) role.Role
	TLS     *tls.Config // nil for plaintext on loopback, where no role is checked
	Logger  *slog.Logger
	Metrics prometheus.Registerer // may be nil
}

// A Server is a gRPC server that checks every call's role and version.
type Server struct {
	grpc.ServiceRegistrar
	cfg    ServerConfig
	server *grpc.Server
	health *health.Server
	calls  *prometheus.HistogramVec
	active prometheus.Gauge
}

// NewServer returns a server with only the health service and the pulse.
func NewServer(cfg ServerConfig) (*Server, error) {
	prefix := "pgslrq_" + string(cfg.Role)
	s := &Server{
		cfg:    cfg,
		health: health.NewServer(),
		calls: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: prefix + "_rpc_seconds", Help: "Time of finished calls, by method and status.",
		}, []string{"method", "code"}),
		active: prometheus.NewGauge(prometheus.GaugeOpts{Name: prefix + "_rpcs_active", Help: "Calls under way."}),
	}
	if cfg.Metrics != nil {
		if err := errors.Join(cfg.Metrics.Register(s.calls), cfg.Metrics.Register(s.active)); err != nil {
			return nil, err
		}
	}
	options := []grpc.ServerOption{
		grpc.MaxRecvMsgSize(MaxMessageSize), grpc.MaxSendMsgSize(MaxMessageSize),
		grpc.StaticStreamWindowSize(streamWindow), grpc.StaticConnWindowSize(connWindow),
		grpc.ReadBufferSize(bufferSize), grpc.WriteBufferSize(bufferSize),
		grpc.ConnectionTimeout(handshakeTimeout),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: pingAfter, Timeout: pingTimeout}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: pingAfter / 2, PermitWithoutStream: true}),
		grpc.WaitForHandlers(true),
		grpc.UnaryInterceptor(func(ctx context.Context, req any, info *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (reply any, err error) {
			err = s.guard(ctx, info.FullMethod, func() (err error) {
				ctx, cancel := withPatience(ctx)
				defer cancel()
				reply, err = handle(ctx, req)
				return err
			})
			return reply, err
		}),
		grpc.StreamInterceptor(func(srv any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handle grpc.StreamHandler) error {
			return s.guard(stream.Context(), info.FullMethod, func() error { return handle(srv, stream) })
		}),
	}
	if cfg.TLS != nil {
		if cfg.TLS.RootCAs == nil {
			return nil, errors.New("the TLS configuration names no CA")
		}
		options = append(options, grpc.Creds(newCredentials(cfg.TLS)))
	}
	s.server = grpc.NewServer(options...)
	s.ServiceRegistrar = s.server
	healthpb.RegisterHealthServer(s.server, s.health)
	s.server.RegisterService(&grpc.ServiceDesc{ServiceName: path.Base(path.Dir(pulseMethod)), Streams: []grpc.StreamDesc{pulseStream}}, nil)
	return s, nil
}

// Serve accepts connections until Shutdown, and then returns nil.
func (s *Server) Serve(l net.Listener) error {
	if s.cfg.TLS == nil && !IsLoopback(l.Addr().String()) {
		l.Close()
		return fmt.Errorf("the %v needs TLS to listen on %v, which is not loopback", s.cfg.Role, l.Addr())
	}
	if err := s.server.Serve(meteredListener{l}); !errors.Is(err, grpc.ErrServerStopped) {
		return err
	}
	return nil
}

// Shutdown lets running calls finish until ctx ends, and then cuts them off.
func (s *Server) Shutdown(ctx context.Context) {
	s.health.Shutdown()
	defer context.AfterFunc(ctx, s.server.Stop)()
	s.server.GracefulStop()
}

func (s *Server) guard(ctx context.Context, method string, handle func() error) (err error) {
	if strings.HasPrefix(method, "/grpc.health.") || method == pulseMethod {
		return handle()
	}
	start := time.Now()
	s.active.Inc()
	defer func() {
		if p := recover(); p != nil {
			s.cfg.Logger.Error("call panicked", "method", method, bug.Attr(p))
			err = status.Error(codes.Internal, "internal error")
		}
		s.active.Dec()
		code := status.Code(err)
		s.calls.WithLabelValues(path.Base(method), code.String()).Observe(time.Since(start).Seconds())
		if err != nil && ctx.Err() == nil && code != codes.Aborted && code != codes.Canceled {
			s.cfg.Logger.Warn("call failed", "method", path.Base(method), "code", code.String(), "error", status.Convert(err).Message())
		}
	}()
	if err := s.authorize(ctx, method); err != nil {
		return err
	}
	return handle()
}

func (s *Server) authorize(ctx context.Context, method string) error {
	if want := s.cfg.Caller(method); s.cfg.TLS != nil && !hasRole(ctx, want) {
		return status.Errorf(codes.PermissionDenied, "only a %v may call %s on the %v, and this certificate has another role", want, path.Base(method), s.cfg.Role)
	}
	if theirs := metadata.ValueFromIncomingContext(ctx, versionHeader); !slices.Contains(theirs, Version) {
		return status.Errorf(codes.Unimplemented, "version mismatch: the %v speaks protocol version %s and its caller %.20q; run the same release of pgslrq on both",
			s.cfg.Role, Version, strings.Join(theirs, ","))
	}
	return nil
}

func hasRole(ctx context.Context, r role.Role) bool {
	p, ok := peer.FromContext(ctx)
	if !ok {
		return false
	}
	info, ok := p.AuthInfo.(credentials.TLSInfo)
	return ok && len(info.State.VerifiedChains) > 0 && slices.Equal(info.State.VerifiedChains[0][0].DNSNames, []string{r.DNSName()})
}
