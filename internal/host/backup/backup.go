package backup

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgslrq/pgslrq/internal/cloud/rpc"
	"github.com/pgslrq/pgslrq/internal/cloud/store"
	"github.com/pgslrq/pgslrq/internal/cloud/transfer"
	"github.com/pgslrq/pgslrq/internal/host/disk"
	"github.com/pgslrq/pgslrq/internal/host/stack"
	"github.com/pgslrq/pgslrq/internal/sql/catalog"
	"github.com/pgslrq/pgslrq/internal/sql/engine"
	"github.com/pgslrq/pgslrq/internal/sql/engine/dump"
	"github.com/pgslrq/pgslrq/slrq"
)

// patience bounds the search for an instant at which the store and the engine agree.
const patience = 10 * time.Minute

// Options say what goes in a backup.
type Options struct {
	// Keys adds the bundles.
	Keys bool
	// StoreOnly leaves the engine out.
	StoreOnly bool
}

type taker struct {
	*Deployment
	manifest Manifest
	running  bool         // a proxy is, from the folder
	engine   *dump.Source // nil if the backup has none
	cleanups []func()
}

// Take writes a backup to a new folder, which gets its name only once it is whole.
// Reads and writes go on meanwhile, and nothing in the deployment is changed.
func Take(ctx context.Context, d Deployment, to string, o Options) (*Manifest, error) {
	to = filepath.Clean(to)
	t := &taker{Deployment: &d, manifest: Manifest{Format: formatVersion, Key: d.Clouds.Keys.ID(), Rotating: d.rotating(), Keys: o.Keys}}
	defer func() {
		for _, cleanup := range slices.Backward(t.cleanups) {
			cleanup()
		}
	}()
	switch entries, err := os.ReadDir(to); {
	case len(entries) > 0 || err != nil && exists(to):
		return nil, fmt.Errorf("%s is there already: name a new folder for the backup", to)
	case t.manifest.Rotating && !o.Keys:
		return nil, errors.New("a rotation is under way, and its bundles will not be kept: finish it first, or add --with-keys")
	case exists(stack.RestoringPath(d.Dir)):
		return nil, fmt.Errorf("a restore into %s is unfinished", d.Dir)
	}
	draft, err := t.openDraft(to + ".partial")
	if err == nil {
		err = t.openEngine(ctx, o.StoreOnly)
	}
	if err == nil {
		err = t.copy(ctx, draft)
	}
	if err != nil {
		return nil, err
	}
	for name, path := range keyFiles(d.Dir, d.Bundle) {
		if o.Keys {
			if err := copyKey(path, filepath.Join(draft, keysName, name)); err != nil {
				return nil, err
			}
		}
	}
	if err := t.manifest.write(draft); err != nil {
		return nil, err
	}
	_ = os.Remove(to) // an empty folder, if it is there at all
	return &t.manifest, disk.Rename(draft, to)
}

func (t *taker) later(cleanup func()) { t.cleanups = append(t.cleanups, cleanup) }

// openDraft returns an empty folder inside partial, which a killed backup may have left.
func (t *taker) openDraft(partial string) (string, error) {
	lock, err := disk.LockDir(partial)
	if err != nil {
		return "", err
	}
	draft := filepath.Join(partial, "draft")
	t.later(func() {
		os.RemoveAll(draft)
		os.Remove(filepath.Join(partial, "lock"))
		os.Remove(partial)
		lock.Release()
	})
	return draft, errors.Join(os.RemoveAll(draft), os.Mkdir(draft, 0o700))
}

// openEngine visits an engine that is running, and otherwise runs a copy of it.
func (t *taker) openEngine(ctx context.Context, leaveOut bool) error {
	lock, err := stack.LockFolder(t.Dir)
	if t.running = errors.Is(err, disk.ErrLocked); err == nil {
		t.later(lock.Release)
	} else if !t.running {
		return err
	}
	if leaveOut {
		return nil
	}
	server := dump.Server{URL: t.Engine}
	if server.URL == "" {
		if server, err = t.privateEngine(ctx); err != nil {
			return err
		}
	}
	if t.engine, err = dump.Open(ctx, server); err != nil {
		return fmt.Errorf("%w (--store-only leaves the engine out)", err)
	}
	t.later(t.engine.Close)
	t.manifest.Engine = true
	var old bool
	err = t.engine.Conn().QueryRow(ctx, "SELECT to_regnamespace('slrq') IS NOT NULL AND NOT EXISTS (SELECT FROM pg_am WHERE amname = 'slrq')").Scan(&old)
	if err == nil && old {
		err = errors.New("the engine serves a proxy of an older release, and a dump of it could not be loaded: " +
			"stop that proxy if its engine is private, or else start this release on the engine first")
	}
	return err
}

func (t *taker) privateEngine(ctx context.Context) (server dump.Server, _ error) {
	dir := stack.EnginePath(t.Dir)
	major, err := engine.Version(dir)
	if err != nil {
		return server, err
	}
	if major == 0 {
		return server, fmt.Errorf("%s has no engine: name the folder that the proxy runs from, or give the proxy's --engine, or --store-only", t.Dir)
	}
	var passwords engine.Passwords
	if t.running {
		guest, err := engine.Visit(dir)
		if err != nil {
			return server, err
		}
		t.later(guest.Close)
		server.URL, passwords = guest.URL(), guest.Passwords()
	} else {
		bin, err := engine.Find(major)
		if err != nil {
			return server, err
		}
		w, err := engine.OpenWorkshop(dir)
		if err != nil {
			return server, err
		}
		t.later(w.Close)
		twin, err := w.StartCopy(ctx, bin)
		if err == nil {
			err = catalog.Install(ctx, twin.URL())
		}
		if err != nil {
			return server, err
		}
		server.URL, passwords = twin.URL(), twin.Passwords()
	}
	server.Private = true
	t.manifest.Passwords, err = sealPasswords(t.Clouds.Keys, passwords)
	return server, err
}

// copy writes the engine and the store, as they were at one instant.
func (t *taker) copy(ctx context.Context, draft string) error {
	version, from, err := t.fix(ctx)
	if err != nil {
		return err
	}
	t.manifest.Made = time.Now().UTC().Truncate(time.Millisecond)
	// The engine goes first: its snapshot does not keep a table from being dropped.
	if t.engine != nil {
		t.Say("Dumping the engine.")
		omitted, err := t.engine.Write(ctx, filepath.Join(draft, engineName))
		if err != nil {
			return err
		}
		t.engine.Close()
		for _, thing := range omitted {
			t.Say("Left out: %s.", thing)
		}
	}
	t.Say("Copying the store from %s.", from)
	return t.saveStore(ctx, version, filepath.Join(draft, storeName))
}

var errEmpty = errors.New("the store is empty")

func (t *taker) saveStore(ctx context.Context, version store.Source, path string) error {
	file, err := store.Open(ctx, path)
	if err != nil {
		return err
	}
	_, err = store.Import(ctx, file, func(ctx context.Context, visit func(store.Part) error) (store.Summary, store.Root, error) {
		summary, root, err := version(ctx, visit)
		if t.manifest.Seq, t.manifest.Root = root.Seq, sum(root.Data); err == nil && root.Seq == 0 {
			err = errEmpty
		}
		return summary, root, err
	})
	if closeErr := file.Close(); !errors.Is(err, errEmpty) {
		return errors.Join(err, closeErr)
	}
	return os.Remove(path)
}

// fix chooses the store's version and the engine's snapshot, and says where the store is.
func (t *taker) fix(ctx context.Context) (_ store.Source, from string, _ error) {
	location, file := t.Store, t.storeFile()
	// A folder may keep a file from before its store moved elsewhere.
	if location == "" && !t.Remote && exists(file) && !slices.ContainsFunc(t.Clouds.DSP, func(addr string) bool { return !rpc.IsLoopback(addr) }) {
		if t.manifest.Local = inUse(file); !t.manifest.Local && !t.running {
			location, t.manifest.Local = file, true
		}
	}
	if location == "" {
		cloud, dsp, _, err := t.dialDSP(ctx)
		if err != nil {
			return nil, "", err
		}
		t.later(cloud.Close)
		version, err := t.fixBoth(ctx, dsp)
		if err == nil {
			err = t.checkKeys(ctx)
		}
		return version, dsp.String(), err
	}
	if t.running {
		return nil, "", errors.New("a proxy is running, and only its DSP can give the store at the same instant as the engine: leave out --store")
	}
	s, err := store.OpenToRead(ctx, location)
	if err != nil {
		return nil, "", err
	}
	t.later(func() { s.Close() })
	if t.engine != nil {
		err = t.engine.Fix(ctx)
	}
	if store.IsURL(location) {
		location = "its database" // the URL may hold a password
	}
	return exportOf(s), location, err
}

// checkKeys fails if a rotation has left this bundle behind: the backup would name the wrong key.
func (t *taker) checkKeys(ctx context.Context) error {
	client, err := slrq.NewClient(t.Clouds)
	if err != nil {
		return err
	}
	defer client.Close()
	tx := client.Begin()
	defer tx.Rollback()
	_, err = tx.Tables(ctx)
	return err
}

// fixBoth tries until the store and the engine have been caught at one instant.
func (t *taker) fixBoth(ctx context.Context, dsp *rpc.Replica) (store.Source, error) {
	for deadline, told := time.Now().Add(patience), false; time.Now().Before(deadline); {
		attempt, cancel := context.WithCancel(ctx)
		version, err := t.tryFix(attempt, dsp)
		if version != nil {
			t.later(cancel)
			return version, nil
		}
		if cancel(); err != nil {
			return nil, err
		}
		if !told {
			t.Say("Waiting for an instant between commits.")
			told = true
		}
		time.Sleep(50 * time.Millisecond)
	}
	return nil, fmt.Errorf("in %v there was no instant between commits: try again when fewer writers are at work", patience)
}

// tryFix returns no version if it must be tried again. The catalog's lock keeps out
// a transaction that has committed at the DSP and has yet to in the engine. The two
// then show one instant if either stood still while the other was fixed.
func (t *taker) tryFix(ctx context.Context, dsp *rpc.Replica) (store.Source, error) {
	if t.engine == nil {
		version, _, err := transfer.Export(ctx, dsp, func() error { return nil })
		if err != nil {
			return nil, err
		}
		return version, nil
	}
	// Commits queue behind a wait for the lock, so that is kept short.
	conn := t.engine.Conn()
	_, err := conn.Exec(ctx, "SET lock_timeout = '1s'; SELECT pg_advisory_lock("+catalog.Lock+")")
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok && (refusal.Code == "55P03" || refusal.Code == "40P01") {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	var after string
	before, err := t.engine.Instant(ctx)
	if err != nil {
		return nil, err
	}
	version, still, err := transfer.Export(ctx, dsp, func() (err error) {
		if err = t.engine.Fix(ctx); err == nil {
			after, err = t.engine.Instant(ctx)
		}
		return err
	})
	if err == nil {
		_, err = conn.Exec(ctx, "SELECT pg_advisory_unlock_all()")
	}
	if err != nil || !still && before != after {
		return nil, err
	}
	return version, nil
}
