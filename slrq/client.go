package slrq

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"net"
	"time"

	"github.com/pgslrq/pgslrq/internal/cloud/role"
	"github.com/pgslrq/pgslrq/internal/cloud/rpc"
	"github.com/pgslrq/pgslrq/internal/host/spill"
	"github.com/pgslrq/pgslrq/internal/scheme/history"
	"github.com/pgslrq/pgslrq/internal/scheme/owner"
	"github.com/pgslrq/pgslrq/internal/scheme/retrieve"
	"github.com/pgslrq/pgslrq/internal/scheme/seal"
)

// Config describes a Client. Keys, DSP and DAP are required.
type Config struct {
	Keys *Keys
	// DSP and DAP have the host:port of each replica of the two clouds.
	DSP, DAP []string
	// TLS holds a certificate of the proxy's role and, in RootCAs, the parties'
	// CA. Without it, all addresses must be loopback.
	TLS *tls.Config
	// Timeout is the longest silence from a cloud. The default is 30 s.
	Timeout time.Duration
	// MaxSearches is how many queries run at once; the rest wait in [Tx.Query].
	// Open [Rows] keep their place until they are closed. The default is 8.
	MaxSearches int
	// MaxTxBytes, if set, bounds the uncommitted rows of a transaction.
	MaxTxBytes int64
	// Logger gets the failures of background work. It may be nil.
	Logger *slog.Logger
	// Dialer, if set, opens the connections to both clouds.
	Dialer func(ctx context.Context, addr string) (net.Conn, error)

	// MemoryBytes is about the most memory that all uncommitted rows, builds and
	// commits take together, however large they are. The default is 256 MiB.
	MemoryBytes int64
	// SpillDir is the folder for what does not fit. Its files have no names, and are
	// sealed under keys that are kept only in memory. The default is [os.TempDir].
	SpillDir string
	// RootFile, if set, is a file that remembers the newest commit seen, so that
	// [ErrHistory] is noticed across restarts. Clients of one store may share it. To
	// accept a store that was restored on purpose, close them and remove it.
	RootFile string
}

// A Client is the paper's data owner and its authorised user. It is safe for
// concurrent use, and any number of clients may share a DSP.
type Client struct {
	ring       seal.Keyring
	dsp        *dspStore
	dap        *rpc.Cloud
	owner      *owner.Owner
	maxTxBytes int64
	searches   chan struct{}
	clouds     *retrieve.Clouds
}

// NewClient returns a client. It connects at first use, and so does not fail if a
// cloud is down; see [Client.Status].
func NewClient(cfg Config) (*Client, error) {
	if cfg.Keys == nil || len(cfg.Keys.ring) == 0 {
		return nil, fmt.Errorf("%w: the configuration has no keys", ErrWrongKey)
	}
	if cfg.Timeout < 0 || cfg.MaxSearches < 0 || cfg.MaxTxBytes < 0 || cfg.MemoryBytes < 0 {
		return nil, fmt.Errorf("%w: a limit is negative", ErrInvalid)
	}
	dsp, err := rpc.Dial(role.DSP, cfg.DSP, cfg.TLS, cfg.Dialer)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrInvalid, err)
	}
	dap, err := rpc.Dial(role.DAP, cfg.DAP, cfg.TLS, cfg.Dialer)
	if err != nil {
		dsp.Close()
		return nil, fmt.Errorf("%w: %w", ErrInvalid, err)
	}
	c := &Client{
		ring:       cfg.Keys.ring,
		dsp:        &dspStore{dsp, cmp.Or(cfg.Timeout, 30*time.Second), &retrieve.Link{}},
		dap:        dap,
		maxTxBytes: cfg.MaxTxBytes,
		searches:   make(chan struct{}, cmp.Or(cfg.MaxSearches, 8)),
	}
	c.owner, err = owner.New(owner.Config{
		Ring: c.ring, DSP: c.dsp, RootFile: history.File(cfg.RootFile),
		Pool: spill.NewPool(cfg.SpillDir, cmp.Or(cfg.MemoryBytes, 256<<20)),
		Log:  cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler)),
	})
	if err != nil {
		dsp.Close()
		dap.Close()
		return nil, err
	}
	c.clouds = &retrieve.Clouds{DSP: dsp, DAP: dap, Timeout: c.dsp.timeout, Life: c.owner.Life(), Explain: fromCloud, Unavailable: ErrUnavailable, Link: c.dsp.link}
	c.owner.Oblivious.Clouds = c.clouds
	return c, nil
}

// Close stops background work and closes the connections. A rebuild that is under
// way is dropped, and starts again after a later write.
func (c *Client) Close() error {
	defer c.dsp.cloud.Close()
	defer c.dap.Close()
	return c.owner.Close()
}
