package transport

import (
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// shortPath returns a path to an open folder that fits in a socket's address.
func shortPath(folder *os.File) string { return fmt.Sprintf("/proc/self/fd/%d", folder.Fd()) }

// workingDirectory returns a path to that of a process. A backend's is the data directory.
func workingDirectory(pid uint32) string { return fmt.Sprintf("/proc/%d/cwd", pid) }

func peerCredentials(fd int) (user, pid uint32, _ error) {
	peer, err := unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
	if err != nil {
		return 0, 0, err
	}
	return peer.Uid, uint32(peer.Pid), nil
}
