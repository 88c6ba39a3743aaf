package rpc

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/credentials/insecure"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/status"

	"github.com/pgslrq/pgslrq/internal/cloud/role"
)

// redialWait is how long a call waits for a replica that was down to be back.
const redialWait = 500 * time.Millisecond

// A Dialer opens a connection to an address.
type Dialer = func(ctx context.Context, addr string) (net.Conn, error)

// A Replica is one server of a cloud.
type Replica struct {
	*grpc.ClientConn
	Role role.Role
	Addr string

	shunnedUntil atomic.Int64
	moved        moment
}

func (r *Replica) String() string { return fmt.Sprintf("the %v at %s", r.Role, r.Addr) }

// A Cloud is the replicas of one role.
type Cloud struct {
	Replicas []*Replica
	turn     atomic.Uint32
}

// Dial prepares connections, which open at first use. With no TLS the addresses
// must be loopback. The dialer may be nil.
func Dial(to role.Role, addrs []string, own *tls.Config, dialer Dialer) (*Cloud, error) {
	if len(addrs) == 0 {
		return nil, fmt.Errorf("no address is given for the %v", to)
	}
	creds := insecure.NewCredentials()
	if own != nil {
		if own.RootCAs == nil {
			return nil, errors.New("the TLS configuration names no CA")
		}
		creds = newCredentials(own)
	}
	options := []grpc.DialOption{
		grpc.WithTransportCredentials(creds), grpc.WithAuthority(to.DNSName()), grpc.WithPerRPCCredentials(versionStamp{}),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(MaxMessageSize), grpc.MaxCallSendMsgSize(MaxMessageSize)),
		grpc.WithStaticStreamWindowSize(streamWindow), grpc.WithStaticConnWindowSize(connWindow),
		grpc.WithReadBufferSize(bufferSize), grpc.WithWriteBufferSize(bufferSize),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: pingAfter, Timeout: pingTimeout, PermitWithoutStream: true}),
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff:           backoff.Config{BaseDelay: 100 * time.Millisecond, Multiplier: 2, Jitter: 0.2, MaxDelay: 2 * time.Second},
			MinConnectTimeout: handshakeTimeout,
		}),
		grpc.WithIdleTimeout(0), grpc.WithNoProxy(),
	}
	c := &Cloud{}
	for _, addr := range addrs {
		r := &Replica{Role: to, Addr: addr}
		conn, err := grpc.NewClient("passthrough:///"+addr,
			append(slices.Clip(options), grpc.WithContextDialer(r.metered(dialer)), grpc.WithUnaryInterceptor(r.pulseIfLarge))...)
		if err == nil {
			r.ClientConn = conn
			c.Replicas = append(c.Replicas, r)
			if own == nil && !IsLoopback(addr) {
				err = errors.New("it is not loopback, and so needs TLS")
			}
		}
		if err != nil {
			c.Close()
			return nil, fmt.Errorf("the %v's address %q: %w", to, addr, err)
		}
	}
	return c, nil
}

// Close closes the connections.
func (c *Cloud) Close() {
	for _, r := range c.Replicas {
		r.Close()
	}
}

// InTurn returns the replicas, starting with another each time, but with those
// that are connected first.
func (c *Cloud) InTurn() []*Replica {
	first := int(c.turn.Add(1) % uint32(len(c.Replicas)))
	var up, down []*Replica
	for _, r := range slices.Concat(c.Replicas[first:], c.Replicas[:first]) {
		if r.GetState() == connectivity.Ready && time.Now().UnixNano() > r.shunnedUntil.Load() {
			up = append(up, r)
		} else {
			r.Connect()
			down = append(down, r)
		}
	}
	return append(up, down...)
}

// Try calls f on one replica after another, until one is not lost. It returns the
// last that it tried.
func (c *Cloud) Try(ctx context.Context, f func(*Replica) error) (r *Replica, err error) {
	for _, r = range c.InTurn() {
		r.Wake(ctx)
		if err = f(r); !Lost(err) || ctx.Err() != nil {
			break
		}
		r.Shun()
	}
	return r, err
}

// Wake gives a replica that was down a moment to reconnect, so that the first
// call after it is back succeeds.
func (r *Replica) Wake(ctx context.Context) {
	if r.GetState() == connectivity.TransientFailure {
		ctx, cancel := context.WithTimeout(ctx, redialWait)
		defer cancel()
		r.ResetConnectBackoff()
		r.WaitForStateChange(ctx, connectivity.TransientFailure)
	}
}

// Shun puts a replica that has failed a call last in turn, until its connection
// would have been given up if it is frozen or cut off.
func (r *Replica) Shun() { r.shunnedUntil.Store(time.Now().Add(pingAfter + pingTimeout).UnixNano()) }

// Answers reports whether the replica answers a health check within a second.
func (r *Replica) Answers(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	_, err := healthpb.NewHealthClient(r).Check(ctx, &healthpb.HealthCheckRequest{})
	return !Lost(err)
}

// Lost reports whether a call failed because its peer is down, slow or cut off.
func Lost(err error) bool {
	code := status.Code(err)
	return code == codes.Unavailable || code == codes.DeadlineExceeded
}

// TooLarge reports whether gRPC refused a message for its size, which it does
// with the code of a full store.
func TooLarge(err error) bool {
	st := status.Convert(err)
	return st.Code() == codes.ResourceExhausted && (strings.Contains(st.Message(), "larger than max") || strings.Contains(st.Message(), "message too large"))
}

// versionStamp puts the protocol's version on every call.
type versionStamp struct{}

func (versionStamp) GetRequestMetadata(context.Context, ...string) (map[string]string, error) {
	return map[string]string{versionHeader: Version}, nil
}

func (versionStamp) RequireTransportSecurity() bool { return false }
