package pgfront

import (
	"crypto/sha256"
	"crypto/sha512"
	"crypto/tls"
	"crypto/x509"
	"io"
	"net"
)

const (
	alpnName = "postgresql"
	// tlsHandshake starts a ClientHello. No startup packet is long enough to start with it.
	tlsHandshake = 0x16
)

type clientTLS struct {
	config *tls.Config
	// binding is nil if SCRAM cannot be bound to the certificate.
	binding []byte
}

func newClientTLS(config *tls.Config) *clientTLS {
	if config == nil {
		return nil
	}
	c := &clientTLS{config: config.Clone()}
	c.config.NextProtos = []string{alpnName}
	// A resumed session shows no certificate to bind to.
	c.config.SessionTicketsDisabled = true
	fixed := len(config.Certificates) == 1 && config.GetCertificate == nil && config.GetConfigForClient == nil
	if fixed && len(config.Certificates[0].Certificate) > 0 {
		if cert, err := x509.ParseCertificate(config.Certificates[0].Certificate[0]); err == nil {
			c.binding = endPointBinding(cert)
		}
	}
	return c
}

// endPointBinding returns tls-server-end-point (RFC 5929), or nil for a
// signature algorithm, such as Ed25519, for which it is undefined.
func endPointBinding(cert *x509.Certificate) []byte {
	switch cert.SignatureAlgorithm {
	case x509.SHA1WithRSA, x509.ECDSAWithSHA1, x509.SHA256WithRSA, x509.SHA256WithRSAPSS, x509.ECDSAWithSHA256:
		sum := sha256.Sum256(cert.Raw)
		return sum[:]
	case x509.SHA384WithRSA, x509.SHA384WithRSAPSS, x509.ECDSAWithSHA384:
		sum := sha512.Sum384(cert.Raw)
		return sum[:]
	case x509.SHA512WithRSA, x509.SHA512WithRSAPSS, x509.ECDSAWithSHA512:
		sum := sha512.Sum512(cert.Raw)
		return sum[:]
	}
	return nil
}

// A rewoundConn reads again what was read to tell TLS from plaintext.
type rewoundConn struct {
	net.Conn
	r io.Reader
}

func (c rewoundConn) Read(p []byte) (int, error) { return c.r.Read(p) }
