// Package extension builds the C library that gives the engine its encrypted tables,
// and puts it where the engine can load it. The sources are embedded, and
// docs/extension.md describes them.
package extension

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/pgslrq/pgslrq/internal/host/disk"
)

//go:embed src
var sources embed.FS

// FlagsEnv names the variable with extra flags for the compiler, such as -fsanitize=address.
const FlagsEnv = "PGSLRQ_EXTENSION_CFLAGS"

// maxCompilerOutput is how much of a failed compiler's output goes in the error.
const maxCompilerOutput = 4000

// A Target is a build of PostgreSQL on this machine.
type Target struct {
	Major int
	// The rest are the folders that pg_config prints.
	BinDir, LibDir, IncludeDir, ServerIncludeDir string
}

var majorPattern = regexp.MustCompile(`^PostgreSQL (\d+)`)

// TargetIn describes the PostgreSQL whose programs are in a folder.
func TargetIn(ctx context.Context, binDir string) (Target, error) {
	program := filepath.Join(binDir, "pg_config")
	out, err := exec.CommandContext(ctx, program, "--version", "--bindir", "--pkglibdir", "--includedir", "--includedir-server").Output()
	if err != nil {
		return Target{}, fmt.Errorf("run pg_config, which some systems pack with the server's headers: %w", err)
	}
	lines := strings.Split(strings.TrimSpace(string(out)), "\n")
	version := majorPattern.FindStringSubmatch(lines[0])
	if len(lines) != 5 || version == nil {
		return Target{}, fmt.Errorf("%s is not PostgreSQL's", program)
	}
	major, err := strconv.Atoi(version[1])
	return Target{Major: major, BinDir: lines[1], LibDir: lines[2], IncludeDir: lines[3], ServerIncludeDir: lines[4]}, err
}

// digest identifies the source files whose names end in suffix, and the flags that they
// are built with.
func digest(suffix string) string {
	hash := sha256.New()
	// Reading embedded files cannot fail.
	_ = fs.WalkDir(sources, "src", func(name string, _ fs.DirEntry, _ error) error {
		if strings.HasSuffix(name, suffix) {
			text, _ := sources.ReadFile(name)
			fmt.Fprintf(hash, "%s %d\n%s", name, len(text), text)
		}
		return nil
	})
	fmt.Fprint(hash, commonFlags, os.Getenv(FlagsEnv))
	return fmt.Sprintf("%x", hash.Sum(nil)[:8])
}

// version identifies the library.
var version = sync.OnceValue(func() string { return digest("") })

// fileName is the library's name in PostgreSQL's folder of libraries, and in a package.
// Each version has its own name, so an upgrade never overwrites a file that is mapped.
func fileName(major int) string { return fmt.Sprintf("pgslrq-pg%d-%s.so", major, version()) }

// prebuilt returns the library that came with this program in a package or an archive,
// or nil.
func prebuilt(major int) []byte {
	program, err := os.Executable()
	if err != nil {
		return nil
	}
	for _, folder := range []string{"lib", "../lib/pgslrq"} {
		library, err := os.ReadFile(filepath.Join(filepath.Dir(program), folder, fileName(major)))
		if err == nil {
			return library
		}
	}
	return nil
}

// Build returns the library for a target. It compiles each version once for each user.
func Build(ctx context.Context, target Target) ([]byte, error) {
	config, err := os.ReadFile(filepath.Join(target.ServerIncludeDir, "pg_config.h"))
	if err != nil {
		return nil, fmt.Errorf("the headers of PostgreSQL %[1]d are not in %[2]s: install them "+
			"(Debian, Ubuntu: apt-get install postgresql-server-dev-%[1]d; Red Hat, Fedora: dnf install postgresql%[1]d-devel or postgresql-server-devel)",
			target.Major, target.ServerIncludeDir)
	}
	cache, err := os.UserCacheDir()
	if err != nil {
		return compile(ctx, target, "")
	}
	configSum := sha256.Sum256(config)
	folder := filepath.Join(cache, "pgslrq", fmt.Sprintf("%s-%x", digest(".h"), configSum[:8]))
	return buildCached(ctx, target, folder)
}

// buildCached lets one process compile while the others wait. It does without a cache
// that cannot be written.
func buildCached(ctx context.Context, target Target, folder string) ([]byte, error) {
	path := filepath.Join(folder, fileName(target.Major))
	for {
		library, err := os.ReadFile(path)
		if err == nil {
			return library, nil
		}
		lock, err := disk.LockDir(folder)
		if err == nil {
			defer lock.Release()
			break
		}
		if !errors.Is(err, disk.ErrLocked) {
			return compile(ctx, target, "")
		}
		select {
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		case <-time.After(100 * time.Millisecond):
		}
	}
	library, err := os.ReadFile(path) // the lock's last holder may have just written it
	if err == nil {
		return library, nil
	}
	library, err = compile(ctx, target, folder)
	if err == nil {
		_ = disk.WriteFile(path, library) // if this fails, the next start compiles again
	}
	return library, err
}

// compile keeps the object files in a cache folder, if it is given one. A change to one
// source file then compiles only that file.
func compile(ctx context.Context, target Target, cache string) ([]byte, error) {
	compiler, err := findCompiler()
	if err != nil {
		return nil, err
	}
	scratch, err := os.MkdirTemp("", "pgslrq-build")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(scratch)
	err = os.CopyFS(scratch, sources)
	if err != nil {
		return nil, err
	}
	folder := filepath.Join(scratch, "src")
	run := func(args ...string) error {
		args = slices.Concat(compiler[1:], args, strings.Fields(os.Getenv(FlagsEnv)))
		cmd := exec.CommandContext(ctx, compiler[0], args...)
		cmd.Dir = folder
		out, err := cmd.CombinedOutput()
		if err != nil && len(out) > 0 {
			return fmt.Errorf("%s: %w: %s", compiler[0], err, bytes.TrimSpace(out[:min(len(out), maxCompilerOutput)]))
		}
		return err
	}

	files, _ := fs.Glob(os.DirFS(folder), "*.c") // the pattern is well formed
	objects := make([]string, len(files))
	failures := make([]error, len(files))
	cores := make(chan struct{}, runtime.GOMAXPROCS(0))
	var compiling sync.WaitGroup
	for i, file := range files {
		objects[i] = filepath.Join(cmp.Or(cache, folder), digest("/"+file)+".o")
		_, err := os.Stat(objects[i])
		if err == nil {
			continue
		}
		compiling.Go(func() {
			cores <- struct{}{}
			defer func() { <-cores }()
			draft := filepath.Join(folder, file+".o")
			failures[i] = run(append(compileFlags(target), "-c", file, "-o", draft)...)
			if failures[i] == nil {
				failures[i] = copyFile(draft, objects[i])
			}
		})
	}
	compiling.Wait()
	failed := slices.IndexFunc(failures, func(err error) bool { return err != nil })
	if failed >= 0 {
		return nil, failures[failed]
	}
	err = run(slices.Concat(linkFlags(target), []string{"-o", "library.so"}, objects, []string{"-lm"})...)
	if err != nil {
		return nil, err
	}
	return os.ReadFile(filepath.Join(folder, "library.so"))
}

// findCompiler returns a program and its first arguments.
func findCompiler() ([]string, error) {
	named := strings.Fields(os.Getenv("CC"))
	if len(named) > 0 {
		return named, nil
	}
	for _, name := range []string{"cc", "gcc", "clang"} {
		_, err := exec.LookPath(name)
		if err == nil {
			return []string{name}, nil
		}
	}
	return nil, errors.New("there is no C compiler: install one " +
		"(Debian, Ubuntu: apt-get install gcc libc6-dev; Red Hat, Fedora: dnf install gcc; macOS: xcode-select --install)")
}

func copyFile(from, to string) error {
	content, err := os.ReadFile(from)
	if err != nil {
		return err
	}
	return disk.WriteFile(to, content)
}

// commonFlags has the flags that PostgreSQL's headers rely on. Those that pg_config
// prints may be for another compiler.
var commonFlags = []string{
	"-O2", "-fPIC", "-fno-strict-aliasing", "-fwrapv", "-fstack-protector-strong", "-D_GNU_SOURCE",
	"-Werror=implicit-function-declaration",
}

func compileFlags(target Target) []string {
	return slices.Concat(commonFlags, []string{"-isystem", target.ServerIncludeDir, "-idirafter", target.IncludeDir, "-idirafter", "fallback"})
}

func linkFlags(target Target) []string {
	if runtime.GOOS == "darwin" {
		return []string{"-bundle", "-bundle_loader", filepath.Join(target.BinDir, "postgres")}
	}
	return []string{"-shared", "-Wl,-Bsymbolic", "-Wl,-z,relro,-z,now"}
}

// WriteTo puts the library for a target in a folder, and returns the file's path.
func WriteTo(ctx context.Context, target Target, folder string) (string, error) {
	library := prebuilt(target.Major)
	if library == nil {
		var err error
		library, err = Build(ctx, target)
		if err != nil {
			return "", err
		}
	}
	path := filepath.Join(folder, fileName(target.Major))
	err := disk.WriteFile(path, library)
	if err != nil {
		return "", err
	}
	return path, os.Chmod(path, 0o644)
}
