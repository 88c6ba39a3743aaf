package bundle

import (
	"bytes"
	"crypto/x509"
	"encoding/base64"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/pgslrq/pgslrq/internal/cloud/role"
)

func init() { workFactor = 4 }

func newSet(t *testing.T) (*Set, string) {
	t.Helper()
	s, err := NewSet([]byte("the master key"), Secret{"id", []byte("the Paillier key")}, []string{"sql.example.com", "192.0.2.1"})
	check(t, err)
	s.SetAddresses([]string{"dsp.example.com:7001"}, []string{"dap.example.com:7002", "[2001:db8::1]:7002"})
	dir := filepath.Join(t.TempDir(), "new", "keys")
	check(t, s.Create(dir))
	return s, dir
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v, want an error with %q", err, text)
	}
}

func read(t testing.TB, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	check(t, err)
	return data
}

func TestEachFileHoldsOnlyItsOwnSecrets(t *testing.T) {
	s, dir := newSet(t)
	pemLine := func(key string) string { return strings.Split(key, "\n")[2] }
	owners := map[string]role.Role{
		base64.StdEncoding.EncodeToString(s.Proxy.Keys):         role.Proxy,
		base64.StdEncoding.EncodeToString(s.DAP.Secrets[0].Key): role.DAP,
		pemLine(s.Proxy.SQL.Key):                                role.Proxy,
	}
	for _, b := range s.all() {
		owners[pemLine(b.Identity.Key)] = b.Role
	}
	for _, b := range s.all() {
		path := Path(dir, b.Role)
		for secret, owner := range owners {
			if has := bytes.Contains(read(t, path), []byte(secret)); has != (owner == b.Role) {
				t.Errorf("the %s's file has a secret of the %s: %v", b.Role, owner, has)
			}
		}
		for name, want := range map[string]os.FileMode{path: 0o600, filepath.Dir(path): 0o700} {
			info, err := os.Stat(name)
			check(t, err)
			if info.Mode().Perm() != want {
				t.Errorf("%s has mode %v", name, info.Mode())
			}
		}
	}
	loaded, err := LoadSet(dir, nil)
	check(t, err)
	if !reflect.DeepEqual(loaded, s) {
		t.Error("the set changed on its way through the files")
	}
	wantError(t, s.Create(dir), "already holds keys")
}

func TestSQLClientsTrustNoCloud(t *testing.T) {
	s, dir := newSet(t)
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(read(t, ClientCAPath(dir)))
	cfg, err := s.Proxy.ClientTLS()
	check(t, err)
	for _, host := range []string{"sql.example.com", "192.0.2.1", "localhost", "::1"} {
		_, err := cfg.Certificates[0].Leaf.Verify(x509.VerifyOptions{Roots: roots, DNSName: host})
		check(t, err)
	}
	cloud, err := s.DSP.Identity.Leaf()
	check(t, err)
	_, err = cloud.Verify(x509.VerifyOptions{Roots: roots})
	wantError(t, err, "unknown authority")
}

func TestRenewKeepsKeysAndHosts(t *testing.T) {
	old, dir := newSet(t)
	s, err := LoadSet(dir, nil)
	check(t, err)
	check(t, s.Renew(nil))
	leaf, err := s.Proxy.SQL.Leaf()
	check(t, err)
	if !slices.Equal(leaf.DNSNames, []string{"sql.example.com", "localhost"}) || len(leaf.IPAddresses) != 3 {
		t.Errorf("hosts %v %v", leaf.DNSNames, leaf.IPAddresses)
	}
	if s.DSP.Identity.Authority == old.DSP.Identity.Authority ||
		!bytes.Equal(s.Proxy.Keys, old.Proxy.Keys) || !reflect.DeepEqual(s.DAP.Secrets, old.DAP.Secrets) {
		t.Error("want a new authority and the same keys")
	}
}

func TestPassphrase(t *testing.T) {
	s, dir := newSet(t)
	path := Path(dir, role.Proxy)
	s.Proxy.SetPassphrase("right")
	check(t, s.Save(dir))
	load := func(passphrase string) (*Bundle, error) {
		return Load(path, role.Proxy, func() (string, error) { return passphrase, nil })
	}
	b, err := load("right")
	check(t, err)
	s.Proxy = b
	check(t, s.Save(dir))
	if !bytes.Equal(b.Keys, []byte("the master key")) || bytes.Contains(read(t, path), []byte("PRIVATE KEY")) {
		t.Error("want the same keys, saved wrapped again")
	}
	_, err = load("wrong")
	wantError(t, err, "wrong passphrase")
	_, err = Load(path, role.Proxy, nil)
	wantError(t, err, "no passphrase")

	data := read(t, path)
	check(t, os.WriteFile(path, data[:len(data)-1], 0o600))
	_, err = load("right")
	wantError(t, err, "damaged")
}

func TestBadFilesAreNamed(t *testing.T) {
	s, dir := newSet(t)
	good := string(read(t, Path(dir, role.DSP)))
	path := filepath.Join(dir, "bad")
	for want, text := range map[string]string{
		"cut short":              good[:len(good)/2],
		"format version 2":       `{"pgslrq_bundle": 2, "role": []}`,
		"it is the DAP's bundle": string(read(t, Path(dir, role.DAP))),
		"must never have":        strings.Replace(good, "{", `{"secrets": [{"key": "AAAA"}],`, 1),
		"not host:port":          strings.Replace(good, ":7001", "", 1),
	} {
		check(t, os.WriteFile(path, []byte(text), 0o600))
		_, err := Load(path, role.DSP, nil)
		wantError(t, err, want)
	}
	check(t, os.Chmod(Path(dir, role.DSP), 0o644))
	_, err := Load(Path(dir, role.DSP), role.DSP, nil)
	wantError(t, err, "chmod 600")
	_, err = Load(path+"-absent", role.DSP, nil)
	wantError(t, err, "pgslrq init")

	s.DSP.Identity = s.DAP.Identity
	_, err = s.DSP.TLS()
	wantError(t, err, "another role")
}

func TestVersion1Fixtures(t *testing.T) {
	for _, r := range []role.Role{role.Proxy, role.DSP, role.DAP} {
		data := read(t, filepath.Join("testdata", "v1-"+string(r)+".json"))
		b, err := parse(data, r)
		check(t, err)
		again, err := b.encode()
		check(t, err)
		if !bytes.Equal(again, data) {
			t.Errorf("the %s's fixture is written back as\n%s", r, again)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(read(f, "testdata/v1-proxy.json"))
	f.Fuzz(func(t *testing.T, data []byte) {
		b, err := parse(data, role.Proxy)
		if err != nil {
			return
		}
		encoded, err := b.encode()
		check(t, err)
		again, err := parse(encoded, role.Proxy)
		check(t, err)
		if !bytes.Equal(again.Keys, b.Keys) || again.Identity != b.Identity {
			t.Error("a bundle changed when saved")
		}
	})
}
