// Package spill holds collections that may outgrow memory. What does not fit goes to
// files that have no name, sealed under keys that live only in memory: the disk sees
// no plaintext, and the end of the process, however it comes, leaves nothing behind.
package spill

import (
	"errors"
	"sync"
	"sync/atomic"
	"weak"
)

// ErrDisk is wrapped by every failure to write or read a spill, such as a full disk.
var ErrDisk = errors.New("a temporary file failed")

// minAllowance is what a job may use even when the pool has nothing left.
const minAllowance = 64 << 10

// A Pool is a bound on memory, and a folder for what does not fit. Half of it is
// for collections, and half is lent to jobs that work through them.
type Pool struct {
	dir        string
	bytes      int64
	held, lent atomic.Int64
}

// NewPool returns a pool of so many bytes. An empty dir means the system's.
func NewPool(dir string, bytes int64) *Pool { return &Pool{dir: dir, bytes: bytes} }

// take adds n to one of the pool's counters, if that stays within its half.
func (p *Pool) take(counter *atomic.Int64, n int64) bool {
	if counter.Add(n) > p.bytes/2 {
		counter.Add(-n)
		return false
	}
	return true
}

// Borrow returns how many bytes a job may work on at once. That is an eighth of the
// pool, or less while other jobs run. Call giveBack when it ends.
func (p *Pool) Borrow() (allowance int64, giveBack func()) {
	for n := p.bytes / 8; n > minAllowance; n /= 2 {
		// A job also holds what it has just read, and what it is about to write.
		if p.take(&p.lent, 2*n) {
			return n, func() { p.lent.Add(-2 * n) }
		}
	}
	return minAllowance, func() {}
}

// An Arena is the memory and the files of collections that end together. It is safe
// for concurrent use.
type Arena struct {
	pool *Pool

	mu       sync.Mutex
	users    int
	reserved int64 // of the pool, in all
	forSets  int64
	chunks   *file
	// A file that nothing needs any more is closed by the garbage collector.
	files []weak.Pointer[file]
}

// NewArena returns an arena with one user.
func (p *Pool) NewArena() *Arena { return &Arena{pool: p, users: 1} }

// Retain adds a user, who must call Release.
func (a *Arena) Retain() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.users++
}

// Release removes a user. With the last go the arena's files.
func (a *Arena) Release() {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.users--; a.users > 0 {
		return
	}
	for _, w := range a.files {
		if f := w.Value(); f != nil {
			f.os.Close()
		}
	}
	a.pool.held.Add(-a.reserved)
	a.reserved, a.forSets, a.chunks, a.files = 0, 0, nil, nil
}

// keep reserves memory for a chunk, or else returns the file to write it to.
func (a *Arena) keep(bytes int64) (_ *file, err error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.pool.take(&a.pool.held, bytes) {
		a.reserved += bytes
		return nil, nil
	}
	if a.chunks == nil {
		a.chunks, err = a.create()
	}
	return a.chunks, err
}

// keepRun is keep for a Set's run. Runs replace each other, and each is over twice
// the next, so only the largest so far is reserved for. One that spills gets a file
// of its own.
func (a *Arena) keepRun(bytes int64) (*file, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	switch more := 2*bytes - a.forSets; {
	case more <= 0 || bytes <= minAllowance:
		return nil, nil
	case bytes <= a.pool.bytes/32 && a.pool.take(&a.pool.held, more):
		a.reserved, a.forSets = a.reserved+more, 2*bytes
		return nil, nil
	}
	return a.create()
}

func (a *Arena) create() (*file, error) {
	f, err := createFile(a.pool.dir)
	if err == nil {
		a.files = append(a.files, weak.Make(f))
	}
	return f, err
}
