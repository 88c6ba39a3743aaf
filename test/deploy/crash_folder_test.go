package deploy

// Kills in the midst of the jobs that rewrite a folder.

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgslrq/pgslrq/internal/host/stack"
	"github.com/pgslrq/pgslrq/internal/sql/engine"
	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
)

// killsInARow is how often one job is killed, each time later, before it may finish.
const killsInARow = 8

// A job must come out right however often it is killed and begun again.
type job struct {
	// reset makes the folder as it is before the job.
	reset func()
	// begin returns when the part that is worth a kill begins.
	begin func() *process
	// finish returns when that part is over, and says whether it went through.
	finish func(*process) bool
	// state checks what a kill has left, and names it.
	state func() string
	// verify checks the result, and stops the process.
	verify func(*process)
}

func (j job) run(t *testing.T, kills int) {
	var (
		rng      = rand.New(rand.NewPCG(*seed, 7))
		outcomes = map[string]int{}
		takes    time.Duration
	)
	for done := 0; done < kills && !t.Failed(); {
		j.reset()
		moments := make([]float64, min(killsInARow, kills-done))
		for i := range moments {
			moments[i] = rng.Float64()
		}
		if slices.Sort(moments); takes == 0 {
			moments = nil // the first run is to learn how long it takes
		}
		for i := 0; ; i++ {
			p, began, wait := j.begin(), time.Now(), 2*patience
			t.Cleanup(p.kill)
			if i < len(moments) {
				wait = time.Duration(moments[i] * float64(takes))
			}
			timer := time.AfterFunc(wait, p.kill)
			through := j.finish(p)
			if spared := timer.Stop(); spared && through {
				if i == 0 || i == len(moments) {
					takes = max(takes/2, time.Since(began))
				}
				j.verify(p)
				break
			} else if spared || i == len(moments) {
				t.Fatalf("after %d kills of seed %d the job fails:\n%s", done, *seed, p.log())
			}
			<-p.exited
			if !p.cmd.ProcessState.Exited() {
				outcomes[j.state()]++
				done++
			} else if through { // the kill came just too late
				j.verify(p)
				break
			}
		}
	}
	t.Logf("%d kills\n%s", kills, tally(outcomes))
}

func exitsCleanly(p *process) bool {
	<-p.exited
	return p.cmd.ProcessState.Success()
}

// copyFolder makes dir a copy of from. The engine of a killed process may still be writing there.
func copyFolder(t *testing.T, from, dir string) {
	eventually(t, func() error { return os.RemoveAll(dir) })
	if out, err := exec.Command("cp", "-Rp", from, dir).CombinedOutput(); err != nil {
		t.Fatalf("cp: %v: %s", err, out)
	}
}

func startAndCheck(t *testing.T, up *node) {
	start(t, up)
	wantFurniture(t, up)
	up.stop(t)
}

// The migration is that of the engine, at the first start, and that of the store, at the first commit.
func TestCrashInAMigration(t *testing.T) { forEachRelease(t, crashInAMigration) }

func crashInAMigration(t *testing.T, format int) {
	old, up := releasedFolder(t, format), newUp(t)
	up.env = onFifteen(t)
	var (
		acked   []string
		tables  int
		reached string
	)
	job{
		reset: func() { copyFolder(t, old, up.dir); acked = nil },
		begin: func() *process {
			up.launch(t)
			guest, err := engine.Visit(stack.EnginePath(up.dir))
			check(t, err)
			defer guest.Close()
			for up.running() {
				if conn, err := pgconn.Connect(t.Context(), guest.URL()); err == nil {
					conn.Close(context.Background())
					break
				}
				time.Sleep(5 * time.Millisecond)
			}
			return up.process
		},
		finish: func(p *process) bool {
			for reached = "killed before it was ready"; !strings.Contains(p.log(), `"msg":"ready"`); time.Sleep(2 * time.Millisecond) {
				if !p.running() {
					return false
				}
			}
			up.forwardTo(p.await(t, "ready")["listen"].(string))
			reached = "killed in its first commit"
			s, err := dial(up.dsn(t))
			if err != nil {
				return false
			}
			defer s.close()
			tables++
			name := fmt.Sprint("later", tables)
			if s.exec(createSQL(name)) != nil {
				return false
			}
			acked = append(acked, name)
			return true
		},
		state: func() string { return reached },
		verify: func(*process) {
			wantFurniture(t, up)
			s := up.connect(t)
			for _, name := range acked {
				check(t, s.holds(name, nil))
			}
			s.close()
			run(t, "verify", "--dir", up.dir)
			up.stop(t)
		},
	}.run(t, share(25))
}

func TestCrashInAnUpgrade(t *testing.T) {
	t.Parallel()
	old, up := releasedFolder(t, 2), newUp(t)
	up.env = on(t, 18)
	home := func(dir string) map[string]string { return tree(t, filepath.Join(stack.EnginePath(dir), "postgres")) }
	before, bin := home(old), pgtest.Binaries(t, 18).Dir
	job{
		reset:  func() { copyFolder(t, old, up.dir) },
		begin:  func() *process { return spawn(t, "upgrade", "--dir", up.dir, "--pg-bin", bin) },
		finish: exitsCleanly,
		state: func() string {
			major, err := engine.Version(stack.EnginePath(up.dir))
			if check(t, err); major == 15 && !maps.Equal(home(up.dir), before) {
				t.Error("the old engine's files have changed")
			}
			return fmt.Sprint("killed, and on version ", major)
		},
		verify: func(*process) { startAndCheck(t, up) },
	}.run(t, share(5))
}

func TestCrashInARestore(t *testing.T) {
	t.Parallel()
	up, saved := newUp(t), filepath.Join(t.TempDir(), "backup")
	run(t, "backup", "--dir", releasedFolder(t, 2), "--with-keys", saved)
	whole := func() bool {
		_, err := os.Stat(stack.RestoringPath(up.dir))
		major, _ := engine.Version(stack.EnginePath(up.dir))
		return err != nil && major != 0
	}
	job{
		reset: func() { copyFolder(t, t.TempDir(), up.dir) },
		begin: func() *process { return spawn(t, "restore", "--dir", up.dir, saved) },
		finish: func(p *process) bool {
			return exitsCleanly(p) || whole() && strings.Contains(p.log(), "already holds an engine")
		},
		state: func() string {
			if _, err := os.Stat(stack.RestoringPath(up.dir)); err == nil {
				refused(t, "run pgslrq restore again", "up", "--dir", up.dir, "--listen", "127.0.0.1:0", "--insecure-1024")
				return "killed, and the folder serves no one"
			}
			if whole() {
				return "killed, and wholly there"
			}
			return "killed before it began"
		},
		verify: func(*process) { startAndCheck(t, up) },
	}.run(t, share(5))
}
