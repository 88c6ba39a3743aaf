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

// Spread works through a batch of n values on all cores, in runs that suit the
// kernel. Each run has the given number of independent parts.
func Spread(n, parts int, f func(lo, hi, part int)) {
	spreading.Add(1)
	defer func() {
		lastEnd.Store(int64(time.Since(started)))
		spreading.Add(-1)
	}()
	cores := runtime.GOMAXPROCS(0)
	size := min((n*parts+cores-1)/cores, Lanes())
	if size < minVectorBatch {
		size = 1
	}
	Parallel((n+size-1)/size*parts, func(i int) {
		lo := i / parts * size
		f(lo, min(lo+size, n), i%parts)
	})
}

// Idle returns how long the process has had no call of Spread under way.
func Idle() time.Duration {
	if spreading.Load() > 0 {
		return 0
	}
	return time.Since(started) - time.Duration(lastEnd.Load())
}
