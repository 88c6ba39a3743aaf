// Package testcloud runs a DSP and a DAP on loopback for a test.
package testcloud

import (
	"context"
	"net"
	"path/filepath"
	"sync"
	"testing"

	"github.com/pgslrq/pgslrq/dap"
	"github.com/pgslrq/pgslrq/dsp"
	"github.com/pgslrq/pgslrq/slrq"
)

type keyPair struct {
	keys   *slrq.Keys
	dapKey []byte
}

// sharedKeys are made once for a test binary, at the default size.
var sharedKeys = sync.OnceValues(func() (keyPair, error) {
	keys, dapKey, err := slrq.GenerateKeys(0)
	return keyPair{keys, dapKey}, err
})

// Start runs both clouds, with an empty store, until the test ends. It returns
// the configuration of a client.
func Start(t testing.TB) slrq.Config {
	t.Helper()
	pair, err := sharedKeys()
	if err != nil {
		t.Fatal(err)
	}
	return StartWith(t, pair.keys, dsp.Config{}, pair.dapKey)
}

// StartWith is Start with the given keys, and a DSP's configuration in which the
// store and the DAP's address may be left out.
func StartWith(t testing.TB, keys *slrq.Keys, cfg dsp.Config, dapKeys ...[]byte) slrq.Config {
	t.Helper()
	dapAddr, _ := StartDAP(t, "127.0.0.1:0", dapKeys...)
	if cfg.DAP == nil {
		cfg.DAP = []string{dapAddr}
	}
	dspAddr, _ := StartDSP(t, "127.0.0.1:0", cfg)
	return slrq.Config{Keys: keys, DSP: []string{dspAddr}, DAP: []string{dapAddr}}
}

// StartDAP runs a DAP until the test ends or stop is called, and returns its address.
func StartDAP(t testing.TB, listen string, keys ...[]byte) (addr string, stop func()) {
	t.Helper()
	s, err := dap.New(dap.Config{Keys: keys})
	if err != nil {
		t.Fatal(err)
	}
	return serve(t, listen, s)
}

// StartDSP is StartDAP for a DSP.
func StartDSP(t testing.TB, listen string, cfg dsp.Config) (addr string, stop func()) {
	t.Helper()
	if cfg.Store == "" {
		cfg.Store = filepath.Join(t.TempDir(), "store")
	}
	s, err := dsp.New(t.Context(), cfg)
	if err != nil {
		t.Fatal(err)
	}
	return serve(t, listen, s)
}

type server interface {
	Serve(net.Listener) error
	Shutdown(context.Context) error
}

func serve(t testing.TB, listen string, s server) (addr string, stop func()) {
	t.Helper()
	l, err := net.Listen("tcp", listen)
	if err != nil {
		t.Fatal(err)
	}
	served := make(chan error, 1)
	go func() { served <- s.Serve(l) }()
	stop = sync.OnceFunc(func() {
		now, cancel := context.WithCancel(context.Background())
		cancel()
		for _, err := range []error{s.Shutdown(now), <-served} {
			if err != nil {
				t.Error(err)
			}
		}
	})
	t.Cleanup(stop)
	return l.Addr().String(), stop
}
