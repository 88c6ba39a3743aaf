package pgtest

import (
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/pgslrq/pgslrq/internal/sql/engine"
)

// Binaries returns the server of one major version, which it installs if need be.
func Binaries(t testing.TB, major int) engine.Binaries {
	t.Helper()
	_, self, _, _ := runtime.Caller(0)
	script, err := os.Open(filepath.Join(filepath.Dir(self), "../../../scripts/pg-bin"))
	if err != nil {
		t.Fatal(err)
	}
	defer script.Close()
	// Tests run side by side, and one install must not replace another.
	if err := syscall.Flock(int(script.Fd()), syscall.LOCK_EX); err != nil {
		t.Fatal(err)
	}
	cmd := exec.Command(script.Name(), strconv.Itoa(major))
	cmd.Stderr = os.Stderr
	dir, err := cmd.Output()
	if err != nil {
		t.Fatalf("PostgreSQL %d: %v", major, err)
	}
	return engine.Binaries{Dir: strings.TrimSpace(string(dir)), Major: major}
}
