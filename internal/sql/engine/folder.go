package engine

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"regexp"
	"strconv"
	"syscall"
	"time"

	"github.com/pgslrq/pgslrq/internal/host/disk"
)

const (
	homeName = "postgres"
	// orphanWait bounds the wait for the processes of an earlier server to go.
	orphanWait = 30 * time.Second
)

// A folder is an engine's place on disk, locked for this process:
//
//	lock, passwords.json   ours
//	postgres/              the server's home: its socket, and data/
//	postgres-15/           the home as it was before an upgrade from that version
type folder struct {
	dir   string
	lock  *disk.Lock
	owner *syscall.Credential // whom the server runs as; nil for this process's user
	// home confines what root does in a folder that another user can write to.
	home  *os.Root
	alias *alias
}

// openFolder gives a new home to owner, if that is not nil.
func openFolder(dir string, owner *syscall.Credential) (_ *folder, err error) {
	f := &folder{owner: owner}
	if f.dir, err = filepath.Abs(dir); err != nil {
		return nil, err
	}
	if f.lock, err = disk.LockDir(f.dir); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			f.close()
		}
	}()
	if _, err := finishUpgrade(f.dir); err != nil {
		return nil, err
	}
	clearScratch(f.dir)
	if err := os.MkdirAll(f.homePath(), 0o700); err != nil {
		return nil, err
	}
	if f.home, err = os.OpenRoot(f.homePath()); err != nil {
		return nil, err
	}
	if os.Geteuid() == 0 {
		if err := f.handOver(); err != nil {
			return nil, err
		}
	}
	if f.alias, err = newAlias(f.homePath()); err != nil {
		return nil, err
	}
	return f, nil
}

// Remove deletes an engine's folder, once no process from an earlier run writes there.
func Remove(ctx context.Context, dir string) error {
	f, err := openFolder(dir, nil)
	if err != nil {
		return err
	}
	defer f.close()
	claim, err := f.claimHome(ctx)
	if err != nil {
		return err
	}
	defer claim.Close()
	return os.RemoveAll(dir)
}

func (f *folder) close() {
	if f.alias != nil {
		f.alias.close()
	}
	if f.home != nil {
		f.home.Close()
	}
	f.lock.Release()
}

func (f *folder) homePath() string { return filepath.Join(f.dir, homeName) }

// plainSocketDir matches a path that fits in a socket's address with the
// socket's name, and that every client reads from a URL in the same way.
var plainSocketDir = regexp.MustCompile(`^[\w/.-]{1,85}$`)

// socketDir is where this process finds the server's socket.
func socketDir(home string, a *alias) string {
	if plainSocketDir.MatchString(home) {
		return home
	}
	return a.forUs
}

// handOver picks the user that the server runs as, since it refuses to be root.
// A home that already has another owner keeps it. One that root owns is new, or
// was copied by root, and is given away whole.
func (f *folder) handOver() error {
	info, err := f.home.Stat(".")
	if err != nil {
		return err
	}
	if st := info.Sys().(*syscall.Stat_t); st.Uid != 0 {
		f.owner = &syscall.Credential{Uid: st.Uid, Gid: st.Gid}
		return nil
	}
	if f.owner == nil {
		if f.owner, err = unprivilegedUser(); err != nil {
			return err
		}
	}
	// The home itself goes last, so that a crash halfway is made good next time.
	err = fs.WalkDir(f.home.FS(), ".", func(name string, _ fs.DirEntry, err error) error {
		if err != nil || name == "." {
			return err
		}
		return f.give(name)
	})
	if err != nil {
		return err
	}
	return f.give(".")
}

func (f *folder) give(name string) error {
	return f.home.Lchown(name, int(f.owner.Uid), int(f.owner.Gid))
}

func unprivilegedUser() (*syscall.Credential, error) {
	for _, name := range []string{"pgslrq", "postgres", "nobody"} {
		u, err := user.Lookup(name)
		if err != nil {
			continue
		}
		uid, uidErr := strconv.ParseUint(u.Uid, 10, 32)
		gid, gidErr := strconv.ParseUint(u.Gid, 10, 32)
		if uidErr == nil && gidErr == nil && uid != 0 {
			return &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}, nil
		}
	}
	return nil, errors.New("PostgreSQL does not run as root, and there is no user pgslrq, postgres or nobody: add one, or run as an ordinary user")
}

// claimHome opens and locks the server's home. Every PostgreSQL process inherits
// the descriptor and so the lock, which makes getting it a proof that none is
// left from an earlier run, whatever its pid file says.
func (f *folder) claimHome(ctx context.Context) (*os.File, error) {
	home, err := f.home.Open(".")
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeoutCause(ctx, orphanWait,
		fmt.Errorf("a PostgreSQL process from an earlier run still uses %s: end it, and try again", f.homePath()))
	defer cancel()
	for first := true; ; first = false {
		err := disk.TryLock(home)
		if err == nil {
			return home, nil
		}
		if !errors.Is(err, disk.ErrLocked) {
			home.Close()
			return nil, err
		}
		if first {
			stopOrphan(f.home)
		}
		select {
		case <-ctx.Done():
			home.Close()
			return nil, context.Cause(ctx)
		case <-time.After(20 * time.Millisecond):
		}
	}
}
