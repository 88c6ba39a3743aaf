// Package retrieve is the proxy's side of a read. It chooses an index and a
// strategy, runs that with the clouds, and checks what they send. It knows nothing
// of transactions.
package retrieve

import (
	"context"
	"sync"
	"time"

	"github.com/pgslrq/pgslrq/internal/cloud/rpc"
	"github.com/pgslrq/pgslrq/internal/scheme/protocol"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

// Clouds is the two clouds, as reads use them. It is safe for concurrent use.
type Clouds struct {
	DSP, DAP *rpc.Cloud
	// Timeout is the longest silence from a cloud.
	Timeout time.Duration
	// Life ends the downloads that outlast their readers.
	Life context.Context
	// Explain turns a call's error into the owner's own. That for a lost cloud
	// wraps Unavailable.
	Explain     func(context.Context, *rpc.Replica, error) error
	Unavailable error
	// Link is what calls and downloads have shown of the way to the DSP.
	Link *Link

	mu        sync.Mutex
	finishing []<-chan struct{} // downloads whose readers have left, oldest first
}

// A Source returns the next batch of rows, which may be empty, or io.EOF. The
// rows are valid until the next call. They may lie outside the boxes, but each
// comes once. Ending the context that it was made with stops it.
type Source func() ([]table.Row, error)

// Cost is what a read has cost so far. Only its Source's calls change it.
type Cost struct {
	Boxes, Buckets, Hit, Picked, Cells int
	Ranges                             []protocol.Range // the β ranges

	protocol.Times
	Trapdoor, Return time.Duration

	RoundTrips                               int
	BytesBetween, BytesFromDSP, BytesFromDAP int64
}
