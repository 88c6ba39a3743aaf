package engine

// An upgrade works on a copy of the old cluster and on a new one, both in a scratch
// folder. Renaming the new home to postgres.next is what commits it. Until then the
// old home has not been written to, and from then on any start finishes the job.

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/pgslrq/pgslrq/internal/host/disk"
)

const (
	nextHomeName   = homeName + ".next"
	scratchPattern = "scratch-*"
)

// Version returns the major version of PostgreSQL that made the engine in a folder,
// or 0 if there is none.
func Version(dir string) (int, error) {
	major, err := homeVersion(filepath.Join(dir, nextHomeName))
	if major != 0 || err != nil {
		return major, err
	}
	return homeVersion(filepath.Join(dir, homeName))
}

func homeVersion(home string) (int, error) {
	path := filepath.Join(home, dataName, "PG_VERSION")
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return 0, nil
	}
	if err != nil {
		return 0, err
	}
	major, err := strconv.Atoi(strings.TrimSpace(string(text)))
	if err != nil || major <= 0 {
		return 0, fmt.Errorf("%s is damaged", path)
	}
	return major, nil
}

// A Workshop is an engine's folder, locked and at rest, with room beside it.
type Workshop struct {
	// Scratch is a private folder that Close removes.
	Scratch string

	folder    *folder
	passwords Passwords
	engines   []*Engine
}

// OpenWorkshop takes the folder of an engine that is not running.
func OpenWorkshop(dir string) (_ *Workshop, err error) {
	w := &Workshop{}
	if w.folder, err = openFolder(dir, nil); err != nil {
		return nil, err
	}
	if w.passwords, err = readPasswords(filepath.Join(dir, passwordsName)); err == nil {
		w.Scratch, err = os.MkdirTemp(w.folder.dir, scratchPattern)
	}
	if err != nil {
		w.folder.close()
		return nil, err
	}
	return w, nil
}

// Close stops the workshop's engines, and removes them.
func (w *Workshop) Close() {
	for _, e := range w.engines {
		e.Close()
	}
	os.RemoveAll(w.Scratch)
	w.folder.close()
}

func (w *Workshop) start(ctx context.Context, cfg Config) (*Engine, error) {
	e, err := start(ctx, cfg, w.folder.owner)
	if err == nil {
		w.engines = append(w.engines, e)
	}
	return e, err
}

// StartCopy runs a copy of the engine, which may be changed freely.
func (w *Workshop) StartCopy(ctx context.Context, bin Binaries) (*Engine, error) {
	claim, err := w.folder.claimHome(ctx)
	if err != nil {
		return nil, err
	}
	defer claim.Close()
	dir := filepath.Join(w.Scratch, "copy")
	if err := copyData(ctx, w.folder.home, filepath.Join(dir, homeName)); err != nil {
		return nil, fmt.Errorf("copy the engine's data: %w", err)
	}
	if err := writePasswords(dir, w.passwords); err != nil {
		return nil, err
	}
	return w.start(ctx, Config{Dir: dir, Bin: bin, NoSync: true})
}

func copyData(ctx context.Context, from *os.Root, home string) error {
	return fs.WalkDir(from.FS(), dataName, func(name string, d fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case ctx.Err() != nil:
			return ctx.Err()
		case d.IsDir():
			return os.MkdirAll(filepath.Join(home, name), 0o700)
		case d.Type() == fs.ModeSocket: // left by a proxy that was killed
			return nil
		case !d.Type().IsRegular(): // the copy would write to what the link leads to
			return fmt.Errorf("%s is a link: move what it leads to into the folder, or drop the tablespace", name)
		}
		src, err := from.Open(name)
		if err != nil {
			return err
		}
		defer src.Close()
		dst, err := os.OpenFile(filepath.Join(home, name), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
		if err != nil {
			return err
		}
		_, err = io.Copy(dst, src)
		return errors.Join(err, dst.Close())
	})
}

// StartNew runs an empty engine with the same passwords.
func (w *Workshop) StartNew(ctx context.Context, bin Binaries) (*Engine, error) {
	return w.start(ctx, Config{Dir: filepath.Join(w.Scratch, "new"), Bin: bin, Passwords: w.passwords})
}

// Adopt stops an engine from StartNew, and puts it in the old one's place. It
// returns where the old one's files now are. Only Close may follow.
func (w *Workshop) Adopt(e *Engine) (kept string, err error) {
	e.Close()
	if err := disk.Rename(e.folder.homePath(), filepath.Join(w.folder.dir, nextHomeName)); err != nil {
		return "", err
	}
	return finishUpgrade(w.folder.dir)
}

// finishUpgrade puts a committed new home in place, if there is one.
func finishUpgrade(dir string) (kept string, err error) {
	home, next := filepath.Join(dir, homeName), filepath.Join(dir, nextHomeName)
	if major, err := homeVersion(next); major == 0 {
		return "", err
	}
	major, err := homeVersion(home)
	if err != nil {
		return "", err
	}
	if major != 0 {
		kept = fmt.Sprint(home, "-", major)
		for n := 2; exists(kept); n++ {
			kept = fmt.Sprint(home, "-", major, ".", n)
		}
		if err := disk.Rename(home, kept); err != nil {
			return "", err
		}
	}
	return kept, disk.Rename(next, home)
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

// clearScratch removes what a killed workshop has left. What resists goes next time.
func clearScratch(dir string) {
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		if match, _ := filepath.Match(scratchPattern, entry.Name()); match {
			os.RemoveAll(filepath.Join(dir, entry.Name()))
		}
	}
}
