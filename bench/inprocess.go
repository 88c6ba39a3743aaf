package main

import (
	"context"
	"errors"
	"net"
	"os"

	"github.com/pgslrq/pgslrq/bench/link"
	"github.com/pgslrq/pgslrq/internal/cloud/bundle"
	"github.com/pgslrq/pgslrq/internal/host/stack"
	"github.com/pgslrq/pgslrq/slrq"
)

const defaultBits = 2048

// A setup says how to run all parties in this process. The links may be nil.
type setup struct {
	bits                 int
	cloudLink, proxyLink *link.Link
}

func listenOnLoopback() (net.Listener, error) { return net.Listen("tcp", "127.0.0.1:0") }

// inProcess starts a deployment, as pgslrq up does, calls use, and removes it.
func (b *bench) inProcess(ctx context.Context, s setup, use func(deployment) error) (err error) {
	dir, err := b.newDir()
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	cfg := stack.Config{Dir: dir, Listen: listenOnLoopback, NewKeys: s.newKeys}
	if s.cloudLink != nil {
		cfg.DSPDialer = s.cloudLink.Dial
	}
	if s.proxyLink != nil {
		cfg.ProxyDialer = s.proxyLink.Dial
	}
	running, err := stack.Start(ctx, cfg)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, running.Shutdown(ctx)) }()
	sql, err := connect(ctx, running.DSN)
	if err != nil {
		return err
	}
	defer sql.Close(ctx)
	return use(deployment{sql, running.Client})
}

func (s setup) newKeys() (keys *slrq.Keys, secret bundle.Secret, err error) {
	if s.bits < defaultBits {
		keys, secret.Key, err = slrq.GenerateInsecureKeys()
	} else {
		keys, secret.Key, err = slrq.GenerateKeys(s.bits)
	}
	if err == nil {
		secret.ID = keys.ID()
	}
	return keys, secret, err
}

func (b *bench) newDir() (string, error) {
	dir, err := os.MkdirTemp(b.workDir, "")
	if err != nil {
		return "", err
	}
	return dir, os.Chmod(dir, 0o755)
}
