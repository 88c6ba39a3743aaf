package rig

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

const DefaultBits = 2048

// A Setup says how to run all parties in this process. The links may be nil.
type Setup struct {
	Bits                 int
	CloudLink, ProxyLink *link.Link
}

func listenOnLoopback() (net.Listener, error) { return net.Listen("tcp", "127.0.0.1:0") }

// InProcess starts a deployment, as pgslrq up does, calls use, and removes it.
func (r *Rig) InProcess(ctx context.Context, s Setup, use func(Deployment) error) (err error) {
	dir, err := r.NewDir()
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	cfg := stack.Config{Dir: dir, Listen: listenOnLoopback, NewKeys: s.newKeys}
	if s.CloudLink != nil {
		cfg.DSPDialer = s.CloudLink.Dial
	}
	if s.ProxyLink != nil {
		cfg.ProxyDialer = s.ProxyLink.Dial
	}
	running, err := stack.Start(ctx, cfg)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, running.Shutdown(ctx)) }()
	sql, err := Connect(ctx, running.DSN)
	if err != nil {
		return err
	}
	defer sql.Close(ctx)
	return use(Deployment{sql, running.Client})
}

func (s Setup) newKeys() (keys *slrq.Keys, secret bundle.Secret, err error) {
	if s.Bits < DefaultBits {
		keys, secret.Key, err = slrq.GenerateInsecureKeys()
	} else {
		keys, secret.Key, err = slrq.GenerateKeys(s.Bits)
	}
	if err == nil {
		secret.ID = keys.ID()
	}
	return keys, secret, err
}

func (r *Rig) NewDir() (string, error) {
	dir, err := os.MkdirTemp(r.WorkDir, "")
	if err != nil {
		return "", err
	}
	return dir, os.Chmod(dir, 0o755)
}
