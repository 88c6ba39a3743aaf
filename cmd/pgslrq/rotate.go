package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"github.com/pgslrq/pgslrq/internal/cloud/bundle"
	"github.com/pgslrq/pgslrq/internal/cloud/role"
	"github.com/pgslrq/pgslrq/internal/host/stack"
	"github.com/pgslrq/pgslrq/slrq"
)

func init() { register(newRotateCommand) }

// A rotation has no journal. It is under way for as long as the proxy's bundle
// holds more than one key, and that bundle is the last file that each step writes.
type rotation struct {
	folder  folderFlags
	clouds  cloudFlags
	size    keySizeFlags
	newKeys bool

	out  io.Writer
	set  *bundle.Set
	keys *slrq.Keys
}

func newRotateCommand() *cobra.Command {
	var r rotation
	cmd := &cobra.Command{
		Use:   "rotate --dir DIR [--new-keys]",
		Short: "Move all tables to new keys",
		Long: `A rotation has two steps, both run on the folder that init wrote.

1. With --new-keys, rotate adds new keys to the DAP's and the proxy's bundles. Hand
   those out, and restart every DAP, then every proxy.
2. Without it, rotate re-encrypts and verifies every table while reads and writes go
   on, then takes the old keys out of the bundles. Hand those out too.

After a crash, run the same step again. Backups from before step 2 ended need the
old keys, which stay in DIR/retired until you delete them.`,
		Example: `  pgslrq rotate --dir keys --new-keys
  pgslrq rotate --dir keys`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			r.out = cmd.OutOrStdout()
			return r.run(cmd.Context())
		},
	}
	r.folder.add(cmd.Flags())
	r.clouds.add(cmd.Flags())
	addMemoryFlags(cmd.Flags(), &r.clouds.limits, "the system's")
	r.size.add(cmd.Flags(), "the old key's")
	cmd.Flags().BoolVar(&r.newKeys, "new-keys", false, "begin a rotation")
	return cmd
}

func rotating(keys *slrq.Keys) bool { return !bytes.Equal(keys.Marshal(), keys.Current().Marshal()) }

func (r *rotation) run(ctx context.Context) error {
	unlock, err := r.folder.lock(false)
	if err != nil {
		return err
	}
	defer unlock()
	if r.set, err = bundle.LoadSet(r.folder.dir, r.folder.passphrase.ask); err != nil {
		return err
	}
	if r.keys, err = slrq.ParseKeys(r.set.Proxy.Keys); err != nil {
		return err
	}
	if len(r.currentSecret()) == 0 {
		return fmt.Errorf("the DAP's bundle in %s lacks the proxy's key %s: they are not of one set", r.folder.dir, r.keys.ID())
	}
	switch {
	case r.newKeys && rotating(r.keys):
		fmt.Fprintf(r.out, "A rotation to key %s has begun already.\n", r.keys.ID())
		r.printNextSteps()
		return nil
	case r.newKeys:
		return r.begin()
	case r.size != keySizeFlags{}:
		return errors.New("a key's size is chosen with --new-keys")
	case rotating(r.keys):
		return r.finish(ctx)
	}
	fmt.Fprintf(r.out, "No rotation is under way: the one key is %s. To begin one, add --new-keys.\n", r.keys.ID())
	return nil
}

// currentSecret leaves out older keys, and one from a begin that was cut short.
func (r *rotation) currentSecret() []bundle.Secret {
	return slices.DeleteFunc(slices.Clone(r.set.DAP.Secrets), func(s bundle.Secret) bool { return s.ID != r.keys.ID() })
}

func (r *rotation) begin() error {
	fresh, secret, err := r.size.generate(max(r.keys.Bits(), 2048))
	if err != nil {
		return err
	}
	r.set.DAP.Secrets = append(r.currentSecret(), secret)
	r.set.Proxy.Keys = fresh.Replacing(r.keys).Marshal()
	retired := filepath.Join(r.folder.dir, "retired", r.keys.ID())
	for _, dir := range []string{retired, r.folder.dir} {
		if err := r.set.Save(dir); err != nil {
			return err
		}
	}
	fmt.Fprintf(r.out, "Added key %s. Older backups will open with %s.\n", fresh.ID(), retired)
	r.printNextSteps()
	return nil
}

func (r *rotation) printNextSteps() {
	fmt.Fprintf(r.out, `Next:
  1. Copy %s to every DAP, and restart it.
  2. Copy %s to every proxy, and restart it.
  3. Run: pgslrq rotate --dir %s
`, bundle.Path(r.folder.dir, role.DAP), bundle.Path(r.folder.dir, role.Proxy), r.folder.dir)
}

func (r *rotation) finish(ctx context.Context) error {
	// A DSP that hid a table, by showing an older store, would make it lose its key.
	r.clouds.limits.RootFile = stack.RootPath(r.folder.dir)
	if err := r.moveTables(ctx); err != nil {
		return err
	}
	// The old keys go only once every table has been read whole without them.
	r.set.Proxy.Keys, r.set.DAP.Secrets = r.keys.Current().Marshal(), r.currentSecret()
	client, err := r.clouds.connect(r.set.Proxy)
	if err != nil {
		return err
	}
	defer client.Close()
	tables, err := listTables(ctx, client)
	if err == nil {
		err = verifyTables(ctx, r.out, client, tables)
	}
	if err != nil {
		return fmt.Errorf("the old keys were kept; restart any proxy that still has the old bundle, and run this again: %w", err)
	}
	if err := r.set.Save(r.folder.dir); err != nil {
		return err
	}
	fmt.Fprintf(r.out, "Every table is under key %s, and the old key is out of the bundles.\n"+
		"Copy them to the proxies and the DAPs once more, and back up %s.\n", r.keys.ID(), r.folder.dir)
	return nil
}

func (r *rotation) moveTables(ctx context.Context) error {
	client, err := r.clouds.connect(r.set.Proxy)
	if err != nil {
		return err
	}
	defer client.Close()
	// A DAP without the new key could not search a table that has moved.
	if err := printStatus(r.out, client.Status(ctx)); err != nil {
		r.printNextSteps()
		return fmt.Errorf("no table was moved, since every replica must be up and every DAP must have the new key: %w", err)
	}
	if err := client.Rotate(ctx); err != nil {
		return fmt.Errorf("the rotation stopped, and resumes when you run this again: %w", err)
	}
	return nil
}
