//go:build !linux

package link

import "time"

func sleepUntil(t time.Time) { time.Sleep(time.Until(t)) }
