package mont

import (
	"runtime"
	"sync"
	"sync/atomic"
	"time"
)

// Parallel calls f(0) to f(n-1) on all cores, and returns when they are done.
func Parallel(n int, f func(i int)) {
	var next atomic.Int64
	work := func() {
		for i := next.Add(1) - 1; i < int64(n); i = next.Add(1) - 1 {
			f(int(i))
		}
	}
	var wg sync.WaitGroup
	for range min(n, runtime.GOMAXPROCS(0)) - 1 {
		wg.Go(work)
	}
	work()
	wg.Wait()
}

// Lanes returns how many values the fastest kernel takes at once.
func Lanes() int {
	if trustedVector() != nil {
		return vectorLanes
	}
	return 1
}

var (
	started   = time.Now()
	spreading atomic.Int64 // calls of Spread under way
	lastEnd   atomic.Int64 // when the last one ended, as a time since started
)

// Spread works through a batch of n values on all cores, in runs that fill the
// kernel's lanes.
func Spread(n int, f func(lo, hi int)) { spreadRuns(n, Lanes(), f) }

func spreadRuns(n, size int, f func(lo, hi int)) {
	spreading.Add(1)
	defer func() {
		lastEnd.Store(int64(time.Since(started)))
		spreading.Add(-1)
	}()
	Parallel((n+size-1)/size, func(i int) { f(i*size, min(i*size+size, n)) })
}

// Idle returns how long the process has had no call of Spread under way.
func Idle() time.Duration {
	if spreading.Load() > 0 {
		return 0
	}
	return time.Since(started) - time.Duration(lastEnd.Load())
}
