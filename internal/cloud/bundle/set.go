package bundle

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/pgslrq/pgslrq/internal/cloud/pki"
	"github.com/pgslrq/pgslrq/internal/cloud/role"
)

// A Set is the three bundles of a deployment. Only the trusted side holds one.
type Set struct{ Proxy, DSP, DAP *Bundle }

// NewSet returns the bundles of a new deployment, without addresses. keys is the
// proxy's marshalled keyring. hosts are the names by which SQL clients reach the
// proxy; the loopback's are added.
func NewSet(keys []byte, secret Secret, hosts []string) (*Set, error) {
	s := &Set{
		Proxy: &Bundle{Format: formatVersion, Role: role.Proxy, Keys: keys},
		DSP:   &Bundle{Format: formatVersion, Role: role.DSP},
		DAP:   &Bundle{Format: formatVersion, Role: role.DAP, Secrets: []Secret{secret}},
	}
	return s, s.Renew(hosts)
}

// all lists the DAP first and the proxy last, which is the order of writing:
// the proxy's bundle never names a key that the DAP's has yet to get.
func (s *Set) all() []*Bundle { return []*Bundle{s.DAP, s.DSP, s.Proxy} }

// SetAddresses tells each party of the replicas that it dials or is.
func (s *Set) SetAddresses(dsp, dap []string) {
	s.Proxy.DSP, s.DSP.DSP = dsp, dsp
	s.Proxy.DAP, s.DSP.DAP, s.DAP.DAP = dap, dap, dap
}

// Renew replaces every certificate, under new authorities, and keeps the keys
// of the data. With no hosts, the certificate for SQL clients keeps its own.
func (s *Set) Renew(hosts []string) error {
	if leaf, err := s.Proxy.SQL.Leaf(); err == nil && len(hosts) == 0 {
		hosts = leaf.DNSNames
		for _, ip := range leaf.IPAddresses {
			hosts = append(hosts, ip.String())
		}
	}
	for _, local := range []string{"localhost", "127.0.0.1", "::1"} {
		if !slices.Contains(hosts, local) {
			hosts = append(slices.Clip(hosts), local)
		}
	}
	parties, err := pki.NewAuthority("pgslrq parties", time.Now())
	if err != nil {
		return err
	}
	for _, b := range s.all() {
		if b.Identity, err = parties.Party(b.Role); err != nil {
			return err
		}
	}
	// SQL clients get an authority of their own. Under sslmode=verify-ca they
	// check no name, and would take a cloud's certificate for the proxy's.
	clients, err := pki.NewAuthority("pgslrq proxy", time.Now())
	if err != nil {
		return err
	}
	s.Proxy.SQL, err = clients.Server(hosts)
	return err
}

// Exists reports whether dir holds any party's bundle.
func Exists(dir string) bool {
	return slices.ContainsFunc([]role.Role{role.Proxy, role.DSP, role.DAP}, func(r role.Role) bool {
		_, err := os.Lstat(Path(dir, r))
		return err == nil
	})
}

// LoadSet reads a deployment's folder; passphrase is as for Load.
func LoadSet(dir string, passphrase func() (string, error)) (*Set, error) {
	var s Set
	var err error
	if s.DSP, err = Load(Path(dir, role.DSP), role.DSP, nil); err != nil {
		return nil, err
	}
	if s.DAP, err = Load(Path(dir, role.DAP), role.DAP, nil); err != nil {
		return nil, err
	}
	if s.Proxy, err = Load(Path(dir, role.Proxy), role.Proxy, passphrase); err != nil {
		return nil, err
	}
	return &s, nil
}

// Create is Save, but never overwrites a bundle.
func (s *Set) Create(dir string) error {
	if Exists(dir) {
		return fmt.Errorf("%s already holds keys, and data under them would be lost with them: choose another folder", dir)
	}
	return s.Save(dir)
}

// Save writes a deployment's folder. Each file is replaced atomically.
func (s *Set) Save(dir string) error {
	// Wrapping is slow, so all is encoded before anything is written.
	files := make(map[role.Role][]byte)
	for _, b := range s.all() {
		if b.passphrase != "" && b.Role != role.Proxy {
			return errors.New("only the proxy's bundle can be wrapped")
		}
		var err error
		if files[b.Role], err = b.encode(); err != nil {
			return err
		}
	}
	for _, b := range s.all() {
		if err := writeFile(Path(dir, b.Role), files[b.Role]); err != nil {
			return err
		}
	}
	if err := writeFile(ClientCAPath(dir), []byte(s.Proxy.SQL.Authority)); err != nil {
		return err
	}
	return os.Chmod(ClientCAPath(dir), 0o644)
}
