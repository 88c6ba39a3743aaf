package pgtest

import (
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"testing"

	"github.com/pgslrq/pgslrq/internal/sql/engine"
)

// Binaries returns the server of one major version, which it installs if need be.
func Binaries(t testing.TB, major int) engine.Binaries {
	t.Helper()
	_, self, _, _ := runtime.Caller(0)
	cmd := exec.Command(filepath.Join(filepath.Dir(self), "../../../scripts/pg-bin"), strconv.Itoa(major))
	cmd.Stderr = os.Stderr
	dir, err := cmd.Output()
	if err != nil {
		t.Fatalf("PostgreSQL %d: %v", major, err)
	}
	return engine.Binaries{Dir: strings.TrimSpace(string(dir)), Major: major}
}
