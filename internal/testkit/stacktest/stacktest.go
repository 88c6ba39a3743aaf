// Package stacktest runs the whole product for a test or a benchmark.
package stacktest

import (
	"context"
	"net"
	"testing"

	"github.com/pgslrq/pgslrq/internal/cloud/bundle"
	"github.com/pgslrq/pgslrq/internal/host/stack"
	"github.com/pgslrq/pgslrq/slrq"
)

// Config returns a stack's configuration for a folder: keys of the default size,
// a free loopback port, and an engine that does not sync its disk.
func Config(dir string) stack.Config {
	return stack.Config{
		Dir:    dir,
		Listen: func() (net.Listener, error) { return net.Listen("tcp", "127.0.0.1:0") },
		NewKeys: func() (*slrq.Keys, bundle.Secret, error) {
			keys, secret, err := slrq.GenerateKeys(0)
			if err != nil {
				return nil, bundle.Secret{}, err
			}
			return keys, bundle.Secret{ID: keys.ID(), Key: secret}, nil
		},
		NoSync: true,
	}
}

// Start runs a stack in a new folder, until the test ends.
func Start(t testing.TB) *stack.Stack {
	t.Helper()
	return StartWith(t, Config(t.TempDir()))
}

// StartWith runs a stack until the test ends.
func StartWith(t testing.TB, cfg stack.Config) *stack.Stack {
	t.Helper()
	s, err := stack.Start(t.Context(), cfg)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { Stop(t, s) })
	return s
}

// Stop shuts a stack down without waiting for its clients.
func Stop(t testing.TB, s *stack.Stack) {
	t.Helper()
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	if err := s.Shutdown(ctx); err != nil {
		t.Error(err)
	}
}
