package pki

import (
	"crypto/x509"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/pgslrq/pgslrq/internal/cloud/role"
)

func party(t *testing.T, r role.Role, issued time.Time) Identity {
	t.Helper()
	ca, err := NewAuthority("test", issued)
	if err != nil {
		t.Fatal(err)
	}
	id, err := ca.Party(r)
	if err != nil {
		t.Fatal(err)
	}
	return id
}

func TestPartyDialsAndServesUnderOneName(t *testing.T) {
	cfg, err := party(t, role.DSP, time.Now()).TLS()
	if err != nil {
		t.Fatal(err)
	}
	leaf := cfg.Certificates[0].Leaf
	if !slices.Equal(leaf.DNSNames, []string{role.DSP.DNSName()}) || leaf.IPAddresses != nil || leaf.IsCA {
		t.Errorf("names %v %v, CA %v", leaf.DNSNames, leaf.IPAddresses, leaf.IsCA)
	}
	for _, usage := range []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth, x509.ExtKeyUsageServerAuth} {
		if _, err := leaf.Verify(x509.VerifyOptions{Roots: cfg.RootCAs, KeyUsages: []x509.ExtKeyUsage{usage}}); err != nil {
			t.Error(err)
		}
	}
}

func TestUnusableIdentityIsNamed(t *testing.T) {
	good, other := party(t, role.DAP, time.Now()), party(t, role.DAP, time.Now())
	for want, id := range map[string]Identity{
		"expired":           party(t, role.DAP, time.Now().Add(-Lifetime-time.Hour)),
		"not yet valid":     party(t, role.DAP, time.Now().Add(2*clockSkew)),
		"unknown authority": {other.Authority, good.Certificate, good.Key},
		"does not match":    {good.Authority, good.Certificate, other.Key},
		"unreadable":        {"", good.Certificate, good.Key},
	} {
		if _, err := id.TLS(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
