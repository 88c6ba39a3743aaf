package link

import (
	"syscall"
	"time"
)

// sleepUntil sleeps in the kernel. On Linux an idle Go runtime rounds its
// timers up to a millisecond, which would double the shortest delay.
func sleepUntil(t time.Time) {
	for d := time.Until(t); d > 0; d = time.Until(t) {
		wait := syscall.NsecToTimespec(int64(d))
		_ = syscall.Nanosleep(&wait, nil) // the loop resumes after a signal
	}
}
