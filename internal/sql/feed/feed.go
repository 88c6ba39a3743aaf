// Package feed lets the engine pull rows from the proxy.
//
// A guard or a feed is a file_fdw table whose program is the shell script in script.sh.
// For each scan, the engine runs it, and reads COPY's binary format from it:
//
//	script → proxy   makes a FIFO, and writes a line to the FIFO "requests": its
//	                 parent's pid, which names the session; its own; and the table
//	proxy → script   writes the rows to that FIFO, and removes it if they are whole
//	script → engine  copies the rows. If the FIFO is still there, it adds bytes that
//	                 are no row, and fails. So a stream that breaks off is an error.
//
// The FIFOs are in a folder whose name only the proxy and the engine's user can learn.
// The engine reads ahead, so it waits in the message that starts a scan until the proxy
// has answered. That tells the proxy which statement is asking.
package feed

import (
	"bufio"
	"context"
	"crypto/rand"
	"crypto/sha256"
	_ "embed"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"time"
)

//go:embed script.sh
var script string

// Script returns the program for an engine that the proxies with these folders use.
func Script(folders []string) []byte {
	var words []string
	for _, folder := range folders {
		words = append(words, "'"+strings.ReplaceAll(folder, "'", `'\''`)+"'")
	}
	return []byte(strings.Replace(script, "FOLDERS", strings.Join(words, " "), 1))
}

// Requests returns the path of a folder's FIFO.
func Requests(folder string) string { return filepath.Join(folder, "requests") }

// A Source is the kind of foreign table that is scanned.
type Source string

// The sources.
const (
	Guard  Source = "guard"  // all of a table
	Feed   Source = "feed"   // the rows that a rewritten statement needs
	Funnel Source = "funnel" // a client's data for COPY FROM, as it was sent
)

// A Request asks for one scan of a table.
type Request struct {
	Source  Source
	TableID string
	// Digest is that of the table's stored definition, as [Digest] gives it.
	Digest string
}

// Digest stands for a table's stored definition.
func Digest(meta []byte) string {
	sum := sha256.Sum256(meta)
	return hex.EncodeToString(sum[:8])
}

// A Handler writes the rows for a request. Unless it returns nil, the scan fails.
// A write fails once the engine wants no more.
type Handler func(Request, io.Writer) error

// A Server serves the feeds of one proxy.
type Server struct {
	folder   string
	requests *os.File
	sessions sync.Map // Handler by the backend's pid
	serving  sync.WaitGroup
	life     context.Context
	stop     context.CancelFunc
}

const folderPrefix = "pgslrq-feed-"

// Listen makes a folder in the directory for temporary files.
func Listen() (_ *Server, err error) {
	parent, err := os.MkdirTemp("", folderPrefix)
	if err != nil {
		return nil, err
	}
	s := &Server{folder: filepath.Join(parent, rand.Text())}
	// The engine may be another user, who can pass through both but list neither.
	err = errors.Join(os.Chmod(parent, 0o711), os.Mkdir(s.folder, 0o700), os.Chmod(s.folder, 0o733),
		syscall.Mkfifo(Requests(s.folder), 0o600), os.Chmod(Requests(s.folder), 0o666))
	if err == nil {
		s.requests, err = os.OpenFile(Requests(s.folder), os.O_RDWR, 0)
	}
	if err != nil {
		os.RemoveAll(parent)
		return nil, err
	}
	s.life, s.stop = context.WithCancel(context.Background())
	return s, nil
}

// Folder is a secret between the proxy and the engine.
func (s *Server) Folder() string { return s.folder }

// ClearIfDead removes the folder of a proxy that has gone, and reports whether it has.
func ClearIfDead(folder string) bool {
	f, err := os.OpenFile(Requests(folder), os.O_WRONLY|syscall.O_NONBLOCK, 0)
	if err == nil {
		f.Close()
		return false
	}
	remove(folder)
	return true
}

// remove takes the requests away first, so that no script takes its FIFO's going for success.
func remove(folder string) {
	if parent := filepath.Dir(folder); strings.HasPrefix(filepath.Base(parent), folderPrefix) {
		os.Remove(Requests(folder))
		os.RemoveAll(parent)
	}
}

// Start serves until Close. leader returns the backend that a parallel worker serves.
func (s *Server) Start(leader func(ctx context.Context, worker uint32) uint32) {
	s.serving.Go(func() {
		for lines := bufio.NewScanner(s.requests); lines.Scan() && s.life.Err() == nil; {
			if backend, fifo, req, ok := parseRequest(lines.Text()); ok {
				s.serving.Go(func() {
					handler, known := s.sessions.Load(backend)
					if !known {
						handler, _ = s.sessions.Load(leader(s.life, backend))
					}
					h, _ := handler.(Handler)
					s.serve(filepath.Join(s.folder, fifo), req, h)
				})
			}
		}
	})
}

func parseRequest(line string) (backend uint32, fifo string, req Request, ok bool) {
	var script uint32
	_, err := fmt.Sscanf(line, "%d %d %s %s %s", &backend, &script, &req.Source, &req.TableID, &req.Digest)
	return backend, fmt.Sprint(script), req, err == nil
}

// openPatience is how long a script may take to open its FIFO. One that has been killed never does.
const openPatience = time.Minute

// serve answers with no rows and a failure if the handler is nil.
func (s *Server) serve(path string, req Request, h Handler) {
	var fifo *os.File
	for pause, began := 20*time.Microsecond, time.Now(); ; pause = min(2*pause, 10*time.Millisecond) {
		var err error
		if fifo, err = os.OpenFile(path, os.O_WRONLY|syscall.O_NONBLOCK|syscall.O_NOFOLLOW, 0); err == nil {
			break
		}
		if !errors.Is(err, syscall.ENXIO) || time.Since(began) > openPatience || s.life.Err() != nil {
			return
		}
		time.Sleep(pause)
	}
	defer fifo.Close()
	defer context.AfterFunc(s.life, func() { fifo.Close() })()
	if info, err := fifo.Stat(); err != nil || info.Mode().Type() != fs.ModeNamedPipe {
		return
	}
	if h != nil && h(req, fifo) == nil {
		os.Remove(path)
	}
}

// Handle serves a backend's scans, until the result is called.
func (s *Server) Handle(backend uint32, h Handler) (done func(), err error) {
	marker := filepath.Join(s.folder, fmt.Sprint("session.", backend))
	if err := os.WriteFile(marker, nil, 0o600); err != nil {
		return nil, err
	}
	s.sessions.Store(backend, h)
	return func() {
		s.sessions.Delete(backend)
		os.Remove(marker)
	}, nil
}

// Close ends every scan, and removes the folder.
func (s *Server) Close() {
	s.stop()
	_, _ = s.requests.WriteString("\n") // closing does not end a read of a FIFO on every system
	s.serving.Wait()
	remove(s.folder)
	s.requests.Close()
}
