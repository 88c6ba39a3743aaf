package table

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/pgslrq/pgslrq/internal/host/spill"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
)

// A Writer makes the versions of one commit. A small write stays in memory and
// goes with the commit; a large one is staged at the DSP as it is made. Nothing
// shows until the commit, and what is left out of it is reclaimed.
type Writer struct {
	// Report is told of the rows that Build and Update have placed.
	Report func(rows int64)
	*output
}

// An output is the parts that the writers of one commit have made.
type output struct {
	store Store
	pool  *spill.Pool

	staging sync.Mutex // held while parts are neither pending nor staged
	mu      sync.Mutex
	pending []layout.Part
	size    int
	staged  map[layout.ID]bool // of each object made: whether the DSP has it
}

// NewWriter returns a writer to store, whose work takes its memory from pool.
func NewWriter(store Store, pool *spill.Pool) *Writer {
	return &Writer{Report: func(int64) {}, output: &output{store: store, pool: pool, staged: map[layout.ID]bool{}}}
}

// Sibling returns a writer for the same commit, with a Report of its own.
func (w *Writer) Sibling() *Writer { return &Writer{Report: w.Report, output: w.output} }

// Put takes all the parts of some objects.
func (w *Writer) Put(ctx context.Context, parts ...layout.Part) error {
	w.mu.Lock()
	w.pending = append(w.pending, parts...)
	for _, p := range parts {
		w.size, w.staged[p.ID] = w.size+len(p.Data), false
	}
	full := w.size >= transferBytes
	w.mu.Unlock()
	if !full {
		return nil
	}
	return w.flush(ctx, transferBytes)
}

// Flush stages all that is pending. It must follow an object that was Put in pieces.
func (w *Writer) Flush(ctx context.Context) error { return w.flush(ctx, 0) }

// flush stages all that is pending, if that is at least so many bytes.
func (w *Writer) flush(ctx context.Context, least int) error {
	w.staging.Lock()
	defer w.staging.Unlock()
	w.mu.Lock()
	var parts []layout.Part
	if w.size >= least {
		parts, w.pending, w.size = w.pending, nil, 0
	}
	w.mu.Unlock()
	for rest := parts; len(rest) > 0; {
		n := 0
		for size := 0; n < len(rest) && size < 2*transferBytes; n++ {
			size += len(rest[n].Data)
		}
		if err := w.store.Stage(ctx, rest[:n]); err != nil {
			return err
		}
		rest = rest[n:]
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, p := range parts {
		w.staged[p.ID] = true
	}
	return nil
}

// Get implements Source. It also finds the parts of earlier drafts.
func (w *Writer) Get(ctx context.Context, refs []layout.Ref) ([][]byte, error) {
	w.mu.Lock()
	held := slices.ContainsFunc(refs, func(r layout.Ref) bool {
		staged, made := w.staged[r.ID]
		return made && !staged
	})
	w.mu.Unlock()
	if held {
		if err := w.flush(ctx, 0); err != nil {
			return nil, err
		}
	}
	return w.store.Get(ctx, refs)
}

// Finish gives each draft among a table's trees a manifest, and the table a head, and
// so makes it a new version. Statistics that are under an older key are sealed again.
func (w *Writer) Finish(ctx context.Context, t Table) (*Table, error) {
	var parts []layout.Part
	t.Version, t.Trees = layout.NewID(), slices.Clone(t.Trees)
	if t.Blocks == nil {
		t.Key = t.Trees[0].owner
	}
	if t.Statistics != nil && t.Statistics.key != t.Key {
		data, err := t.ReadStatistics(ctx, w)
		if err != nil {
			return nil, err
		}
		if t.Statistics, err = w.PutStatistics(ctx, &t, data, t.Statistics.size); err != nil {
			return nil, err
		}
	}
	for i, v := range t.Trees {
		if v.ID == (layout.ID{}) {
			var more []layout.Part
			t.Trees[i], more = v.finish()
			parts = append(parts, more...)
		}
	}
	head := t.marshal()
	t.size = len(head)
	return &t, w.Put(ctx, append(parts, layout.Part{Ref: layout.Ref{ID: t.Version}, Data: head})...)
}

// A Delta is what a commit does to the store's objects.
type Delta struct {
	Put           []layout.Part
	Adopt, Retire []layout.ID
}

// Delta returns the delta that adds objects of this writer's, and retires others.
// Any other object that a version gains was some earlier version's, and has been retired.
func (w *Writer) Delta(added, retired []layout.ID) (*Delta, error) {
	d, unstaged := &Delta{Retire: retired}, map[layout.ID]bool{}
	for _, id := range added {
		switch staged, made := w.staged[id]; {
		case !made:
			return nil, errors.New("a commit would name an object that it did not write")
		case staged:
			d.Adopt = append(d.Adopt, id)
		default:
			unstaged[id] = true
		}
	}
	for _, p := range w.pending {
		if unstaged[p.ID] {
			d.Put = append(d.Put, p)
		}
	}
	return d, nil
}
