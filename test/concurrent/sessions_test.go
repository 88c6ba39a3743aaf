package concurrent

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
	"github.com/pgslrq/pgslrq/internal/testkit/stacktest"
)

const stepTimeout = time.Minute

type step struct{ session, sql string }

type script struct {
	name  string
	steps []step
}

func readScripts(t *testing.T) (scripts []script) {
	paths, _ := filepath.Glob("testdata/*.txt")
	for _, path := range paths {
		text, err := os.ReadFile(path)
		if err != nil {
			t.Fatal(err)
		}
		for line := range strings.Lines(string(text)) {
			line = strings.TrimSpace(line)
			session, sql, isStep := strings.Cut(line, ": ")
			switch {
			case line == "" || strings.HasPrefix(line, "#"):
			case strings.HasPrefix(line, "== "):
				scripts = append(scripts, script{name: line[len("== "):]})
			case isStep && len(scripts) > 0:
				last := &scripts[len(scripts)-1]
				last.steps = append(last.steps, step{session, sql})
			default:
				t.Fatalf("%s: cannot read %q", path, line)
			}
		}
	}
	if len(scripts) == 0 {
		t.Fatal("there are no cases")
	}
	return scripts
}

func TestInterleavedSessions(t *testing.T) {
	plain, product := pgtest.Start(t).URL, stacktest.Start(t).DSN
	for i, s := range readScripts(t) {
		t.Run(s.name, func(t *testing.T) {
			want := play(t, plain, fmt.Sprint("case", i), "heap", s.steps)
			if strings.Contains(want, "error 42") {
				t.Fatalf("the case is mistyped:\n%s", want)
			}
			for _, method := range []string{"slrq", "slrq_oblivious"} {
				got := play(t, product, fmt.Sprint(method, i), method, s.steps)
				if got != want {
					t.Errorf("with %s:\n%s\nplain PostgreSQL:\n%s", method, got, want)
				}
			}
		})
	}
}

// A session is one connection. pending gets the result of its running step, if it has one.
type session struct {
	conn    *pgx.Conn
	pending chan string
}

// play runs steps in a new schema, and returns their transcript.
func play(t *testing.T, url, schema, method string, steps []step) string {
	monitor := pgtest.Connect(t, url)
	pgtest.Exec(t, url, "CREATE SCHEMA "+schema)
	sessions := map[string]*session{}
	var transcript strings.Builder
	for _, step := range steps {
		s := sessions[step.session]
		if s == nil {
			s = &session{conn: pgtest.Connect(t, url)}
			sessions[step.session] = s
			if _, err := s.conn.Exec(t.Context(), fmt.Sprintf("SET search_path = %s; SET default_table_access_method = %s", schema, method)); err != nil {
				t.Fatal(err)
			}
		}
		if s.pending != nil {
			t.Fatalf("with %s, session %s is still waiting after:\n%s", method, step.session, transcript.String())
		}
		fmt.Fprintf(&transcript, "%s: %s\n", step.session, step.sql)
		result := make(chan string, 1)
		s.pending = result
		go func() { result <- describe(s.conn.PgConn().Exec(t.Context(), step.sql).ReadAll()) }()

		// The step's own session comes first, since that may release the others.
		s.settle(t, monitor, step.session, &transcript)
		for _, name := range slices.Sorted(maps.Keys(sessions)) {
			if name != step.session {
				sessions[name].settle(t, monitor, name, &transcript)
			}
		}
	}
	for name, s := range sessions {
		if s.pending != nil {
			t.Fatalf("with %s, session %s is waiting at the end of:\n%s", method, name, transcript.String())
		}
	}
	return transcript.String()
}

// isBlocked asks whether a backend waits for one that is not waiting for it. Two backends
// that wait for each other are a deadlock, which PostgreSQL will soon end.
const isBlocked = `SELECT EXISTS (
	SELECT FROM unnest(pg_blocking_pids($1)) AS holder WHERE NOT $1 = ANY (pg_blocking_pids(holder)))`

// settle waits until the session's step has ended or is blocked, and records which.
func (s *session) settle(t *testing.T, monitor *pgx.Conn, name string, transcript *strings.Builder) {
	for deadline := time.Now().Add(stepTimeout); s.pending != nil; {
		select {
		case result := <-s.pending:
			fmt.Fprintf(transcript, "    %s gets %s\n", name, result)
			s.pending = nil
			return
		case <-time.After(5 * time.Millisecond):
		}
		var blocked bool
		if err := monitor.QueryRow(t.Context(), isBlocked, int32(s.conn.PgConn().PID())).Scan(&blocked); err != nil {
			t.Fatal(err)
		}
		if blocked {
			fmt.Fprintf(transcript, "    %s waits\n", name)
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("session %s hangs after:\n%s", name, transcript.String())
		}
	}
}

func describe(results []*pgconn.Result, err error) string {
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok {
		return "error " + refusal.Code
	}
	if err != nil {
		return err.Error()
	}
	var parts []string
	for _, result := range results {
		parts = append(parts, fmt.Sprintf("%s %s", result.Rows, result.CommandTag))
	}
	return strings.Join(parts, "; ")
}
