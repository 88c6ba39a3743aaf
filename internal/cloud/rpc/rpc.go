// Package rpc is the gRPC between the parties: mutual TLS 1.3 with roles, the
// protocol's version, limits, and failing over between replicas.
//
// A status's code says what went wrong:
//
//	NotFound            an object is gone, or a ticket unknown
//	Aborted             Commit: the root has moved. Otherwise: the other cloud was lost
//	DataLoss            stored data is damaged
//	ResourceExhausted   the store is full, unless [TooLarge]
//	FailedPrecondition  the DAP lacks the key
//	OutOfRange          the DAP lacks the link that a DSP names
//	Unimplemented       the peers speak different versions
package rpc

import (
	"crypto/tls"
	"net"
	"net/netip"
	"time"
)

const (
	// Version is the version of the protocol between the parties.
	Version       = "1"
	versionHeader = "pgslrq-protocol"

	// MaxMessageSize bounds a message, in bytes.
	MaxMessageSize = 64 << 20
	// The largest ordinary message fits in one window, so that it takes one trip.
	streamWindow = 16 << 20
	connWindow   = 64 << 20
	bufferSize   = 256 << 10

	// A peer that is frozen or cut off is given up after the sum of these. A stall
	// may begin just as a ping leaves, so only one under pingTimeout is sure to pass.
	pingAfter   = 10 * time.Second
	pingTimeout = 30 * time.Second

	handshakeTimeout = 10 * time.Second
)

// mutual returns a party's configuration, which holds its certificate and the
// CA, made strict for both directions.
func mutual(own *tls.Config) *tls.Config {
	c := own.Clone()
	c.MinVersion, c.InsecureSkipVerify = tls.VersionTLS13, false
	c.ClientAuth, c.ClientCAs = tls.RequireAndVerifyClientCert, own.RootCAs
	return c
}

// IsLoopback reports whether a host:port is on this machine's loopback.
func IsLoopback(addr string) bool {
	host, _, err := net.SplitHostPort(addr)
	ip, _ := netip.ParseAddr(host)
	return err == nil && (host == "localhost" || ip.IsLoopback())
}
