package engine

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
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

// Passwords are those of the engine's two superusers, in base32.
type Passwords struct {
	Proxy string `json:"proxy"`
	Admin string `json:"admin"`
}

type passwordsFile struct {
	Version int `json:"version"`
	Passwords
}

// prepare finds the binaries and the passwords, and makes the cluster on first use.
func (e *Engine) prepare(ctx context.Context) error {
	major, err := Version(e.folder.dir)
	if err != nil {
		return err
	}
	if e.bin = e.cfg.Bin; e.bin.Dir == "" && (major == 0 || os.Getenv(BinEnv) != "") {
		e.bin, err = Default()
	} else if e.bin.Dir == "" {
		e.bin, err = Find(major)
	}
	switch {
	case err != nil:
		return err
	case major == 0:
		return e.create(ctx)
	case major != e.bin.Major:
		return fmt.Errorf("PostgreSQL %d made the folder %s, and the one in %s is %d", major, e.folder.dir, e.bin.Dir, e.bin.Major)
	}
	e.passwords, err = readPasswords(filepath.Join(e.folder.dir, passwordsName))
	return err
}

func readPasswords(path string) (Passwords, error) {
	var p passwordsFile
	text, err := os.ReadFile(path)
	switch {
	case err != nil:
	case json.Unmarshal(text, &p) != nil:
		err = fmt.Errorf("%s is damaged", path)
	case p.Version != passwordsVersion:
		err = fmt.Errorf("%s has format version %d, and this program reads version %d", path, p.Version, passwordsVersion)
	}
	return p.Passwords, err
}

func writePasswords(dir string, p Passwords) error {
	text, err := json.Marshal(passwordsFile{passwordsVersion, p})
	if err != nil {
		return err
	}
	return disk.WriteFile(filepath.Join(dir, passwordsName), text)
}

// create makes the cluster under another name, so that a crash leaves none half made.
func (e *Engine) create(ctx context.Context) error {
	e.cfg.Logger.Debug("creating the engine", "binaries", e.bin.Dir)
	e.passwords = cmp.Or(e.cfg.Passwords, Passwords{Proxy: rand.Text(), Admin: rand.Text()})
	if err := writePasswords(e.folder.dir, e.passwords); err != nil {
		return err
	}

	claim, err := e.folder.claimHome(ctx)
	if err != nil {
		return err
	}
	defer claim.Close()
	home, draft := e.folder.home, filepath.Join(e.folder.alias.forServer, draftName)
	run := func(name string, args ...string) error { return e.runToEnd(ctx, claim, "", name, args...) }

	// Text sorts by bytes, which lets its ranges use the index. Letter case needs
	// a UTF-8 locale, whose name differs between systems.
	for _, ctype := range []string{"C.UTF-8", "en_US.UTF-8", "C"} {
		if err := home.RemoveAll(draftName); err != nil {
			return err
		}
		err = run("initdb", "-D", draft, "--no-sync", "--username", ProxyRole, "--auth", "reject",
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
		ProxyRole, e.passwords.Proxy, AdminRole, e.passwords.Admin, Database)
	err = e.runAlone(ctx, claim, draftName, "postgres", script, "-F")
	if err == nil && !e.cfg.NoSync {
		err = run("initdb", "--sync-only", "-D", draft)
	}
	if err != nil {
		return err
	}
	if err := home.Rename(draftName, dataName); err != nil {
		return err
	}
	return claim.Sync()
}
