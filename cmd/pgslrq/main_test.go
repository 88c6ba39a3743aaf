package main

import (
	"bytes"
	"errors"
	"os"
	"os/exec"
	"strings"
	"testing"
)

// asCommandEnv makes the test binary act as pgslrq.
const asCommandEnv = "TEST_AS_PGSLRQ"

func TestMain(m *testing.M) {
	if os.Getenv(asCommandEnv) != "" {
		main()
	}
	m.Run()
}

// pgslrq returns the command as a process of its own, which ends with the test.
func pgslrq(t *testing.T, args ...string) *exec.Cmd {
	self, err := os.Executable()
	if err != nil {
		t.Fatal(err)
	}
	cmd := exec.CommandContext(t.Context(), self, args...)
	cmd.Env, cmd.Dir = append(os.Environ(), asCommandEnv+"=1"), t.TempDir()
	return cmd
}

// wantOneLine checks that a command fails with one line, which has all the words.
func wantOneLine(t *testing.T, cmd *exec.Cmd, words ...string) {
	t.Helper()
	out, err := cmd.CombinedOutput()
	if exit, ok := errors.AsType[*exec.ExitError](err); !ok || exit.ExitCode() != 1 || bytes.Count(out, []byte("\n")) != 1 {
		t.Errorf("%v: got %v, and %q; want status 1, and one line", cmd.Args[1:], err, out)
	}
	for _, word := range words {
		if !strings.Contains(string(out), word) {
			t.Errorf("%v: %q does not say %q", cmd.Args[1:], out, word)
		}
	}
}
