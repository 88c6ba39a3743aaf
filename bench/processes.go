package main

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

// A process is a server that the benchmark started.
type process struct {
	cmd    *exec.Cmd
	log    bytes.Buffer // to be read once it has exited
	exited chan struct{}
}

// startProcess returns once ready does, without an error.
func startProcess(ctx context.Context, ready func() error, program string, args ...string) (*process, error) {
	p := &process{cmd: exec.Command(program, args...), exited: make(chan struct{})}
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
		p.stop()
		return nil, fmt.Errorf("%s did not start: %w\n%s", p.cmd, err, &p.log)
	}
}

func (p *process) stop() {
	_ = p.cmd.Process.Signal(syscall.SIGTERM) // it may have exited
	<-p.exited
}

// peakMemory returns the most that was ever resident, mapped files included.
// It needs Linux.
func (p *process) peakMemory() (int64, error) {
	return memoryField(strconv.Itoa(p.cmd.Process.Pid), "VmHWM")
}

func output(ctx context.Context, program string, args ...string) (string, error) {
	out, err := exec.CommandContext(ctx, program, args...).CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("%s: %w\n%s", program, err, out)
	}
	return string(out), nil
}

func freeAddress() (string, error) {
	l, err := listenOnLoopback()
	if err != nil {
		return "", err
	}
	return l.Addr().String(), l.Close()
}

var parties = []role.Role{role.DAP, role.DSP, role.Proxy}

// A cluster is a deployment with each party in a process of its own.
type cluster struct {
	deployment
	program, dir, dsn string
	proxyArgs         []string
	processes         map[role.Role]*process
}

// apart starts a cluster, calls use, and removes it.
func (b *bench) apart(ctx context.Context, use func(*cluster) error, proxyArgs ...string) error {
	return b.apartIn(ctx, "", use, proxyArgs...)
}

// apartIn is apart in a folder that stays, unless that is empty.
func (b *bench) apartIn(ctx context.Context, dir string, use func(*cluster) error, proxyArgs ...string) (err error) {
	if b.program == "" {
		b.program = filepath.Join(b.workDir, "pgslrq")
		if _, err := output(ctx, "go", "build", "-o", b.program, "github.com/pgslrq/pgslrq/cmd/pgslrq"); err != nil {
			return err
		}
	}
	c := &cluster{program: b.program, dir: dir, processes: map[role.Role]*process{}}
	if dir == "" {
		if c.dir, err = b.newDir(); err != nil {
			return err
		}
		defer os.RemoveAll(c.dir)
	} else if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	var addresses [3]string
	for i := range addresses {
		if addresses[i], err = freeAddress(); err != nil {
			return err
		}
	}
	c.proxyArgs = append(proxyArgs, "--listen", addresses[2])
	if _, err := os.Stat(bundle.Path(c.dir, role.Proxy)); err != nil {
		if _, err := output(ctx, c.program, "init", "--dir", c.dir, "--dsp", addresses[0], "--dap", addresses[1]); err != nil {
			return err
		}
	}
	defer c.stop(ctx)
	if err := c.start(ctx); err != nil {
		return err
	}
	return use(c)
}

func (c *cluster) start(ctx context.Context) error {
	if err := c.newClient(); err != nil {
		return err
	}
	for _, party := range parties {
		args, ready := []string{string(party), "--dir", c.dir}, func() error { return nil }
		if party == role.Proxy {
			args, ready = append(args, c.proxyArgs...), func() error { return c.connect(ctx) }
		}
		p, err := startProcess(ctx, ready, c.program, args...)
		if err != nil {
			return err
		}
		c.processes[party] = p
	}
	return nil
}

func (c *cluster) restart(ctx context.Context) error {
	c.stop(ctx)
	return c.start(ctx)
}

func (c *cluster) newClient() error {
	b, err := bundle.Load(bundle.Path(c.dir, role.Proxy), role.Proxy, nil)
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
	c.client, err = slrq.NewClient(cfg)
	return err
}

// connect succeeds once all three parties answer.
func (c *cluster) connect(ctx context.Context) error {
	dsn, err := os.ReadFile(stack.DSNPath(c.dir))
	if err != nil {
		return err
	}
	for _, status := range c.client.Status(ctx) {
		err = errors.Join(err, status.Err)
	}
	if c.dsn = strings.TrimSpace(string(dsn)); err == nil {
		c.session, err = connect(ctx, c.dsn)
	}
	return err
}

func (c *cluster) stop(ctx context.Context) {
	if c.Conn != nil {
		c.Close(ctx)
	}
	if c.client != nil {
		c.client.Close()
	}
	for i := range parties {
		if p := c.processes[parties[len(parties)-1-i]]; p != nil {
			p.stop()
		}
	}
	c.deployment = deployment{}
	clear(c.processes)
}

// peakMemory returns each party's peak since it started.
func (c *cluster) peakMemory() (peaks map[role.Role]int64, err error) {
	peaks = map[role.Role]int64{}
	for party, p := range c.processes {
		if peaks[party], err = p.peakMemory(); err != nil {
			return nil, err
		}
	}
	return peaks, nil
}
