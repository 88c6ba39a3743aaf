// Package bundle reads and writes the one file that each party runs from.
//
// A bundle is JSON, and holds only its own party's secrets. A deployment's
// folder has a subfolder for each party, to be copied to that party's machines:
//
//	proxy/proxy.bundle  proxy/sql-ca.crt  dsp/dsp.bundle  dap/dap.bundle
//
// Keys are opaque bytes here, so that a DSP needs no code that handles them.
package bundle

import (
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"strconv"

	"github.com/pgslrq/pgslrq/internal/cloud/pki"
	"github.com/pgslrq/pgslrq/internal/cloud/role"
)

const formatVersion = 1

// A Bundle is all that one party needs to run.
type Bundle struct {
	Format   int          `json:"pgslrq_bundle"`
	Role     role.Role    `json:"role"`
	DSP      []string     `json:"dsp,omitempty"` // host:port of each replica; the DAP is not told
	DAP      []string     `json:"dap,omitempty"`
	Identity pki.Identity `json:"identity"`

	// The proxy's alone.
	Keys []byte       `json:"keys,omitempty"` // for slrq.ParseKeys
	SQL  pki.Identity `json:"sql,omitzero"`   // shown to SQL clients

	// The DAP's alone: one key, or two during a rotation.
	Secrets []Secret `json:"secrets,omitempty"`

	// passphrase wraps the file, unless it is empty.
	passphrase string
}

// A Secret is a Paillier secret key, with the ID of the proxy's keys that go with it.
type Secret struct {
	ID  string `json:"id"`
	Key []byte `json:"key"`
}

// Path returns where a party's bundle lies in a deployment's folder.
func Path(dir string, r role.Role) string {
	return filepath.Join(dir, string(r), string(r)+".bundle")
}

// StorePath returns the DSP's default store, which lies beside its bundle.
func StorePath(bundlePath string) string {
	return filepath.Join(filepath.Dir(bundlePath), "store.db")
}

// ClientCAPath returns the public certificate that SQL clients take as sslrootcert.
func ClientCAPath(dir string) string { return filepath.Join(dir, string(role.Proxy), "sql-ca.crt") }

// TLS returns what slrq.Config, dsp.Config and dap.Config take.
func (b *Bundle) TLS() (*tls.Config, error) {
	cfg, err := b.Identity.TLS()
	if err != nil {
		return nil, fmt.Errorf("the %s's certificate: %w", b.Role, err)
	}
	if cfg.Certificates[0].Leaf.VerifyHostname(b.Role.DNSName()) != nil {
		return nil, fmt.Errorf("the %s's bundle holds the certificate of another role", b.Role)
	}
	cfg.MinVersion = tls.VersionTLS13
	return cfg, nil
}

// ClientTLS returns the configuration with which the proxy serves SQL clients.
func (b *Bundle) ClientTLS() (*tls.Config, error) {
	cfg, err := b.SQL.TLS()
	if err != nil {
		return nil, fmt.Errorf("the certificate for SQL clients: %w", err)
	}
	return cfg, nil
}

// DAPKeys returns what dap.Config.Keys takes.
func (b *Bundle) DAPKeys() [][]byte {
	keys := make([][]byte, len(b.Secrets))
	for i, s := range b.Secrets {
		keys[i] = s.Key
	}
	return keys
}

// SetPassphrase makes Set.Save wrap the bundle, or with "" not wrap it.
func (b *Bundle) SetPassphrase(passphrase string) { b.passphrase = passphrase }

func parse(data []byte, want role.Role) (*Bundle, error) {
	// The version is read first: a later one may give the other fields new types.
	// json's own errors are dropped, since they can quote a key.
	var head struct {
		Format int `json:"pgslrq_bundle"`
	}
	if json.Unmarshal(data, &head) != nil || head.Format == 0 {
		return nil, errors.New("it is not a pgslrq bundle, or is cut short")
	}
	if head.Format != formatVersion {
		return nil, fmt.Errorf("it has format version %d, and this pgslrq reads version %d", head.Format, formatVersion)
	}
	b := new(Bundle)
	if json.Unmarshal(data, b) != nil {
		return nil, errors.New("it is damaged")
	}
	if b.Role != want {
		return nil, fmt.Errorf("it is the %s's bundle, and this needs the %s's", b.Role, want)
	}
	return b, b.check()
}

func (b *Bundle) check() error {
	isProxy, isDAP := b.Role == role.Proxy, b.Role == role.DAP
	hasKeys, hasSecrets := len(b.Keys) > 0, len(b.Secrets) > 0
	switch {
	case hasKeys && !isProxy, hasSecrets && !isDAP, b.SQL.Key != "" && !isProxy:
		return fmt.Errorf("it holds a secret that the %s must never have", b.Role)
	case isProxy && !hasKeys, isDAP && !hasSecrets:
		return errors.New("it holds no keys")
	}
	return errors.Join(CheckAddresses(b.DSP), CheckAddresses(b.DAP))
}

// CheckAddresses refuses what is not a host and a port.
func CheckAddresses(addrs []string) error {
	for _, addr := range addrs {
		host, port, _ := net.SplitHostPort(addr)
		if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 || host == "" {
			return fmt.Errorf("the address %q is not host:port", addr)
		}
	}
	return nil
}
