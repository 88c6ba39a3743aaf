package engine

import (
	"fmt"
	"os"
	"syscall"
)

// An alias is a short path to the server's home. Here it is a descriptor's entry
// in /proc, which also leads past parent folders that the server's user may not
// enter, such as /root.
type alias struct {
	forServer, forUs string
	home             *os.File
}

func newAlias(dir string) (*alias, error) {
	home, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	return &alias{
		forServer: "/proc/self/fd/3", // the first of a command's ExtraFiles
		forUs:     fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), home.Fd()),
		home:      home,
	}, nil
}

func (a *alias) close() { a.home.Close() }

// dieWithParent has the kernel ask for an immediate shutdown when this process dies.
func dieWithParent(attr *syscall.SysProcAttr) { attr.Pdeathsig = syscall.SIGQUIT }

// stopOrphan has nothing to do: an orphan has had its signal from the kernel.
func stopOrphan(*os.Root) {}
