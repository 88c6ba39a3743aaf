package transport

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5"
)

const (
	// socketFolder is in the data directory. Base backups leave out its contents.
	socketFolder = "pg_stat_tmp"
	knockTimeout = 2 * time.Second
	acceptRetry  = 50 * time.Millisecond
)

// A socket is the proxy's own listener in the engine's data directory.
type socket struct {
	listener *net.UnixListener
	folder   *os.Root // confines what root does in a folder that another user can write to
	name     string
	file     fs.FileInfo
	owner    uint32 // the engine's user
}

// findDirectWay returns a function that listens in the engine's data directory, or nil
// if the proxy cannot.
func (s *Server) findDirectWay(ctx context.Context, admin *pgx.Conn) func(context.Context) (listener, error) {
	var reported string
	err := admin.QueryRow(ctx, "SHOW data_directory").Scan(&reported)
	if err != nil {
		return nil
	}
	// The private engine knows its data directory by a path that holds only for itself.
	// That directory is beside the socket that its URL names.
	for _, data := range []string{filepath.Join(admin.Config().Host, "data"), reported, workingDirectory(admin.PgConn().PID())} {
		if !filepath.IsAbs(data) {
			continue
		}
		err := s.tryDirectory(ctx, admin, data)
		if err != nil {
			s.log.Debug("cannot listen in the engine's data directory", "error", err)
			continue
		}
		data, err = filepath.EvalSymlinks(data)
		if err != nil {
			continue
		}
		return func(context.Context) (listener, error) {
			l, err := listenIn(data, s.id)
			if err != nil {
				return nil, err
			}
			go s.acceptFrom(l)
			return l, nil
		}
	}
	return nil
}

// tryDirectory checks that a backend reaches a socket in a folder, and that the kernel
// gives its process id as the engine does. In another container it would not.
func (s *Server) tryDirectory(ctx context.Context, admin *pgx.Conn, data string) error {
	l, err := listenIn(data, s.id)
	if err != nil {
		return err
	}
	defer l.close()
	var reached bool
	err = admin.QueryRow(ctx, "SELECT slrq.knock($1)", s.id).Scan(&reached)
	if err != nil {
		return err
	}
	if !reached {
		return fmt.Errorf("the engine cannot reach a socket in %s", data)
	}
	_ = l.listener.SetDeadline(time.Now().Add(knockTimeout)) // fails only if it is closed
	conn, pid, err := l.accept()
	if err != nil {
		return err
	}
	conn.Close()
	if pid != admin.PgConn().PID() {
		return errors.New("the engine has other process ids than the proxy")
	}
	return nil
}

func listenIn(data, id string) (*socket, error) {
	root, err := os.OpenRoot(data)
	if err != nil {
		return nil, err
	}
	defer root.Close()
	l := &socket{name: "pgslrq-" + id}
	l.folder, err = root.OpenRoot(socketFolder)
	if err != nil {
		return nil, err
	}
	err = l.bind()
	if err != nil {
		l.close()
		return nil, err
	}
	return l, nil
}

// bind makes the socket, and gives it to the folder's owner.
func (l *socket) bind() error {
	folder, err := l.folder.Open(".")
	if err != nil {
		return err
	}
	defer folder.Close()
	info, err := folder.Stat()
	if err != nil {
		return err
	}
	l.owner = info.Sys().(*syscall.Stat_t).Uid

	_ = l.folder.Remove(l.name) // whatever has taken the socket's place
	l.listener, err = net.ListenUnix("unix", &net.UnixAddr{Name: filepath.Join(shortPath(folder), l.name)})
	if err != nil {
		return err
	}
	l.listener.SetUnlinkOnClose(false) // the short path ends with this function
	l.file, err = l.folder.Lstat(l.name)
	if err != nil {
		return err
	}
	return l.folder.Lchown(l.name, int(l.owner), -1)
}

// accept returns a connection from a process of the engine's user.
func (l *socket) accept() (_ net.Conn, pid uint32, _ error) {
	conn, err := l.listener.AcceptUnix()
	if err != nil {
		return nil, 0, err
	}
	user, pid, err := peerOf(conn)
	if err == nil && user != l.owner {
		err = fmt.Errorf("user %d is not the engine's", user)
	}
	if err != nil {
		conn.Close()
		return nil, 0, err
	}
	return conn, pid, nil
}

func (s *Server) acceptFrom(l *socket) {
	failing := false
	for {
		conn, pid, err := l.accept()
		switch {
		case err == nil:
			s.deliver(conn, pid)
		case errors.Is(err, net.ErrClosed):
			return
		default: // descriptors may have run out, and the backend then waits in the backlog
			if !failing {
				s.log.Warn("cannot accept a backend's connection", "error", err)
			}
			time.Sleep(acceptRetry)
		}
		failing = err != nil
	}
}

func peerOf(conn *net.UnixConn) (user, pid uint32, _ error) {
	raw, err := conn.SyscallConn()
	if err != nil {
		return 0, 0, err
	}
	var failure error
	err = raw.Control(func(fd uintptr) { user, pid, failure = peerCredentials(int(fd)) })
	return user, pid, errors.Join(err, failure)
}

func (l *socket) works() bool {
	file, err := l.folder.Lstat(l.name)
	return err == nil && os.SameFile(file, l.file)
}

func (l *socket) close() {
	if l.listener != nil {
		_ = l.folder.Remove(l.name) // if it stays, the next start removes it
		l.listener.Close()
	}
	l.folder.Close()
}
