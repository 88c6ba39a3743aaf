package retrieve

import (
	"sync"
	"time"
)

const (
	// assumedRoundTrip stands until a call has been timed.
	assumedRoundTrip = time.Millisecond
	// Until a download has been timed, the link is taken to carry assumedWindow in each
	// round trip, but no more than assumedRate in a second.
	assumedWindow = 1 << 20
	assumedRate   = 500e6
	// minTimedBytes is the smallest download that says more of the rate than of the round trip.
	minTimedBytes = 1 << 20
)

// A Link is a smoothed measure of the way to the DSP, taken from the calls that are made
// anyway. The zero Link has measured nothing. It is safe for concurrent use.
type Link struct {
	mu        sync.Mutex
	roundTrip time.Duration
	rate      float64 // bytes a second
}

// RoundTrip returns how long a small call to the DSP takes.
func (l *Link) RoundTrip() time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.roundTrip == 0 {
		return assumedRoundTrip
	}
	return l.roundTrip
}

// BytesPerSecond returns how fast a large download comes.
func (l *Link) BytesPerSecond() float64 {
	roundTrip := l.RoundTrip()
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.rate == 0 {
		return min(assumedRate, assumedWindow/roundTrip.Seconds())
	}
	return l.rate
}

// Time returns how long it should take to ask for so many bytes and receive them.
func (l *Link) Time(bytes int64) time.Duration {
	return l.RoundTrip() + time.Duration(float64(bytes)/l.BytesPerSecond()*float64(time.Second))
}

// ObserveCall takes the time of a small call. The estimate falls quickly and rises slowly,
// because a handshake or a busy processor can make a call slower than the link, but
// nothing can make it faster.
func (l *Link) ObserveCall(took time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case l.roundTrip == 0 || took < l.roundTrip/4:
		l.roundTrip = took
	case took < l.roundTrip:
		l.roundTrip -= (l.roundTrip - took) / 2
	default:
		l.roundTrip += min(took-l.roundTrip, 2*l.roundTrip) / 16
	}
}

// observeDownload takes the time of a download, and how much of that it waited for its reader.
func (l *Link) observeDownload(bytes int64, took, waited time.Duration) {
	if bytes < minTimedBytes {
		return
	}
	known := l.BytesPerSecond()
	rate := float64(bytes) / max(took-l.RoundTrip(), took/2, time.Microsecond).Seconds()
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case waited > took/2 && rate <= known:
		// The reader set the pace, which shows only that the link is no slower.
	case l.rate == 0:
		l.rate = rate
	default:
		l.rate += (rate - l.rate) / 4
	}
}

// A meter times one download.
type meter struct {
	link        *Link
	bytes       int64
	start, last time.Time     // last is when the latest message came
	waited      time.Duration // for the reader, before the latest message
	waiting     time.Duration // for the reader, since the latest message
}

func (l *Link) meter() *meter { return &meter{link: l, start: time.Now()} }

func (m *meter) received(bytes int) {
	m.bytes += int64(bytes)
	m.waited += m.waiting
	m.last = time.Now()
}

func (m *meter) resumed() { m.waiting = time.Since(m.last) }

func (m *meter) finish() { m.link.observeDownload(m.bytes, m.last.Sub(m.start), m.waited) }
