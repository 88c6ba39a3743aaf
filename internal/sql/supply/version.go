package supply

import (
	"sync"

	"github.com/pgslrq/pgslrq/internal/sql/audit"
	"github.com/pgslrq/pgslrq/slrq"
)

// A Version is all encrypted tables as one statement sees them, in its searches and in
// its feeds alike. It is fixed when it is first used. It is safe for concurrent use.
type Version struct {
	open func() (*slrq.Tx, error)

	mu       sync.Mutex
	view     *slrq.Tx
	released bool
	offers   map[string]*offer // by table ID
	searches map[*Search]bool  // those that the offers have under way
	small    map[string][]byte // what the guards of small tables have been sent, by ID
	unseen   []*audit.Trace    // of the guards' scans
}

// NewVersion returns one that calls open for a view, when it first needs one.
func NewVersion(open func() (*slrq.Tx, error)) *Version { return &Version{open: open} }

// View returns the tables.
func (v *Version) View() (_ *slrq.Tx, err error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	switch {
	case v.released:
		return nil, errStopped
	case v.view == nil:
		v.view, err = v.open()
	}
	return v.view, err
}

// Fixed reports whether it has been used.
func (v *Version) Fixed() bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.view != nil
}

// Unseen lists the reads of whole tables that guards have made and finished.
func (v *Version) Unseen() (reads []audit.Read) {
	v.mu.Lock()
	defer v.mu.Unlock()
	for _, trace := range v.unseen {
		reads = append(reads, trace.Reads()...)
	}
	return reads
}

// Withdraw stops the narrowed reads. A guard's scan goes on, as a function's cursor may need it.
func (v *Version) Withdraw() {
	v.mu.Lock()
	searches := v.searches
	v.offers, v.searches = nil, nil
	v.mu.Unlock()
	for x := range searches {
		x.Close()
	}
}

// Release ends it.
func (v *Version) Release() {
	v.Withdraw()
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.released, v.small = true, nil; v.view != nil {
		v.view.Rollback()
	}
}

// An offer is a narrowed read that the statement will pull through a table's feed.
type offer struct {
	Read
	needs []bool
	first *Search // under way already, for the first scan
}

func (v *Version) offer(id string, o *offer) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.offers == nil {
		v.offers, v.searches = map[string]*offer{}, map[*Search]bool{}
	}
	v.offers[id], v.searches[o.first] = o, true
}

// take returns a table's offer, and its first search unless that has been taken.
func (v *Version) take(id string) (o *offer, first *Search) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if o = v.offers[id]; o != nil {
		first, o.first = o.first, nil
	}
	return o, first
}

// track has Withdraw close a search, until the result is called.
func (v *Version) track(x *Search) (done func()) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.searches != nil {
		v.searches[x] = true
	}
	return func() {
		x.Close()
		v.mu.Lock()
		defer v.mu.Unlock()
		delete(v.searches, x)
	}
}
