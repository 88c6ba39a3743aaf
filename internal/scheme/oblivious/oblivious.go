// Package oblivious is the data owner's side of tables whose reads and writes show
// neither cloud where they fall.
//
// Each index is the rows, in the order of a learned tree, cut into sealed blocks. The
// tree itself is sealed, and only the proxy walks it. A read retrieves its blocks
// privately (package pir), or past the largest size class downloads them all. A write
// touches no block: it adds a padded record to a log, which every read takes whole and
// lays over the tree. A full log starts a rebuild.
//
// All that a cloud is asked follows from padded sizes, the index and the size class. No
// row is given out, and no check is judged, before every block that came has been
// verified, so that failure does not depend on what was sought.
package oblivious

import (
	"context"
	"fmt"

	"github.com/pgslrq/pgslrq/internal/host/spill"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/scheme/pir"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

// Clouds runs private retrievals.
type Clouds interface {
	// Retrieve returns the XOR of the two clouds' answers, a block for each slot. It
	// fails with pir.ErrNoRoom if one of them cannot hold the blocks.
	Retrieve(ctx context.Context, object layout.ID, name pir.Name, q *pir.Query) ([]byte, error)
}

// A Host is what work on oblivious tables needs. It keeps nothing of them.
type Host struct {
	DSP    table.Source
	Clouds Clouds
	Pool   *spill.Pool
}

func corrupt(what string) error { return fmt.Errorf("%w: %s", layout.ErrCorrupt, what) }
