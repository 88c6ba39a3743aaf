// Package rig starts deployments for the benchmarks, loads and queries their table, and
// watches what their processes use.
package rig

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/pgslrq/pgslrq/internal/cloud/bundle"
	"github.com/pgslrq/pgslrq/internal/cloud/role"
	"github.com/pgslrq/pgslrq/internal/host/stack"
	"github.com/pgslrq/pgslrq/slrq"
)

// A Rig starts deployments.
type Rig struct {
	// WorkDir holds their folders.
	WorkDir string
	program string // the pgslrq command, once it is built
}

// A Process is a server that the benchmark started.
type Process struct {
	cmd    *exec.Cmd
	log    bytes.Buffer // to be read once it has exited
	exited chan struct{}
}

// StartProcess returns once ready does, without an error.
func StartProcess(ctx context.Context, ready func() error, program string, args ...string) (*Process, error) {
	p := &Process{cmd: exec.Command(program, args...), exited: make(chan struct{})}
	p.cmd.Stdout, p.cmd.Stderr = &p.log, &p.log
	if err := p.cmd.Start(); err != nil {
		return nil, err
	}
	go func() {
		_ = p.cmd.Wait() // an early exit is reported with the log
		close(p.exited)
	}()
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	for {
		err := ready()
		if err == nil {
			return p, nil
		}
		select {
		case <-time.After(50 * time.Millisecond):
			continue
		case <-p.exited:
		case <-ctx.Done():
		}
		p.Stop()
		return nil, fmt.Errorf("%s did not start: %w\n%s", p.cmd, err, &p.log)
	}
}

func (p *Process) Stop() {
	_ = p.cmd.Process.Signal(syscall.SIGTERM) // it may have exited
	<-p.exited
}

// peakMemory returns the most that was ever resident, mapped files included.
// It needs Linux.
func (p *Process) peakMemory() (int64, error) {
	return memoryField(strconv.Itoa(p.cmd.Process.Pid), "VmHWM")
}

func Output(ctx context.Context, program string, args ...string) (string, error) {
	out, err := exec.CommandContext(ctx, program, args...).CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("%s: %w\n%s", program, err, out)
	}
	return string(out), nil
}

func FreeAddress() (string, error) {
	l, err := listenOnLoopback()
	if err != nil {
		return "", err
	}
	return l.Addr().String(), l.Close()
}

var parties = []role.Role{role.DAP, role.DSP, role.Proxy}

// A Cluster is a deployment with each party in a process of its own.
type Cluster struct {
	Deployment
	Program, Dir, DSN string
	proxyArgs         []string
	Processes         map[role.Role]*Process
}

// Apart starts a cluster, calls use, and removes it.
func (r *Rig) Apart(ctx context.Context, use func(*Cluster) error, proxyArgs ...string) error {
	return r.ApartIn(ctx, "", use, proxyArgs...)
}

// ApartIn is apart in a folder that stays, unless that is empty.
func (r *Rig) ApartIn(ctx context.Context, dir string, use func(*Cluster) error, proxyArgs ...string) (err error) {
	if r.program == "" {
		r.program = filepath.Join(r.WorkDir, "pgslrq")
		if _, err := Output(ctx, "go", "build", "-o", r.program, "github.com/pgslrq/pgslrq/cmd/pgslrq"); err != nil {
			return err
		}
	}
	c := &Cluster{Program: r.program, Dir: dir, Processes: map[role.Role]*Process{}}
	if dir == "" {
		if c.Dir, err = r.NewDir(); err != nil {
			return err
		}
		defer os.RemoveAll(c.Dir)
	} else if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	var addresses [3]string
	for i := range addresses {
		if addresses[i], err = FreeAddress(); err != nil {
			return err
		}
	}
	c.proxyArgs = append(proxyArgs, "--listen", addresses[2])
	if _, err := os.Stat(bundle.Path(c.Dir, role.Proxy)); err != nil {
		if _, err := Output(ctx, c.Program, "init", "--dir", c.Dir, "--dsp", addresses[0], "--dap", addresses[1]); err != nil {
			return err
		}
	}
	defer c.stop(ctx)
	if err := c.start(ctx); err != nil {
		return err
	}
	return use(c)
}

func (c *Cluster) start(ctx context.Context) error {
	if err := c.newClient(); err != nil {
		return err
	}
	for _, party := range parties {
		args, ready := []string{string(party), "--dir", c.Dir}, func() error { return nil }
		if party == role.Proxy {
			args, ready = append(args, c.proxyArgs...), func() error { return c.connect(ctx) }
		}
		p, err := StartProcess(ctx, ready, c.Program, args...)
		if err != nil {
			return err
		}
		c.Processes[party] = p
	}
	return nil
}

func (c *Cluster) Restart(ctx context.Context) error {
	c.stop(ctx)
	return c.start(ctx)
}

func (c *Cluster) newClient() error {
	b, err := bundle.Load(bundle.Path(c.Dir, role.Proxy), role.Proxy, nil)
	if err != nil {
		return err
	}
	cfg := slrq.Config{DSP: b.DSP, DAP: b.DAP}
	if cfg.Keys, err = slrq.ParseKeys(b.Keys); err != nil {
		return err
	}
	if cfg.TLS, err = b.TLS(); err != nil {
		return err
	}
	c.Client, err = slrq.NewClient(cfg)
	return err
}

// connect succeeds once all three parties answer.
func (c *Cluster) connect(ctx context.Context) error {
	dsn, err := os.ReadFile(stack.DSNPath(c.Dir))
	if err != nil {
		return err
	}
	for _, status := range c.Client.Status(ctx) {
		err = errors.Join(err, status.Err)
	}
	if c.DSN = strings.TrimSpace(string(dsn)); err == nil {
		c.Session, err = Connect(ctx, c.DSN)
	}
	return err
}

func (c *Cluster) stop(ctx context.Context) {
	if c.Conn != nil {
		c.Close(ctx)
	}
	if c.Client != nil {
		c.Client.Close()
	}
	for i := range parties {
		if p := c.Processes[parties[len(parties)-1-i]]; p != nil {
			p.Stop()
		}
	}
	c.Deployment = Deployment{}
	clear(c.Processes)
}

// PeakMemory returns each party's peak since it started.
func (c *Cluster) PeakMemory() (peaks map[role.Role]int64, err error) {
	peaks = map[role.Role]int64{}
	for party, p := range c.Processes {
		if peaks[party], err = p.peakMemory(); err != nil {
			return nil, err
		}
	}
	return peaks, nil
}
