//go:build !linux

package engine

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
)

// An alias is a short path to the server's home. Here it is a symbolic link.
type alias struct{ forServer, forUs string }

func newAlias(dir string) (*alias, error) {
	tmp, err := os.MkdirTemp("/tmp", "pgslrq") // TMPDIR may itself be too long
	if err != nil {
		return nil, err
	}
	link := filepath.Join(tmp, homeName)
	a := &alias{forServer: link, forUs: link}
	if err = os.Chmod(tmp, 0o711); err == nil {
		err = os.Symlink(dir, link)
	}
	if err != nil {
		a.close()
		return nil, err
	}
	return a, nil
}

func (a *alias) close() { os.RemoveAll(filepath.Dir(a.forUs)) }

// dieWithParent has no counterpart here, so the next start calls stopOrphan.
func dieWithParent(*syscall.SysProcAttr) {}

// stopOrphan ends the server that a killed proxy left running in home.
func stopOrphan(home *os.Root) {
	text, err := home.ReadFile(pidFile)
	if err != nil {
		return
	}
	line, _, _ := strings.Cut(string(text), "\n")
	if pid, err := strconv.Atoi(line); err == nil && pid > 1 {
		_ = syscall.Kill(pid, syscall.SIGQUIT) // the caller waits for the outcome
	}
}
