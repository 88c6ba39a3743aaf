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

// Start runs both clouds until the test ends, and returns the configuration of a
// client. In the DSP's, the store and the DAP's address may be left out.
func Start(t testing.TB, keys *slrq.Keys, cfg dsp.Config, dapKeys ...[]byte) slrq.Config {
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
