package engine

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/pgslrq/pgslrq/internal/host/disk"
)

const (
	dataName      = "data"
	draftName     = "data.new"
	passwordsName = "passwords.json"

	passwordsVersion = 1
)

// defaults go in postgresql.conf, where ALTER SYSTEM can override them.
const defaults = `
# A spill would put protected rows on disk.
work_mem = 1GB
maintenance_work_mem = 1GB
temp_file_limit = 0
max_parallel_maintenance_workers = 0

jit = off
`

const hba = `local all all scram-sha-256
host all all 127.0.0.1/32 scram-sha-256
`

type passwords struct {
	Version int    `json:"version"`
	Proxy   string `json:"proxy"`
	Admin   string `json:"admin"`
}

// prepare finds the binaries and the passwords, and makes the cluster on first use.
func (e *Engine) prepare(ctx context.Context) error {
	text, err := e.folder.home.ReadFile(filepath.Join(dataName, "PG_VERSION"))
	if errors.Is(err, fs.ErrNotExist) {
		return e.create(ctx)
	}
	if err != nil {
		return err
	}
	major, err := strconv.Atoi(strings.TrimSpace(string(text)))
	if err != nil {
		return fmt.Errorf("PG_VERSION under %s is damaged", e.folder.homePath())
	}
	if e.bin, err = findBinaries(major); err != nil {
		return err
	}
	e.passwords, err = readPasswords(filepath.Join(e.folder.dir, passwordsName))
	return err
}

func readPasswords(path string) (passwords, error) {
	var p passwords
	text, err := os.ReadFile(path)
	switch {
	case err != nil:
		return p, err
	case json.Unmarshal(text, &p) != nil:
		return p, fmt.Errorf("%s is damaged", path)
	case p.Version != passwordsVersion:
		return p, fmt.Errorf("%s has format version %d, and this program reads version %d", path, p.Version, passwordsVersion)
	}
	return p, nil
}

// create makes the cluster under another name, so that a crash leaves none half made.
func (e *Engine) create(ctx context.Context) (err error) {
	if e.bin, err = findBinaries(0); err != nil {
		return err
	}
	e.cfg.Logger.Debug("creating the engine", "binaries", e.bin)
	e.passwords = passwords{Version: passwordsVersion, Proxy: rand.Text(), Admin: rand.Text()}
	text, err := json.Marshal(e.passwords)
	if err != nil {
		return err
	}
	if err := disk.WriteFile(filepath.Join(e.folder.dir, passwordsName), text); err != nil {
		return err
	}

	claim, err := e.folder.claimHome(ctx)
	if err != nil {
		return err
	}
	defer claim.Close()
	home, draft := e.folder.home, filepath.Join(e.folder.alias.forServer, draftName)
	run := func(stdin, name string, args ...string) error {
		return e.runToEnd(ctx, claim, stdin, name, args...)
	}

	// Text sorts by bytes, which lets its ranges use the index. Letter case needs
	// a UTF-8 locale, whose name differs between systems.
	for _, ctype := range []string{"C.UTF-8", "en_US.UTF-8", "C"} {
		if err := home.RemoveAll(draftName); err != nil {
			return err
		}
		err = run("", "initdb", "-D", draft, "--no-sync", "--username", proxyRole, "--auth", "reject",
			"--encoding", "UTF8", "--locale", "C", "--lc-ctype", ctype)
		if err == nil || !strings.Contains(err.Error(), "locale") {
			break
		}
	}
	if err != nil {
		return err
	}
	conf, err := home.ReadFile(filepath.Join(draftName, "postgresql.conf"))
	if err != nil {
		return err
	}
	for name, text := range map[string]string{"postgresql.conf": string(conf) + defaults, "pg_hba.conf": hba} {
		if err := home.WriteFile(filepath.Join(draftName, name), []byte(text), 0o600); err != nil {
			return err
		}
	}
	// The passwords are base32, so they need no escaping.
	script := fmt.Sprintf("ALTER ROLE %s PASSWORD '%s'\nCREATE ROLE %s SUPERUSER LOGIN PASSWORD '%s'\nCREATE DATABASE %s OWNER %[3]s\n",
		proxyRole, e.passwords.Proxy, AdminRole, e.passwords.Admin, Database)
	err = run(script, "postgres", "--single", "-F", "-D", draft,
		"-c", "exit_on_error=on", "-c", "log_min_error_statement=panic", "-c", "log_checkpoints=off", "postgres")
	if err == nil && !e.cfg.NoSync {
		err = run("", "initdb", "--sync-only", "-D", draft)
	}
	if err != nil {
		return err
	}
	if err := home.Rename(draftName, dataName); err != nil {
		return err
	}
	return claim.Sync()
}
