package main

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/pgslrq/pgslrq/internal/cloud/bundle"
	"github.com/pgslrq/pgslrq/internal/cloud/role"
	"github.com/pgslrq/pgslrq/slrq"
)

func init() { register(newInitCommand) }

type initOptions struct {
	folder          folderFlags
	keys            keySizeFlags
	dsp, dap, hosts []string
	wrap, renew     bool
}

func newInitCommand() *cobra.Command {
	var o initOptions
	cmd := &cobra.Command{
		Use:   "init --dir DIR --dsp HOST:PORT --dap HOST:PORT",
		Short: "Make the keys and certificates of a deployment",
		Long: `Init writes one bundle for each party, with only that party's secrets. Run it on a
trusted machine, and copy each subfolder of DIR to its own party alone. Keep DIR:
it is the backup of the keys, and rotate works on it.

With --renew it keeps the keys of the data, and replaces every certificate and any
address that is given.`,
		Example: `  pgslrq init --dir keys --dsp dsp.example.com:7001 --dap dap.example.net:7002 \
      --proxy-host sql.example.org
  pgslrq init --dir keys --renew`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return o.run(cmd) },
	}
	f := cmd.Flags()
	o.folder.add(f)
	o.keys.add(f, "2048")
	f.StringSliceVar(&o.dsp, "dsp", nil, "`host:port` of each DSP replica")
	f.StringSliceVar(&o.dap, "dap", nil, "`host:port` of each DAP replica")
	f.StringSliceVar(&o.hosts, "proxy-host", nil, "each `host` by which SQL clients reach a proxy, for its certificate")
	f.BoolVar(&o.wrap, "wrap", false, "wrap the proxy's bundle with a passphrase (implied by --passphrase-file)")
	f.BoolVar(&o.renew, "renew", false, "replace the certificates in DIR, and keep its keys")
	return cmd
}

func (o *initOptions) run(cmd *cobra.Command) error {
	if err := cmp.Or(bundle.CheckAddresses(o.dsp), bundle.CheckAddresses(o.dap)); err != nil {
		return err
	}
	if !o.renew && (len(o.dsp) == 0 || len(o.dap) == 0) {
		return errors.New("give the clouds' addresses with --dsp and --dap (pgslrq up runs all parties on one machine)")
	}
	unlock, err := o.folder.lock(!o.renew)
	if err != nil {
		return err
	}
	defer unlock()

	prepare, save := o.newSet, (*bundle.Set).Create
	if o.renew {
		prepare, save = o.renewedSet, (*bundle.Set).Save
	}
	set, err := prepare()
	if err != nil {
		return err
	}
	set.SetAddresses(orAddresses(o.dsp, set.Proxy.DSP), orAddresses(o.dap, set.Proxy.DAP))
	if o.wrap || o.folder.passphrase.file != "" {
		passphrase, err := o.folder.passphrase.choose()
		if err != nil {
			return err
		}
		set.Proxy.SetPassphrase(passphrase)
	}
	if err := save(set, o.folder.dir); err != nil {
		return err
	}
	dir := o.folder.dir
	fmt.Fprintf(cmd.OutOrStdout(), `Wrote the bundles. Copy each to its own party, and to no other:
  %s  to the DSP's machines, for: pgslrq dsp
  %s  to the DAP's machines, for: pgslrq dap
  %s  to the proxy's machines, for: pgslrq proxy
SQL clients take %s as sslrootcert.
Back up %s: without it the data cannot be read.
`, bundle.Path(dir, role.DSP), bundle.Path(dir, role.DAP), bundle.Path(dir, role.Proxy), bundle.ClientCAPath(dir), dir)
	return nil
}

func (o *initOptions) newSet() (*bundle.Set, error) {
	keys, secret, err := o.keys.generate(0)
	if err != nil {
		return nil, err
	}
	return bundle.NewSet(keys.Marshal(), secret, o.hosts)
}

func (o *initOptions) renewedSet() (*bundle.Set, error) {
	if o.keys != (keySizeFlags{}) {
		return nil, errors.New("--renew keeps the keys: pgslrq rotate --new-keys changes their size")
	}
	set, err := bundle.LoadSet(o.folder.dir, o.folder.passphrase.ask)
	if err != nil {
		return nil, err
	}
	return set, set.Renew(o.hosts)
}

// keySizeFlags choose the size of a new Paillier key.
type keySizeFlags struct {
	bits     int
	insecure bool
}

func (k *keySizeFlags) add(f *pflag.FlagSet, byDefault string) {
	f.IntVar(&k.bits, "key-bits", 0, "`size` of the Paillier key: 2048, 3072 or 4096 (default "+byDefault+")")
	f.BoolVar(&k.insecure, "insecure-1024", false, "use a 1024-bit key, which is fit only for tests")
}

func (k *keySizeFlags) generate(defaultBits int) (keys *slrq.Keys, secret bundle.Secret, err error) {
	switch {
	case k.insecure && k.bits != 0:
		err = errors.New("give --key-bits or --insecure-1024, not both")
	case k.insecure:
		keys, secret.Key, err = slrq.GenerateInsecureKeys()
	default:
		keys, secret.Key, err = slrq.GenerateKeys(cmp.Or(k.bits, defaultBits))
	}
	if err != nil {
		return nil, secret, fmt.Errorf("make keys: %w", err)
	}
	secret.ID = keys.ID()
	return keys, secret, nil
}
