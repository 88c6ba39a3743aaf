package extension

import (
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/pgslrq/pgslrq/internal/sql/engine"
	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v, want an error with %q", err, text)
	}
}

func mustInstall(t *testing.T, url string) string {
	t.Helper()
	library, err := Install(t.Context(), url)
	if err != nil {
		t.Fatal(err)
	}
	return library
}

func localTarget(t *testing.T) Target {
	t.Helper()
	bin, err := engine.BinDir()
	if err != nil {
		t.Fatal(err)
	}
	target, err := TargetIn(t.Context(), bin)
	if err != nil {
		t.Fatal(err)
	}
	return target
}

func newInstaller(t *testing.T) *installer {
	t.Helper()
	in := &installer{conn: pgtest.Connect(t, pgtest.Database(t))}
	err := in.describe(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	return in
}

func TestConcurrentInstalls(t *testing.T) {
	url := pgtest.Database(t)
	var starts sync.WaitGroup
	for range 4 {
		starts.Go(func() {
			_, err := Install(t.Context(), url)
			if err != nil {
				t.Error(err)
			}
		})
	}
	starts.Wait()
	var objects int
	err := pgtest.Connect(t, url).QueryRow(t.Context(), "SELECT count(*) FROM pg_largeobject_metadata").Scan(&objects)
	if err != nil || objects != 0 {
		t.Errorf("%d large objects are left, error %v", objects, err)
	}
}

func TestALaterStartNeedsNoCompiler(t *testing.T) {
	url := pgtest.Database(t)
	first := mustInstall(t, url)
	t.Setenv("XDG_CACHE_HOME", t.TempDir())
	t.Setenv("CC", "false")
	if second := mustInstall(t, url); second != first {
		t.Errorf("the library moved from %s to %s", first, second)
	}
}

func TestHalfALibraryIsReplaced(t *testing.T) {
	url := pgtest.Database(t)
	library := mustInstall(t, url)
	pgtest.Exec(t, url, "SELECT lo_from_bytea(1, pg_read_binary_file('"+library+"', 0, 5000))", "SELECT lo_export(1, '"+library+"')")
	pgtest.Exec(t, url, "LOAD '"+mustInstall(t, url)+"'")
}

func TestASessionRefusesASecondBuild(t *testing.T) {
	url := pgtest.Database(t)
	first, second := mustInstall(t, url), mustInstall(t, pgtest.Database(t))
	_, err := pgtest.Connect(t, url).Exec(t.Context(), "LOAD '"+first+"'; LOAD '"+second+"'")
	wantError(t, err, "another version of pgslrq")
}

func TestWhatIsMissingIsNamed(t *testing.T) {
	target := localTarget(t)
	t.Setenv("XDG_CACHE_HOME", t.TempDir())
	t.Setenv("HOME", t.TempDir())
	t.Setenv("CC", "")
	t.Setenv("PATH", t.TempDir())
	_, err := Build(t.Context(), target)
	wantError(t, err, "apt-get install gcc")

	target.Major, target.ServerIncludeDir = 16, t.TempDir()
	_, err = Build(t.Context(), target)
	wantError(t, err, "apt-get install postgresql-server-dev-16")
}

func TestAnEngineOnAnotherMachine(t *testing.T) {
	in := newInstaller(t)
	in.target.BinDir = "/elsewhere/bin"
	_, err := in.install(t.Context())
	wantError(t, err, "pgslrq install-extension --pg-bin /elsewhere/bin")
}

func TestWriteToMakesALibraryThatLoads(t *testing.T) {
	folder, err := os.MkdirTemp("", "lib")
	if err != nil {
		t.Fatal(err)
	}
	defer os.RemoveAll(folder)
	err = os.Chmod(folder, 0o755)
	if err != nil {
		t.Fatal(err)
	}
	target := localTarget(t)
	path, err := WriteTo(t.Context(), target, folder)
	if err != nil || path != filepath.Join(folder, fileName(target.Major)) {
		t.Fatalf("wrote %s, error %v", path, err)
	}
	pgtest.Exec(t, pgtest.Database(t), "LOAD '"+path+"'")
}

func TestInstallNeedsASuperuser(t *testing.T) {
	url := pgtest.Database(t)
	pgtest.Exec(t, url, "CREATE ROLE ann LOGIN PASSWORD 'pw'")
	_, err := Install(t.Context(), pgtest.As(t, url, "ann", "pw"))
	wantError(t, err, "must be a superuser")
}
