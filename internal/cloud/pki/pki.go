// Package pki makes the certificates of a deployment.
//
// An authority lives only in memory, for as long as it takes to issue them.
// With its key gone, nobody can add a party; renewing replaces the authority,
// which also revokes all that it issued.
package pki

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/pgslrq/pgslrq/internal/cloud/role"
)

// Lifetime is how long certificates are valid.
const Lifetime = 5 * 365 * 24 * time.Hour

// clockSkew lets a machine whose clock is behind accept a new certificate.
const clockSkew = 24 * time.Hour

// An Identity is a certificate, its key and its authority's certificate, in PEM.
type Identity struct {
	Authority   string `json:"authority"`
	Certificate string `json:"certificate"`
	Key         string `json:"key"`
}

// An Authority is a private CA.
type Authority struct {
	cert *x509.Certificate
	key  *ecdsa.PrivateKey
}

// NewAuthority returns an authority that is valid, with all that it issues, for
// Lifetime from now.
func NewAuthority(name string, now time.Time) (*Authority, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	template := &x509.Certificate{
		// A name of its own makes another deployment's certificate "unknown", not "forged".
		Subject:               pkix.Name{CommonName: name, SerialNumber: rand.Text()},
		NotBefore:             now.Add(-clockSkew),
		NotAfter:              now.Add(Lifetime),
		KeyUsage:              x509.KeyUsageCertSign,
		BasicConstraintsValid: true,
		IsCA:                  true,
		MaxPathLenZero:        true,
	}
	der, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return nil, err
	}
	cert, err := x509.ParseCertificate(der)
	return &Authority{cert, key}, err
}

// Party issues the identity with which a party both dials and serves.
func (a *Authority) Party(r role.Role) (Identity, error) {
	return a.issue([]string{r.DNSName()}, x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth)
}

// Server issues the identity of a server at the given host names or addresses.
func (a *Authority) Server(hosts []string) (Identity, error) {
	if len(hosts) == 0 {
		return Identity{}, errors.New("a server's certificate needs a host")
	}
	return a.issue(hosts, x509.ExtKeyUsageServerAuth)
}

func (a *Authority) issue(hosts []string, usage ...x509.ExtKeyUsage) (Identity, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return Identity{}, err
	}
	template := &x509.Certificate{
		Subject:     pkix.Name{CommonName: hosts[0]},
		NotBefore:   a.cert.NotBefore,
		NotAfter:    a.cert.NotAfter,
		KeyUsage:    x509.KeyUsageDigitalSignature,
		ExtKeyUsage: usage,
	}
	for _, host := range hosts {
		if ip := net.ParseIP(host); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else {
			template.DNSNames = append(template.DNSNames, host)
		}
	}
	der, err := x509.CreateCertificate(rand.Reader, template, a.cert, key.Public(), a.key)
	if err != nil {
		return Identity{}, err
	}
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return Identity{}, err
	}
	return Identity{
		Authority:   encode("CERTIFICATE", a.cert.Raw),
		Certificate: encode("CERTIFICATE", der),
		Key:         encode("PRIVATE KEY", keyDER),
	}, nil
}

func encode(kind string, der []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
}

// Leaf returns the parsed certificate, whether or not it is still valid.
func (id Identity) Leaf() (*x509.Certificate, error) {
	pair, err := id.pair()
	return pair.Leaf, err
}

func (id Identity) pair() (tls.Certificate, error) {
	return tls.X509KeyPair([]byte(id.Certificate), []byte(id.Key))
}

// TLS returns a configuration with Certificates and RootCAs. It fails if peers
// would refuse the certificate now, so that the cause is named where it lies.
func (id Identity) TLS() (*tls.Config, error) {
	pair, err := id.pair()
	if err != nil {
		return nil, err
	}
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM([]byte(id.Authority)) {
		return nil, errors.New("the authority's certificate is unreadable")
	}
	if _, err := pair.Leaf.Verify(x509.VerifyOptions{Roots: roots}); err != nil {
		return nil, fmt.Errorf("%w (pgslrq init --renew makes new certificates)", err)
	}
	return &tls.Config{Certificates: []tls.Certificate{pair}, RootCAs: roots, MinVersion: tls.VersionTLS12}, nil
}
