package engine

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"time"
)

const (
	pidFile   = dataName + "/postmaster.pid"
	readyLine = "database system is ready to accept connections"

	// shutdownWait is how long each way of stopping gets before a harder one.
	shutdownWait = 20 * time.Second
	// keptLines is how much of a failed program's output goes in the error.
	keptLines = 6
)

// PreloadEnv names the variable with a library to preload into the server, such as
// AddressSanitizer's. It is for tests.
const PreloadEnv = "PGSLRQ_ENGINE_PRELOAD"

// turnedAway matches the line for a client that came too early, which would crowd out a failure's cause.
var turnedAway = regexp.MustCompile(`^FATAL: +the database system is `)

// A process is one of PostgreSQL's programs, running.
type process struct {
	cmd    *exec.Cmd
	ready  chan struct{} // closed when it accepts connections
	exited chan struct{}
	said   chan string // its last words before it was ready, once it is ready or gone
}

// spawn starts a program as the server's user, with the claim on its home.
func (e *Engine) spawn(claim *os.File, stdin, name string, args ...string) (*process, error) {
	logR, logW, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer logW.Close()
	cmd := exec.Command(filepath.Join(e.bin.Dir, name), args...)
	cmd.Dir, cmd.Env = "/", serverEnv()
	cmd.Stdin, cmd.Stderr, cmd.ExtraFiles = strings.NewReader(stdin), logW, []*os.File{claim}
	// A group of its own keeps a terminal's Ctrl-C from stopping it before the proxy has drained.
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: e.folder.owner, Setpgid: true}
	dieWithParent(cmd.SysProcAttr)

	p := &process{cmd: cmd, ready: make(chan struct{}), exited: make(chan struct{}), said: make(chan string, 1)}
	started := make(chan error)
	go func() {
		// The parent that dieWithParent watches is this thread, so it must last.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		defer close(p.exited)
		err := cmd.Start()
		started <- err
		if err == nil {
			_ = cmd.Wait() // the outcome is in ProcessState
		}
	}()
	if err := <-started; err != nil {
		logR.Close()
		return nil, err
	}
	go p.readLog(logR)
	return p, nil
}

// serverEnv leaves out this process's secrets, and the PG variables that would
// change the server's defaults.
func serverEnv() []string {
	env := []string{"LC_ALL=C"}
	for _, name := range []string{"PATH", "TZ", "LD_LIBRARY_PATH", "ASAN_OPTIONS"} {
		if value, ok := os.LookupEnv(name); ok {
			env = append(env, name+"="+value)
		}
	}
	if preload := os.Getenv(PreloadEnv); preload != "" {
		env = append(env, "LD_PRELOAD="+preload)
	}
	return env
}

// readLog keeps what is written before any session can exist, and drops the rest.
func (p *process) readLog(log *os.File) {
	defer log.Close()
	var kept []string
	for lines := bufio.NewScanner(log); lines.Scan(); {
		if strings.Contains(lines.Text(), readyLine) {
			close(p.ready)
			break
		}
		if !turnedAway.MatchString(lines.Text()) {
			kept = append(kept[max(0, len(kept)+1-keptLines):], strings.Join(strings.Fields(lines.Text()), " "))
		}
	}
	p.said <- strings.Join(kept, "; ")
	_, _ = io.Copy(io.Discard, log)
}

// failure describes a process that has exited.
func (p *process) failure() error {
	return fmt.Errorf("%s failed (%s): %s", filepath.Base(p.cmd.Path), p.cmd.ProcessState, <-p.said)
}

// shutDown asks for a fast shutdown, then an immediate one, and then kills.
func (p *process) shutDown() {
	for _, sig := range []os.Signal{syscall.SIGINT, syscall.SIGQUIT, syscall.SIGKILL} {
		_ = p.cmd.Process.Signal(sig) // fails only if it has exited
		select {
		case <-p.exited:
			return
		case <-time.After(shutdownWait):
		}
	}
}

func (e *Engine) runToEnd(ctx context.Context, claim *os.File, stdin, name string, args ...string) error {
	p, err := e.spawn(claim, stdin, name, args...)
	if err != nil {
		return err
	}
	select {
	case <-ctx.Done():
		p.shutDown()
		return ctx.Err()
	case <-p.exited:
	}
	if !p.cmd.ProcessState.Success() {
		return p.failure()
	}
	return nil
}

// runAlone runs SQL, a statement or more to each line, in a cluster that has no server.
func (e *Engine) runAlone(ctx context.Context, claim *os.File, data, database, sql string, flags ...string) error {
	args := append([]string{"--single", "-D", filepath.Join(e.folder.alias.forServer, data)}, flags...)
	for _, setting := range []string{"exit_on_error=on", "log_min_error_statement=panic", "log_checkpoints=off",
		"log_statement=none", "password_encryption=scram-sha-256", "default_transaction_read_only=off"} {
		args = append(args, "-c", setting)
	}
	return e.runToEnd(ctx, claim, sql, "postgres", append(args, database)...)
}

// launch starts the server, which recovers by itself from a crash. That takes it two
// tries if an unlogged table was being removed: the first brings back a file by which
// the second knows what to clear.
func (e *Engine) launch(ctx context.Context) (*process, error) {
	p, err := e.launchOnce(ctx)
	if err != nil && strings.Contains(err.Error(), "File exists") {
		return e.launchOnce(ctx)
	}
	return p, err
}

func (e *Engine) launchOnce(ctx context.Context) (*process, error) {
	claim, err := e.folder.claimHome(ctx)
	if err != nil {
		return nil, err
	}
	defer claim.Close()
	// After a crash these name a pid that another process may have by now.
	for _, stale := range []string{pidFile, fmt.Sprintf(".s.PGSQL.%d.lock", e.port)} {
		if err := e.folder.home.RemoveAll(stale); err != nil {
			return nil, err
		}
	}
	args := []string{"-D", filepath.Join(e.folder.alias.forServer, dataName)}
	for name, value := range e.settings() {
		args = append(args, "-c", name+"="+value)
	}
	p, err := e.spawn(claim, "", "postgres", args...)
	if err != nil {
		return nil, err
	}
	select {
	case <-p.ready:
		return p, nil
	case <-p.exited:
		return nil, p.failure()
	case <-ctx.Done():
		p.shutDown()
		return nil, ctx.Err()
	}
}

// settings go on the command line, where ALTER SYSTEM cannot override them.
func (e *Engine) settings() map[string]string {
	s := map[string]string{
		"listen_addresses":        "",
		"port":                    strconv.Itoa(e.port),
		"unix_socket_directories": e.folder.alias.forServer,
		"unix_socket_permissions": "0700",
		"password_encryption":     "scram-sha-256",

		// All of the log goes down the pipe, and no session can redirect it.
		"log_destination":   "stderr",
		"logging_collector": "off",
		"log_line_prefix":   "",
		"log_min_messages":  "log",
		"lc_messages":       "C",
		// These spare the server writing what would be dropped.
		"log_statement":                     "none",
		"log_min_duration_statement":        "-1",
		"log_min_error_statement":           "panic",
		"log_parameter_max_length":          "0",
		"log_parameter_max_length_on_error": "0",
		"log_error_verbosity":               "terse",
	}
	if e.cfg.Port != 0 {
		s["listen_addresses"] = "127.0.0.1"
	}
	if e.cfg.NoSync {
		s["fsync"] = "off"
	}
	maps.Copy(s, e.cfg.Settings)
	return s
}
