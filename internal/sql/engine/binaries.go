package engine

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// The major versions of PostgreSQL that have been tested as the engine.
const (
	minVersion = 15
	maxVersion = 18
)

// BinEnv names the variable that overrides the search for PostgreSQL's binaries.
const BinEnv = "PGSLRQ_PG_BIN"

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

// Binaries are the server programs of one major version.
type Binaries struct {
	Dir   string
	Major int
}

// BinariesIn returns the server in a folder.
func BinariesIn(dir string) (Binaries, error) {
	abs, err := filepath.Abs(dir)
	if err != nil {
		return Binaries{}, err
	}
	if _, err := os.Stat(filepath.Join(abs, "initdb")); err == nil {
		if major := versionOf(filepath.Join(abs, "postgres")); major >= minVersion {
			return Binaries{abs, major}, nil
		}
	}
	return Binaries{}, fmt.Errorf("%w in %s of version %d or later", ErrNoBinaries, dir, minVersion)
}

// BinDir returns the folder of the binaries that a new engine would use.
func BinDir() (string, error) {
	b, err := Default()
	return b.Dir, err
}

// Default returns the binaries that a new engine would use.
func Default() (Binaries, error) {
	const hint = "install it (Debian, Ubuntu: apt-get install postgresql; " +
		"Red Hat, Fedora: dnf install postgresql-server; macOS: brew install postgresql@17), " +
		"or set " + BinEnv + " to the folder that holds initdb"
	if dir := os.Getenv(BinEnv); dir != "" {
		b, err := BinariesIn(dir)
		if err != nil {
			err = fmt.Errorf("%s: %w: %s", BinEnv, err, hint)
		}
		return b, err
	}
	var untested Binaries
	for _, dir := range candidateFolders() {
		b, err := BinariesIn(dir)
		if err == nil && b.Major <= maxVersion {
			return b, nil
		}
		untested = cmp.Or(untested, b)
	}
	if untested.Dir != "" {
		return untested, nil
	}
	return Binaries{}, fmt.Errorf("%w of version %d or later: %s", ErrNoBinaries, minVersion, hint)
}

// Newest returns the binaries that an upgrade goes to: those that BinEnv names, or
// else the newest tested version on the machine.
func Newest() (Binaries, error) {
	newest, err := Default()
	if err != nil || os.Getenv(BinEnv) != "" {
		return newest, err
	}
	for _, dir := range candidateFolders() {
		if b, err := BinariesIn(dir); err == nil && b.Major <= maxVersion && (b.Major > newest.Major || newest.Major > maxVersion) {
			newest = b
		}
	}
	return newest, nil
}

// Find returns the binaries of the major version that made an engine's folder.
func Find(major int) (Binaries, error) {
	for _, dir := range searchOrder() {
		if b, err := BinariesIn(dir); err == nil && b.Major == major {
			return b, nil
		}
	}
	return Binaries{}, fmt.Errorf("%w of version %[2]d, which made the engine's folder and alone can read it. "+
		"Install it again beside any other (Debian, Ubuntu: apt-get install postgresql-%[2]d; "+
		"Red Hat, Fedora: dnf install postgresql%[2]d-server; macOS: brew install postgresql@%[2]d), "+
		"or name the folder of its initdb, with "+BinEnv+" or pgslrq upgrade --old-pg-bin. "+
		"After pgslrq upgrade it is needed no more. Without it, pgslrq restore puts a backup on a newer version. "+
		"The folder is unchanged: moving it aside would lose roles, grants, views and plaintext tables", ErrNoBinaries, major)
}

// Program returns the path of one of PostgreSQL's programs, such as psql: the one
// beside a new engine's server or, since some builds have no clients, another.
func Program(name string) (string, error) {
	for _, dir := range searchOrder() {
		if path, err := exec.LookPath(filepath.Join(dir, name)); err == nil {
			return path, nil
		}
	}
	return exec.LookPath(name)
}

// ProgramFor returns the path and version of the oldest pg_dump or pg_restore that
// is of the given major version or later. It looks in first before the usual places.
func ProgramFor(name string, major int, first ...string) (path string, version int, _ error) {
	for _, dir := range slices.Concat(first, searchOrder(), filepath.SplitList(os.Getenv("PATH"))) {
		if !filepath.IsAbs(dir) {
			continue
		}
		if v := versionOf(filepath.Join(dir, name)); v >= major && (path == "" || v < version) {
			if path, version = filepath.Join(dir, name), v; v == major {
				break
			}
		}
	}
	if path == "" {
		return "", 0, fmt.Errorf("no %s of version %[2]d or later found: install it (Debian, Ubuntu: apt-get install postgresql-client-%[2]d), or add its folder to PATH", name, major)
	}
	return path, version, nil
}

func searchOrder() []string {
	if dir := os.Getenv(BinEnv); dir != "" {
		dir, _ = filepath.Abs(dir) // "" is in no one's way
		return append([]string{dir}, candidateFolders()...)
	}
	return candidateFolders()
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
		slices.Reverse(found)
		dirs = append(dirs, found...)
	}
	return dirs
}

var versionPattern = regexp.MustCompile(`\(PostgreSQL\) (\d+)`)

// versionOf returns the major version of a program, or 0 if it does not run.
func versionOf(program string) int {
	out, err := exec.Command(program, "--version").Output()
	m := versionPattern.FindSubmatch(out)
	if err != nil || m == nil {
		return 0
	}
	v, _ := strconv.Atoi(string(m[1])) // 0 on overflow would do as well
	return v
}
