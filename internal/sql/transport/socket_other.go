//go:build !linux

package transport

import (
	"errors"
	"os"
)

func shortPath(folder *os.File) string { return folder.Name() }

func workingDirectory(uint32) string { return "" }

// peerCredentials fails, so on these systems the proxy always uses a tunnel.
func peerCredentials(int) (user, pid uint32, _ error) { return 0, 0, errors.ErrUnsupported }
