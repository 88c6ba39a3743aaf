package slrq

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"time"

	"github.com/pgslrq/pgslrq/internal/cloud/role"
	"github.com/pgslrq/pgslrq/internal/cloud/rpc"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/retrieve"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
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
	// MaxTxBytes bounds the uncommitted rows of a transaction, which are held in
	// memory. The default is 1 GiB.
	MaxTxBytes int64
	// Logger gets the failures of background work. It may be nil.
	Logger *slog.Logger
	// Dialer, if set, opens the connections to both clouds.
	Dialer func(ctx context.Context, addr string) (net.Conn, error)
}

// A Client is the paper's data owner and its authorised user. It is safe for
// concurrent use, and any number of clients may share a DSP.
type Client struct {
	ring       table.Keyring
	dsp        *dspStore
	dap        *rpc.Cloud
	maxTxBytes int64
	log        *slog.Logger
	searches   chan struct{}
	clouds     *retrieve.Clouds

	life    context.Context // ends the workers
	stop    context.CancelFunc
	workers sync.WaitGroup

	mu         sync.Mutex
	newest     *table.Catalog
	versions   map[layout.ID]*table.Version // by table: the last one read or written
	snapshots  map[*snapshot]int            // how many users each has
	retention  time.Duration
	locks      map[layout.ID]*tableLock
	rebuilding map[layout.ID]bool
}

// NewClient returns a client. It connects at first use, and so does not fail if a
// cloud is down; see [Client.Status].
func NewClient(cfg Config) (*Client, error) {
	if cfg.Keys == nil || len(cfg.Keys.ring) == 0 {
		return nil, fmt.Errorf("%w: the configuration has no keys", ErrWrongKey)
	}
	if cfg.Timeout < 0 || cfg.MaxSearches < 0 || cfg.MaxTxBytes < 0 {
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
		dsp:        &dspStore{dsp, cmp.Or(cfg.Timeout, 30*time.Second)},
		dap:        dap,
		maxTxBytes: cmp.Or(cfg.MaxTxBytes, 1<<30),
		log:        cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler)),
		searches:   make(chan struct{}, cmp.Or(cfg.MaxSearches, 8)),
		newest:     &table.Catalog{Key: cfg.Keys.ring[0]},
		versions:   map[layout.ID]*table.Version{},
		snapshots:  map[*snapshot]int{},
		locks:      map[layout.ID]*tableLock{},
		rebuilding: map[layout.ID]bool{},
	}
	c.life, c.stop = context.WithCancel(context.Background())
	c.clouds = &retrieve.Clouds{DSP: dsp, DAP: dap, Timeout: c.dsp.timeout, Life: c.life, Explain: fromCloud, Unavailable: ErrUnavailable}
	c.workers.Go(func() { c.ring[0].Public.Precompute(c.life) })
	return c, nil
}

// Close stops background work and closes the connections. A rebuild that is under
// way is dropped, and starts again after a later write.
func (c *Client) Close() error {
	c.mu.Lock()
	c.stop()
	c.mu.Unlock()
	c.workers.Wait()
	c.dsp.cloud.Close()
	c.dap.Close()
	return nil
}

// background starts a worker, unless the client is closed. The caller holds c.mu.
func (c *Client) background(work func()) {
	if c.life.Err() == nil {
		c.workers.Go(work)
	}
}
