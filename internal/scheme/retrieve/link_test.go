package retrieve

import (
	"testing"
	"time"
)

func TestTheRoundTripFollowsTheLinkButNotAnOutlier(t *testing.T) {
	var l Link
	l.ObserveCall(300 * time.Millisecond) // with a handshake
	l.ObserveCall(time.Millisecond)
	l.ObserveCall(time.Second)
	if got := l.RoundTrip(); got < time.Millisecond || got > 1200*time.Microsecond {
		t.Errorf("around calls of 1 ms, the round trip is %v", got)
	}
	for range 100 {
		l.ObserveCall(20 * time.Millisecond)
	}
	if got := l.RoundTrip(); got < 19*time.Millisecond || got > 20*time.Millisecond {
		t.Errorf("after calls of 20 ms, the round trip is %v", got)
	}
}

func TestTheRateIgnoresSmallDownloadsAndSlowReaders(t *testing.T) {
	var l Link
	l.ObserveCall(100 * time.Millisecond)
	l.observeDownload(20e6, 1100*time.Millisecond, 0)
	l.observeDownload(1000, time.Minute, 0)
	l.observeDownload(20e6, time.Minute, 59*time.Second)
	if got := l.Time(40e6); got != 2100*time.Millisecond {
		t.Errorf("40 MB would take %v at %v bytes a second", got, l.BytesPerSecond())
	}
}
