package deploy

import (
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

const repository = "../.."

func output(t *testing.T, name string, args ...string) string {
	t.Helper()
	cmd := exec.Command(name, args...)
	cmd.Dir = repository
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", name, err, out)
	}
	return string(out)
}

func TestTheUnitCanWriteWhereTheHelpSays(t *testing.T) {
	dir := regexp.MustCompile(`--backup-dir (/\S+)`).FindStringSubmatch(run(t, "dsp", "--help"))[1]
	unit := string(readFile(t, repository+"/examples/systemd/pgslrq@.service"))
	for _, line := range []string{`ReadWritePaths=-?`, `ExecStartPre=\+.* -o pgslrq .*`} {
		if !regexp.MustCompile(`(?m)^` + line + dir + `$`).MatchString(unit) {
			t.Errorf("the unit has no line %s%s", line, dir)
		}
	}
}

func TestTheDockerContextIsTheSourceAlone(t *testing.T) {
	// The last pattern that matches a file, or a folder above it, decides.
	sent := func(file string) bool {
		sent := true
		for line := range strings.Lines(string(readFile(t, repository+"/examples/docker/Dockerfile.dockerignore"))) {
			pattern, exception := strings.CutPrefix(strings.TrimSpace(line), "!")
			for name := file; name != "."; name = path.Dir(name) {
				if match, _ := path.Match(pattern, name); match {
					sent = exception
				}
			}
		}
		return sent
	}
	const inputs = `{{if .Module}}{{if .Module.Main}}{{range .GoFiles}}{{$.ImportPath}}/{{.}} {{end}}{{range .EmbedFiles}}{{$.ImportPath}}/{{.}} {{end}}{{end}}{{end}}`
	for _, file := range append(strings.Fields(output(t, "go", "list", "-deps", "-f", inputs, "./cmd/pgslrq")), "go.mod", "go.sum") {
		if file = strings.TrimPrefix(file, "github.com/pgslrq/pgslrq/"); !sent(file) {
			t.Errorf("the build needs %s", file)
		}
	}
	for _, dir := range []string{".", "vault"} {
		for _, file := range []string{"proxy/engine/passwords.json", "proxy/engine/postgres/data/base/1/2", "dap/dap.bundle", "dsp/store.db", "dsn", "backup/engine/0.dump"} {
			if sent(path.Join(dir, file)) {
				t.Errorf("%s would be sent", path.Join(dir, file))
			}
		}
	}
}

func TestOnlyTheProxysPackagePullsPostgreSQL(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	made := strings.Fields(output(t, "scripts/dist", "v1.2.3", "/usr/bin/true", dir))
	want := 1
	if _, err := exec.LookPath("dpkg-deb"); err == nil {
		want = 3
	}
	if len(made) != want {
		t.Fatalf("made %q", made)
	}
	for _, file := range made[1:] {
		pulled := output(t, "dpkg-deb", "--field", file, "Depends", "Recommends")
		if strings.Contains(pulled, "postgresql") != strings.HasPrefix(filepath.Base(file), "pgslrq-proxy_") {
			t.Errorf("%s has %s", file, pulled)
		}
	}
}

func TestThePackagedProgramNeedsNoCompiler(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	for _, file := range strings.Fields(output(t, "scripts/dist", "v1.2.3", binary, dir)) {
		root := t.TempDir()
		var program string
		switch name := filepath.Base(file); {
		case strings.HasSuffix(name, ".tar.gz"):
			output(t, "tar", "-C", root, "--strip-components", "1", "-xf", file)
			program = filepath.Join(root, "pgslrq")
		case strings.HasPrefix(name, "pgslrq_"):
			output(t, "dpkg-deb", "--extract", file, root)
			program = filepath.Join(root, "usr/bin/pgslrq")
		default:
			continue
		}
		output(t, "env", "CC=false", "XDG_CACHE_HOME="+t.TempDir(), program, "demo", "--insecure-1024")
	}
}

func TestInstallLooksForTheHeaders(t *testing.T) {
	dir := t.TempDir()
	bin, header := filepath.Join(dir, "bin"), filepath.Join(dir, "include/postgres.h")
	check(t, os.MkdirAll(bin, 0o700))
	check(t, os.MkdirAll(filepath.Dir(header), 0o700))
	for name, script := range map[string]string{
		"postgres": "echo 'postgres (PostgreSQL) 17.1'", "pg_config": "echo " + filepath.Dir(header), "apt-get": "", "sudo": "",
	} {
		check(t, os.WriteFile(filepath.Join(bin, name), []byte("#!/bin/sh\n"+script+"\n"), 0o700))
	}
	install := func() (string, error) {
		cmd := exec.Command(repository+"/scripts/install", "postgresql")
		cmd.Env = append(os.Environ(), "PGSLRQ_PG_BIN="+bin, "PATH="+bin+":"+os.Getenv("PATH"))
		out, err := cmd.CombinedOutput()
		return string(out), err
	}
	if out, err := install(); err == nil || !strings.Contains(out, "postgresql-server-dev-17") || !strings.Contains(out, "lacks the server's headers") {
		t.Errorf("without the headers: %v, %s", err, out)
	}
	check(t, os.WriteFile(header, nil, 0o600))
	if out, err := install(); err != nil || out != "" {
		t.Errorf("with them: %v, %s", err, out)
	}
}
