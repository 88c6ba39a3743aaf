package deploy

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
)

// patience bounds every wait. It is far above what any takes, on a busy machine too.
const patience = 3 * time.Minute

var (
	binary string
	// childAttr, where the system can, ends the parties when a test times out.
	childAttr *syscall.SysProcAttr
)

func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "pgslrq-deploy-")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(dir)
	binary = filepath.Join(dir, "pgslrq")
	if out, err := exec.Command("go", "build", "-o", binary, "../../cmd/pgslrq").CombinedOutput(); err != nil {
		panic(fmt.Sprintf("build pgslrq: %v\n%s", err, out))
	}
	pgtest.Main(m)
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t testing.TB, err error, texts ...string) {
	t.Helper()
	for _, text := range texts {
		if err == nil || !strings.Contains(err.Error(), text) {
			t.Fatalf("got error %v, want one with %q", err, text)
		}
	}
}

// eventually waits for f to succeed.
func eventually(t testing.TB, f func() error) {
	t.Helper()
	for deadline := time.Now().Add(patience); ; time.Sleep(20 * time.Millisecond) {
		if err := f(); err == nil {
			return
		} else if time.Now().After(deadline) {
			t.Fatalf("still, after %v: %v", patience, err)
		}
	}
}

// try runs a command to its end. An error holds all that it printed.
func try(args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), 2*patience)
	defer cancel()
	out, err := exec.CommandContext(ctx, binary, args...).CombinedOutput()
	if err != nil {
		err = fmt.Errorf("%w\n%s", err, out)
	}
	return string(out), err
}

func run(t testing.TB, args ...string) string {
	t.Helper()
	out, err := try(args...)
	check(t, err)
	return out
}

// refused checks that a command fails, and says text.
func refused(t testing.TB, text string, args ...string) {
	t.Helper()
	_, err := try(args...)
	wantError(t, err, "exit status 1", text)
}

// A process is a running pgslrq command.
type process struct {
	cmd    *exec.Cmd
	exited chan struct{}

	mu     sync.Mutex
	output bytes.Buffer
}

func spawn(t testing.TB, args ...string) *process {
	t.Helper()
	return spawnWith(t, binary, nil, args...)
}

func spawnWith(t testing.TB, program string, env []string, args ...string) *process {
	t.Helper()
	p := &process{cmd: exec.Command(program, args...), exited: make(chan struct{})}
	p.cmd.Env = slices.Concat(os.Environ(), env, []string{"PGSLRQ_LOG_FORMAT=json"})
	p.cmd.SysProcAttr = childAttr
	p.cmd.Stdout, p.cmd.Stderr, p.cmd.WaitDelay = p, p, time.Second
	check(t, p.cmd.Start())
	go func() {
		_ = p.cmd.Wait() // ProcessState has the result
		close(p.exited)
	}()
	return p
}

func (p *process) Write(b []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.output.Write(b)
}

func (p *process) log() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.output.String()
}

func (p *process) running() bool {
	select {
	case <-p.exited:
		return false
	default:
		return true
	}
}

// await returns the first line of the log with the given message.
func (p *process) await(t testing.TB, message string) (fields map[string]any) {
	t.Helper()
	eventually(t, func() error {
		running := p.running()
		for line := range strings.Lines(p.log()) {
			if fields = nil; json.Unmarshal([]byte(line), &fields) == nil && fields["msg"] == message {
				return nil
			}
		}
		err := fmt.Errorf("%v has not logged %q:\n%s", p.cmd.Args[1:], message, p.log())
		if !running {
			t.Fatal(err)
		}
		return err
	})
	return fields
}

// signal does nothing to a process that has ended.
func (p *process) signal(sig syscall.Signal) { _ = p.cmd.Process.Signal(sig) }

func (p *process) kill() {
	p.signal(syscall.SIGKILL)
	<-p.exited
}

// wantCleanExit waits for the process to end by itself.
func (p *process) wantCleanExit(t testing.TB) {
	t.Helper()
	select {
	case <-p.exited:
	case <-time.After(patience):
		p.signal(syscall.SIGQUIT) // for the stacks
		<-p.exited
	}
	if !p.cmd.ProcessState.Success() {
		t.Errorf("%s: %v\n%s", p.cmd.Args[1], p.cmd.ProcessState, tail(p.log(), 20000))
	}
}

func tail(s string, n int) string { return s[max(0, len(s)-n):] }

// A node is one replica of a party. The others reach it through its relay, so
// that it keeps its address through restarts.
type node struct {
	*process
	*relay
	party, dir string
	flags, env []string
	program    string // "" for today's
	monitor    string
}

func newNode(t *testing.T, party string, flags ...string) *node {
	n := &node{relay: newRelay(t), party: party, dir: t.TempDir(), flags: flags}
	t.Cleanup(func() {
		if n.process == nil {
			return
		}
		if n.running() {
			n.cut()
			n.signal(syscall.SIGCONT)
			n.stop(t)
		}
		if t.Failed() {
			t.Logf("the log of the %s ends:\n%s", party, tail(n.log(), 3000))
		}
	})
	return n
}

func (n *node) launch(t testing.TB) {
	n.process = spawnWith(t, cmp.Or(n.program, binary), n.env, append([]string{n.party, "--dir", n.dir, "--listen", "127.0.0.1:0", "--monitor", "127.0.0.1:0"}, n.flags...)...)
}

// start starts nodes side by side, and waits until each is ready.
func start(t testing.TB, nodes ...*node) {
	t.Helper()
	for _, n := range nodes {
		n.launch(t)
	}
	for _, n := range nodes {
		ready := n.await(t, "ready")
		n.monitor = ready["monitor"].(string)
		n.forwardTo(ready["listen"].(string))
	}
}

func (n *node) stop(t testing.TB) {
	t.Helper()
	n.signal(syscall.SIGTERM)
	n.wantCleanExit(t)
	n.forwardTo("")
}

func (n *node) kill() {
	n.process.kill()
	n.forwardTo("")
}

func (n *node) get(t testing.TB, path string) (status int, body string) {
	t.Helper()
	client := http.Client{Timeout: patience, Transport: &http.Transport{DisableKeepAlives: true}}
	resp, err := client.Get("http://" + n.monitor + path)
	check(t, err)
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	check(t, err)
	return resp.StatusCode, string(text)
}

func (n *node) metric(t testing.TB, name string) float64 {
	t.Helper()
	_, body := n.get(t, "/metrics")
	_, rest, _ := strings.Cut(body, "\n"+name+" ")
	text, _, _ := strings.Cut(rest, "\n")
	value, err := strconv.ParseFloat(text, 64)
	if err != nil {
		t.Fatalf("the %s has no metric %s", n.party, name)
	}
	return value
}
