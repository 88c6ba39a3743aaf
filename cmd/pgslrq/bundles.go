package main

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"time"

	"github.com/spf13/pflag"

	"github.com/pgslrq/pgslrq/internal/cloud/bundle"
	"github.com/pgslrq/pgslrq/internal/cloud/role"
	"github.com/pgslrq/pgslrq/internal/host/disk"
	"github.com/pgslrq/pgslrq/slrq"
)

// folderFlags find a whole deployment's folder, for the commands that rewrite it.
type folderFlags struct {
	dir        string
	passphrase passphraseFlag
}

func (o *folderFlags) add(f *pflag.FlagSet) {
	f.StringVar(&o.dir, "dir", "", "the deployment's `folder`")
	o.passphrase.add(f)
}

// lock keeps two commands from each saving one half of their keys.
func (o *folderFlags) lock(create bool) (unlock func(), err error) {
	if o.dir == "" {
		return nil, errors.New("name the deployment's folder with --dir")
	}
	if create {
		if err := os.MkdirAll(o.dir, 0o700); err != nil {
			return nil, err
		}
	}
	d, err := os.Open(o.dir)
	if err != nil {
		return nil, err
	}
	if err := disk.TryLock(d); err != nil {
		d.Close()
		if errors.Is(err, disk.ErrLocked) {
			err = errors.New("another pgslrq init or rotate is at work there: wait for it")
		}
		return nil, fmt.Errorf("%s: %w", o.dir, err)
	}
	return func() { d.Close() }, nil
}

// bundleFlags find one party's bundle.
type bundleFlags struct {
	role       role.Role
	dir, file  string
	passphrase passphraseFlag
}

func (o *bundleFlags) add(f *pflag.FlagSet, r role.Role) {
	o.role = r
	f.StringVar(&o.dir, "dir", "", "the `folder` that holds "+bundle.Path("", r))
	f.StringVar(&o.file, "bundle", "", "the "+r.String()+"'s bundle, if that `file` lies elsewhere")
	if r == role.Proxy {
		o.passphrase.add(f)
	}
}

func (o *bundleFlags) load() (*bundle.Bundle, error) {
	switch {
	case o.file != "":
		return bundle.Load(o.file, o.role, o.passphrase.ask)
	case o.dir != "":
		return bundle.Load(bundle.Path(o.dir, o.role), o.role, o.passphrase.ask)
	}
	return nil, fmt.Errorf("name the %s's bundle with --dir or --bundle (pgslrq init makes it)", o.role)
}

// cloudFlags say how the trusted side reaches the clouds.
type cloudFlags struct {
	dsp, dap []string
	timeout  time.Duration
	limits   slrq.Config // what addClientFlags sets
}

func (o *cloudFlags) add(f *pflag.FlagSet) {
	f.StringSliceVar(&o.dsp, "dsp", nil, "`host:port` of each DSP replica (default: the bundle's)")
	f.StringSliceVar(&o.dap, "dap", nil, "`host:port` of each DAP replica (default: the bundle's)")
	f.DurationVar(&o.timeout, "cloud-timeout", 30*time.Second, "longest silence from a cloud")
}

func (o *cloudFlags) config(b *bundle.Bundle) (cfg slrq.Config, err error) {
	cfg = o.limits
	cfg.DSP, cfg.DAP, cfg.Timeout, cfg.Logger = orAddresses(o.dsp, b.DSP), orAddresses(o.dap, b.DAP), o.timeout, slog.Default()
	if err := bundle.CheckAddresses(append(o.dsp, o.dap...)); err != nil {
		return cfg, err
	}
	if cfg.Keys, err = slrq.ParseKeys(b.Keys); err != nil {
		return cfg, fmt.Errorf("the proxy's bundle: %w", err)
	}
	cfg.TLS, err = b.TLS()
	return cfg, err
}

func (o *cloudFlags) connect(b *bundle.Bundle) (*slrq.Client, error) {
	cfg, err := o.config(b)
	if err != nil {
		return nil, err
	}
	return slrq.NewClient(cfg)
}

func orAddresses(given, otherwise []string) []string {
	if len(given) > 0 {
		return given
	}
	return otherwise
}
