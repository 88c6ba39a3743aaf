package engine

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
)

// minVersion is the oldest major version of PostgreSQL that can be the engine.
const minVersion = 15

// BinEnv names the variable that overrides the search for PostgreSQL's binaries.
const BinEnv = "PGSLRQ_PG_BIN"

const installHint = "install it (Debian, Ubuntu: apt-get install postgresql; " +
	"Red Hat, Fedora: dnf install postgresql-server postgresql-contrib; macOS: brew install postgresql@17), " +
	"or set " + BinEnv + " to the folder that holds initdb"

// ErrNoBinaries means that the machine has no PostgreSQL server that will do.
var ErrNoBinaries = errors.New("no PostgreSQL server found")

var usualFolders = []string{
	"/usr/lib/postgresql/*/bin",
	"/usr/pgsql-*/bin",
	"/usr/local/pgsql/bin",
	"/opt/homebrew/opt/postgresql*/bin",
	"/usr/local/opt/postgresql*/bin",
	"/home/linuxbrew/.linuxbrew/opt/postgresql*/bin",
}

// BinDir returns the folder of the binaries that a new engine would use.
func BinDir() (string, error) { return findBinaries(0) }

// Program returns the path of one of PostgreSQL's programs, such as psql: the one
// beside a new engine's server or, since some builds have no clients, another.
func Program(name string) (string, error) {
	dirs := candidateFolders()
	if dir, err := BinDir(); err == nil {
		dirs = append([]string{dir}, dirs...)
	}
	for _, dir := range dirs {
		if path, err := exec.LookPath(filepath.Join(dir, name)); err == nil {
			return path, nil
		}
	}
	return exec.LookPath(name)
}

// findBinaries looks for one major version, which a data folder dictates, or
// with major 0 for the first that is new enough.
func findBinaries(major int) (string, error) {
	dirs, where := []string{os.Getenv(BinEnv)}, ""
	if dirs[0] == "" {
		dirs = candidateFolders()
	} else {
		where = fmt.Sprintf(" in %s (%s)", dirs[0], BinEnv)
	}
	for _, dir := range dirs {
		if v := versionIn(dir); v >= minVersion && (major == 0 || v == major) {
			return filepath.Abs(dir)
		}
	}
	if major != 0 {
		return "", fmt.Errorf("%w%s of version %d, which made the engine's folder: %s", ErrNoBinaries, where, major, installHint)
	}
	return "", fmt.Errorf("%w%s of version %d or later: %s", ErrNoBinaries, where, minVersion, installHint)
}

func candidateFolders() []string {
	var dirs []string
	if path, err := exec.LookPath("postgres"); err == nil {
		if path, err = filepath.EvalSymlinks(path); err == nil {
			dirs = append(dirs, filepath.Dir(path))
		}
	}
	if out, err := exec.Command("pg_config", "--bindir").Output(); err == nil {
		dirs = append(dirs, strings.TrimSpace(string(out)))
	}
	for _, pattern := range usualFolders {
		found, _ := filepath.Glob(pattern) // the patterns are well formed
		for i := len(found) - 1; i >= 0; i-- {
			dirs = append(dirs, found[i])
		}
	}
	return dirs
}

var versionPattern = regexp.MustCompile(`\(PostgreSQL\) (\d+)`)

// versionIn returns the major version of the server in dir, or 0 if it has none.
func versionIn(dir string) int {
	if _, err := os.Stat(filepath.Join(dir, "initdb")); err != nil {
		return 0
	}
	out, err := exec.Command(filepath.Join(dir, "postgres"), "--version").Output()
	m := versionPattern.FindSubmatch(out)
	if err != nil || m == nil {
		return 0
	}
	v, _ := strconv.Atoi(string(m[1])) // 0 on overflow would do as well
	return v
}
