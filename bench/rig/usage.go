package rig

// What a cluster's processes use, from Linux's /proc.

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

// tick is the unit of the times there.
const tick = 10 * time.Millisecond

// pids returns the parties' processes and all below them, which include the engine's.
func (c *Cluster) pids() (pids []string) {
	for _, p := range c.Processes {
		pids = append(pids, strconv.Itoa(p.cmd.Process.Pid))
	}
	for i := 0; i < len(pids); i++ {
		lists, _ := filepath.Glob("/proc/" + pids[i] + "/task/*/children") // the pattern is well formed
		for _, list := range lists {
			children, _ := os.ReadFile(list) // a thread may have ended
			pids = append(pids, strings.Fields(string(children))...)
		}
	}
	return pids
}

func memoryField(pid, name string) (int64, error) {
	field, err := ProcField("/proc/"+pid+"/status", name)
	if err != nil {
		return 0, err
	}
	var kilobytes int64
	_, err = fmt.Sscan(field, &kilobytes)
	return 1024 * kilobytes, err
}

// WatchMemory samples the anonymous memory of all parties and the engine, until its
// result is called for the greatest sum.
func (c *Cluster) WatchMemory() (peak func() int64) {
	stop, result := make(chan struct{}), make(chan int64)
	go func() {
		var most int64
		for stopped := false; !stopped; {
			select {
			case <-stop:
				stopped = true
			case <-time.After(50 * time.Millisecond):
			}
			var sum int64
			for _, pid := range c.pids() {
				bytes, _ := memoryField(pid, "RssAnon") // a process may have ended
				sum += bytes
			}
			most = max(most, sum)
		}
		result <- most
	}()
	return func() int64 { close(stop); return <-result }
}

// ProcessorTime returns how long the parties, the engine and this process have run.
func (c *Cluster) ProcessorTime() time.Duration { return ProcessorTimeOf(append(c.pids(), "self")...) }

func ProcessorTimeOf(pids ...string) (total time.Duration) {
	for _, pid := range pids {
		stat, _ := os.ReadFile("/proc/" + pid + "/stat") // a process may have ended
		if fields := strings.Fields(string(stat[strings.LastIndexByte(string(stat), ')')+1:])); len(fields) > 12 {
			for _, field := range fields[11:13] { // in user and in kernel mode
				ticks, _ := strconv.Atoi(field)
				total += time.Duration(ticks) * tick
			}
		}
	}
	return total
}

// Stolen returns how long the cores have waited for a virtual machine's host, in all.
func Stolen() time.Duration {
	stat, _ := os.ReadFile("/proc/stat") // only Linux says
	fields := strings.Fields(string(stat))
	if len(fields) < 9 {
		return 0
	}
	ticks, _ := strconv.Atoi(fields[8])
	return time.Duration(ticks) * tick
}

// ProcField returns a value from one of Linux's files of "name: value" lines.
func ProcField(path, name string) (string, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return "", err
	}
	for line := range strings.Lines(string(text)) {
		if key, value, _ := strings.Cut(line, ":"); strings.TrimSpace(key) == name {
			return strings.TrimSpace(value), nil
		}
	}
	return "", fmt.Errorf("%s has no %s", path, name)
}
