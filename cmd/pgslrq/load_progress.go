package main

import (
	"io"
	"time"

	"github.com/schollz/progressbar/v3"

	"github.com/pgslrq/pgslrq/internal/load"
)

// loadProgress draws one bar for each stage of a load, on one line. A failure
// to draw is no reason to stop loading, so the bar's errors are dropped.
type loadProgress struct {
	w     io.Writer
	stage load.Stage
	bar   *progressbar.ProgressBar
}

func (p *loadProgress) show(stage load.Stage, done float64) {
	const steps, spinner = 1000, -1
	if stage != p.stage {
		p.clear()
		length := steps
		if stage == load.Encrypting {
			length = spinner
		}
		p.stage, p.bar = stage, progressbar.NewOptions(length,
			progressbar.OptionSetWriter(p.w),
			progressbar.OptionSetDescription(string(stage)),
			progressbar.OptionSetWidth(30),
			progressbar.OptionThrottle(100*time.Millisecond),
			progressbar.OptionClearOnFinish(),
			progressbar.OptionSetRenderBlankState(true))
	}
	_ = p.bar.Set(min(int(done*steps), steps-1))
}

func (p *loadProgress) clear() {
	if p.bar != nil {
		_ = p.bar.Finish()
		p.stage, p.bar = "", nil
	}
}
