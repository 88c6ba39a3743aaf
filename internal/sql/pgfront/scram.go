package pgfront

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/base64"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

// SCRAM-SHA-256 (RFC 5802 and 7677), with the RFC's names. It is written here
// because the libraries keep ClientKey to themselves.

const (
	scramPlain = "SCRAM-SHA-256"
	scramPlus  = "SCRAM-SHA-256-PLUS"

	boundHeader = "p=tls-server-end-point,,"
)

var (
	errMalformedSCRAM = violation("malformed SCRAM message")
	errWrongProof     = errors.New("wrong proof")
)

var b64 = base64.StdEncoding

// A verifier is what PostgreSQL stores of a password.
type verifier struct {
	iterations           int
	salt                 string // in base64
	storedKey, serverKey []byte
}

// A loginKey logs in wherever its verifier is stored.
type loginKey struct {
	verifier
	clientKey []byte
}

var verifierPattern = regexp.MustCompile(`^SCRAM-SHA-256\$(\d+):([\w+/=]+)\$([\w+/=]+):([\w+/=]+)$`)

func parseVerifier(text string) (v verifier, ok bool) {
	m := verifierPattern.FindStringSubmatch(text)
	if m == nil {
		return v, false
	}
	var errs [3]error
	v.iterations, errs[0] = strconv.Atoi(m[1])
	v.salt = m[2]
	v.storedKey, errs[1] = b64.DecodeString(m[3])
	v.serverKey, errs[2] = b64.DecodeString(m[4])
	return v, errors.Join(errs[:]...) == nil && len(v.storedKey) == sha256.Size && len(v.serverKey) == sha256.Size
}

// decoys stand in for roles that cannot log in, so that a stranger cannot tell
// which roles exist. No proof matches one.
type decoys struct {
	secret     []byte
	iterations int
}

func (d decoys) verifier(role string) verifier {
	return verifier{iterations: d.iterations, salt: b64.EncodeToString(mac(d.secret, role)[:16])}
}

func mac(key []byte, text string) []byte {
	h := hmac.New(sha256.New, key)
	h.Write([]byte(text))
	return h.Sum(nil)
}

// mask turns ClientKey into ClientProof, and back.
func (v verifier) mask(value []byte, authMessage string) []byte {
	out := mac(v.storedKey, authMessage)
	subtle.XORBytes(out, out, value)
	return out
}

func (v verifier) serverFinal(authMessage string) string {
	return "v=" + b64.EncodeToString(mac(v.serverKey, authMessage))
}

// finalWithoutProof is what the client's last message must start with.
func finalWithoutProof(header string, binding []byte, nonce string) string {
	input := []byte(header)
	if header == boundHeader {
		input = append(input, binding...)
	}
	return "c=" + b64.EncodeToString(input) + ",r=" + nonce
}

// A scramServer checks one client's proof.
type scramServer struct {
	verifier
	binding []byte // nil if channel binding is not on offer

	transcript, wantFinal string
}

func (x *scramServer) mechanisms() []string {
	if x.binding != nil {
		return []string{scramPlus, scramPlain}
	}
	return []string{scramPlain}
}

// The name in client-first is ignored, as in PostgreSQL: the startup message has it.
var clientFirstPattern = regexp.MustCompile(`^((?:n|y|p=tls-server-end-point),,)(n=[^,]*,r=([!-+\--~]+))$`)

func (x *scramServer) first(mechanism, clientFirst string) (serverFirst string, err error) {
	if mechanism != scramPlain && (mechanism != scramPlus || x.binding == nil) {
		return "", violation("client selected an invalid SASL authentication mechanism")
	}
	m := clientFirstPattern.FindStringSubmatch(clientFirst)
	if m == nil || (m[1] == boundHeader) != (mechanism == scramPlus) {
		return "", errMalformedSCRAM
	}
	header, bare, nonce := m[1], m[2], m[3]+rand.Text()
	if header == "y,," && x.binding != nil {
		// The client saw no offer of binding, so somebody removed it.
		return "", fatal(codeInvalidLogin, "SCRAM channel binding negotiation error", "")
	}
	serverFirst = fmt.Sprintf("r=%s,s=%s,i=%d", nonce, x.salt, x.iterations)
	x.transcript, x.wantFinal = bare+","+serverFirst, finalWithoutProof(header, x.binding, nonce)
	return serverFirst, nil
}

func (x *scramServer) final(clientFinal string) (serverFinal string, _ *loginKey, _ error) {
	withoutProof, encoded, _ := strings.Cut(clientFinal, ",p=")
	proof, err := b64.DecodeString(encoded)
	if err != nil || len(proof) != sha256.Size {
		return "", nil, errMalformedSCRAM
	}
	if withoutProof != x.wantFinal {
		return "", nil, fatal(codeInvalidLogin, "SCRAM channel binding or nonce does not match",
			"Something between the client and the proxy may be ending TLS.")
	}
	authMessage := x.transcript + "," + withoutProof
	clientKey := x.mask(proof, authMessage)
	if sum := sha256.Sum256(clientKey); !hmac.Equal(sum[:], x.storedKey) {
		return "", nil, errWrongProof
	}
	return x.serverFinal(authMessage), &loginKey{x.verifier, clientKey}, nil
}

// A scramClient proves a loginKey to the engine.
type scramClient struct {
	key     *loginKey
	binding []byte // nil to do without channel binding

	header, nonce, wantFinal string
}

func (x *scramClient) first() (mechanism, clientFirst string) {
	mechanism, x.header, x.nonce = scramPlain, "n,,", rand.Text()
	if x.binding != nil {
		mechanism, x.header = scramPlus, boundHeader
	}
	return mechanism, x.header + "n=,r=" + x.nonce
}

func (x *scramClient) final(serverFirst string) (clientFinal string, err error) {
	nonce, _, _ := strings.Cut(strings.TrimPrefix(serverFirst, "r="), ",")
	if !strings.HasPrefix(nonce, x.nonce) {
		return "", errors.New("the engine's SCRAM nonce is wrong")
	}
	withoutProof := finalWithoutProof(x.header, x.binding, nonce)
	authMessage := "n=,r=" + x.nonce + "," + serverFirst + "," + withoutProof
	x.wantFinal = x.key.serverFinal(authMessage)
	return withoutProof + ",p=" + b64.EncodeToString(x.key.mask(x.key.clientKey, authMessage)), nil
}

func (x *scramClient) verify(serverFinal string) error {
	if x.wantFinal == "" || !hmac.Equal([]byte(serverFinal), []byte(x.wantFinal)) {
		return errors.New("the engine's SCRAM signature is wrong")
	}
	return nil
}
