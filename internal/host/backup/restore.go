package backup

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/pgslrq/pgslrq/internal/cloud/bundle"
	"github.com/pgslrq/pgslrq/internal/cloud/role"
	"github.com/pgslrq/pgslrq/internal/cloud/store"
	"github.com/pgslrq/pgslrq/internal/cloud/transfer"
	"github.com/pgslrq/pgslrq/internal/host/disk"
	"github.com/pgslrq/pgslrq/internal/host/stack"
	"github.com/pgslrq/pgslrq/internal/sql/catalog"
	"github.com/pgslrq/pgslrq/internal/sql/engine"
	"github.com/pgslrq/pgslrq/internal/sql/engine/dump"
	"github.com/pgslrq/pgslrq/slrq"
)

// KeysPath returns the folder of a backup's own bundles.
func KeysPath(dir string) string { return filepath.Join(dir, keysName) }

// A Restore puts a backup into a deployment that has no data. It overwrites nothing.
type Restore struct {
	Deployment
	// From is the backup's folder, and Manifest what [Check] said of it.
	From     string
	Manifest *Manifest
	// Keys, if not empty, is a folder whose bundles are copied to Dir.
	Keys string
	// KeepStore restores the engine alone, for a store that is still there.
	KeepStore bool
	// Objects, if not empty, is a bucket for the objects of a store that is filled here.
	Objects string

	undo []string // paths that were not there before
}

// Run leaves the folder as it was if it fails. If it is killed, the folder serves no
// one until it has been run again.
func (r *Restore) Run(ctx context.Context) (err error) {
	if id := r.Clouds.Keys.ID(); id != r.Manifest.Key || r.Manifest.Rotating && !r.rotating() {
		return fmt.Errorf("%w: the backup needs the bundles of key %s as they were then, and %s has key %s; "+
			"after a rotation, give --keys the old folder's retired/%[2]s", slrq.ErrWrongKey, r.Manifest.Key, r.Bundle, id)
	}
	passwords, err := openPasswords(r.Clouds.Keys, r.Manifest.Passwords)
	if err != nil {
		return err
	}
	lock, err := stack.LockFolder(r.Dir)
	if err != nil {
		return err
	}
	defer lock.Release()
	marker := stack.RestoringPath(r.Dir)
	resumed := exists(marker)
	if err := r.checkEngine(ctx, resumed); err != nil {
		return err
	}
	fillStore, closeStore, err := r.openStore(ctx)
	defer func() {
		if closeStore(); err != nil {
			for _, path := range slices.Backward(r.undo) {
				os.RemoveAll(path)
			}
		}
	}()
	if err != nil {
		return err
	}
	r.making(marker)
	if err := disk.WriteFile(marker, nil); err != nil {
		return err
	}
	if err := r.placeKeys(); err != nil {
		return err
	}
	if err := fillStore(); err != nil {
		return err
	}
	if err := r.loadEngine(ctx, passwords); err != nil {
		return err
	}
	// The proxy would take the older store for a rollback by the DSP.
	if root := stack.RootPath(r.Dir); !r.KeepStore && exists(root) {
		if err := disk.Remove(root); err != nil {
			return err
		}
	}
	return disk.Remove(marker)
}

// making notes a path for undoing, unless something is there already.
func (r *Restore) making(path string) {
	if !exists(path) {
		r.undo = append(r.undo, path)
	}
}

func (r *Restore) checkEngine(ctx context.Context, resumed bool) error {
	major, err := engine.Version(stack.EnginePath(r.Dir))
	switch {
	case err != nil || !r.Manifest.Engine:
		return err
	case r.Engine != "":
		major, err = dump.CheckEmpty(ctx, dump.Server{URL: r.Engine})
	case major != 0 && !resumed:
		return fmt.Errorf("%s already holds an engine, which a restore does not overwrite: name a new folder, and take the keys from this one with --keys", r.Dir)
	default:
		var bin engine.Binaries
		bin, err = engine.Default()
		major = bin.Major
	}
	if err != nil {
		return err
	}
	return dump.Check(filepath.Join(r.From, engineName), major)
}

// openStore finds the place for the store, and sees that it is free. One that has the
// backup's very root is from an earlier try, or never moved on.
func (r *Restore) openStore(ctx context.Context) (fill func() error, closeStore func(), _ error) {
	fill, closeStore = func() error { return nil }, func() {}
	if r.KeepStore {
		return fill, closeStore, nil
	}
	var (
		root  store.Root
		place string
		put   func(store.Source) error
	)
	location := r.Store
	if location == "" && r.Manifest.Local && !r.Remote && !inUse(r.storeFile()) {
		location = r.storeFile()
	}
	if location == "" && r.Objects != "" {
		return nil, closeStore, errors.New("this restore goes through the DSP, which chooses the bucket: give --objects to the DSP, and not here")
	}
	if location == "" {
		cloud, dsp, theirs, err := r.dialDSP(ctx)
		if err != nil {
			return nil, closeStore, err
		}
		root, place, closeStore = theirs, dsp.String(), cloud.Close
		put = func(version store.Source) error { return transfer.Import(ctx, dsp, version) }
	} else {
		if place = "the store's database"; !store.IsURL(location) {
			place = location
			r.making(location)
			if err := os.MkdirAll(filepath.Dir(location), 0o700); err != nil {
				return nil, closeStore, err
			}
		}
		s, err := store.OpenWith(ctx, location, store.Options{Objects: r.Objects})
		if err != nil {
			return nil, closeStore, err
		}
		if r.Objects != "" { // the bucket is this store's now, so a second try needs it
			r.undo = slices.DeleteFunc(r.undo, func(path string) bool { return path == location })
		}
		closeStore = func() { s.Close() }
		if root, err = s.Root(ctx); err == nil && root.Seq != 0 && root.Seq == r.Manifest.Seq {
			_, err = store.Check(ctx, s)
		}
		if err != nil {
			return nil, closeStore, fmt.Errorf("%s: %w", place, err)
		}
		put = func(version store.Source) error {
			_, err := store.Import(ctx, s, version)
			return err
		}
	}
	if root.Seq == r.Manifest.Seq && sum(root.Data) == r.Manifest.Root {
		if root.Seq != 0 {
			r.Say("The store is left as it is: %s has the backup's version already.", place)
		}
		return fill, closeStore, nil
	}
	if root.Seq != 0 {
		return nil, closeStore, fmt.Errorf("%s already holds data, which a restore does not overwrite: "+
			"use an empty store, or restore the engine alone with --keep-store", place)
	}
	return func() error {
		r.Say("Copying the store to %s.", place)
		saved, err := store.OpenToRead(ctx, filepath.Join(r.From, storeName))
		if err != nil {
			return err
		}
		defer saved.Close()
		return put(exportOf(saved))
	}, closeStore, nil
}

// placeKeys leaves alone any bundle that Dir has.
func (r *Restore) placeKeys() error {
	if r.Keys == "" {
		return nil
	}
	for name, path := range keyFiles(r.Keys, bundle.Path(r.Keys, role.Proxy)) {
		if to := filepath.Join(r.Dir, name); !exists(to) {
			r.making(to)
			if err := copyKey(path, to); err != nil {
				return err
			}
		}
	}
	return nil
}

func (r *Restore) loadEngine(ctx context.Context, passwords engine.Passwords) error {
	if !r.Manifest.Engine {
		return nil
	}
	r.Say("Loading the engine.")
	server := dump.Server{URL: r.Engine}
	if server.URL == "" {
		dir := stack.EnginePath(r.Dir)
		if err := engine.Remove(ctx, dir); err != nil { // no cluster is there, unless from an earlier try
			return err
		}
		r.making(dir)
		e, err := engine.Start(ctx, engine.Config{Dir: dir, Passwords: passwords})
		if err != nil {
			return err
		}
		defer e.Close()
		server = dump.Server{URL: e.URL(), Private: true, Bin: e.Binaries().Dir}
	}
	notes, err := dump.Load(ctx, filepath.Join(r.From, engineName), server, catalog.Install)
	for _, note := range notes {
		r.Say("Note: %s.", note)
	}
	return err
}
