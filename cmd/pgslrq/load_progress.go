package main

import (
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/schollz/progressbar/v3"

	"github.com/pgslrq/pgslrq/internal/load"
)

// progressLineInterval is how often a load that has no terminal says how far it is.
const progressLineInterval = 10 * time.Second

// loadProgress shows each stage of a load: as a bar on a terminal, and
// elsewhere as a line now and then. A failure to draw is no reason to stop
// loading, so the bar's errors are dropped.
type loadProgress struct {
	w        io.Writer
	terminal bool
	lines    *time.Timer

	mu      sync.Mutex
	stage   load.Stage // "" between stages
	done    float64
	stopped bool // it takes no more reports
	bar     *progressbar.ProgressBar
}

func newLoadProgress(w io.Writer, interval time.Duration) *loadProgress {
	p := &loadProgress{w: w, terminal: isTerminal(w)}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.lines = time.AfterFunc(interval, func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		switch {
		case p.terminal || p.stopped:
			return
		case p.stage == "":
		case p.done == load.Unknown:
			fmt.Fprintf(w, "%s…\n", p.stage)
		default:
			fmt.Fprintf(w, "%s: %.0f%%\n", p.stage, 100*p.done)
		}
		p.lines.Reset(interval)
	})
	return p
}

func (p *loadProgress) show(stage load.Stage, done float64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.stopped {
		p.draw(stage, done)
	}
}

func (p *loadProgress) draw(stage load.Stage, done float64) {
	const steps, spinner = 1000, -1
	if stage != p.stage || (done == load.Unknown) != (p.done == load.Unknown) {
		p.erase()
	}
	if p.stage, p.done = stage, done; !p.terminal {
		return
	}
	if p.bar == nil {
		length := steps
		if done == load.Unknown {
			length = spinner
		}
		p.bar = progressbar.NewOptions(length,
			progressbar.OptionSetWriter(p.w),
			progressbar.OptionSetDescription(string(stage)),
			progressbar.OptionSetWidth(30),
			progressbar.OptionThrottle(100*time.Millisecond),
			progressbar.OptionClearOnFinish(),
			progressbar.OptionSetRenderBlankState(true))
	}
	_ = p.bar.Set(min(max(int(done*steps), 0), steps-1))
}

// stopping says why an interrupted load has not ended yet.
func (p *loadProgress) stopping() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.stopped {
		p.draw("waiting for the proxy to stop; interrupt again to leave", load.Unknown)
		p.stopped = true
	}
}

// clear makes room for other output, until the next stage.
func (p *loadProgress) clear() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.erase()
}

func (p *loadProgress) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.lines.Stop()
	p.erase()
	p.stopped = true
}

func (p *loadProgress) erase() {
	if p.bar != nil {
		_ = p.bar.Finish()
	}
	p.stage, p.bar = "", nil
}
