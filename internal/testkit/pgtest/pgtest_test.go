package pgtest

import (
	"os/exec"
	"testing"
)

func TestMain(m *testing.M) { Main(m) }

func TestDatabasesAreApart(t *testing.T) {
	a, b := Database(t), Database(t)
	Exec(t, a, "CREATE TABLE t ()")
	for url, want := range map[string]string{a: "1\n", b: "0\n", Shared(t).SocketURL: "0\n"} {
		out, err := exec.Command(Program(t, "psql"), "-XAtc", "SELECT count(to_regclass('t'))", url).CombinedOutput()
		if err != nil || string(out) != want {
			t.Errorf("psql printed %q (%v), want %q", out, err, want)
		}
	}
}
