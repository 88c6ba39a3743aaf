package pgfront

import (
	"bytes"
	"context"
	"crypto/pbkdf2"
	"crypto/sha256"
	"io"
	"net"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"
)

// rfcKey is that of the example in RFC 7677.
func rfcKey() *loginKey {
	const salt = "W22ZaJ0SNY7soEsUEjb6gQ=="
	salted := must(pbkdf2.Key(sha256.New, "pencil", must(b64.DecodeString(salt)), 4096, sha256.Size))
	clientKey := mac(salted, "Client Key")
	storedKey := sha256.Sum256(clientKey)
	return &loginKey{verifier{4096, salt, storedKey[:], mac(salted, "Server Key")}, clientKey}
}

func TestRFC7677(t *testing.T) {
	const nonce = "rOprNGfwEbeRWgbNEkqO%hvYDpWUa2RaTCAfuxFIlj)hNlF$k0"
	key := rfcKey()
	x := scramServer{
		verifier:   key.verifier,
		transcript: "n=user,r=rOprNGfwEbeRWgbNEkqO,r=" + nonce + ",s=" + key.salt + ",i=4096",
		wantFinal:  finalWithoutProof("n,,", nil, nonce),
	}
	signature, got, err := x.final("c=biws,r=" + nonce + ",p=dHzbZapWIk4jUhN+Ute9ytag9zjfMHgsqmmiz7AndVQ=")
	if err != nil || signature != "v=6rriTRBi23WpRR/wtup+mMhUZUn/dB5nLTJRsjl95G4=" || !bytes.Equal(got.clientKey, key.clientKey) {
		t.Errorf("got %q (%v), or another ClientKey", signature, err)
	}
}

func TestChannelBindingShowsAnInterloper(t *testing.T) {
	key := rfcKey()
	server := scramServer{verifier: key.verifier, binding: []byte("the proxy's certificate")}
	_, err := server.first(scramPlain, "y,,n=,r=abc")
	wantCode(t, err, "28000")

	client := scramClient{key: key, binding: []byte("another certificate")}
	_, _, err = server.final(must(client.final(must(server.first(client.first())))))
	wantCode(t, err, "28000")
}

func TestProofCannotBeReplayed(t *testing.T) {
	key := rfcKey()
	client, server := scramClient{key: key}, scramServer{verifier: key.verifier}
	mechanism, first := client.first()
	final := must(client.final(must(server.first(mechanism, first))))
	signature, _, err := server.final(final)
	if err != nil || client.verify(signature) != nil || client.verify(signature+"A") == nil {
		t.Fatalf("the exchange itself is wrong (%v)", err)
	}
	must(server.first(mechanism, first))
	_, _, err = server.final(final)
	wantCode(t, err, "28000")
}

func TestEngineMustFinishSCRAM(t *testing.T) {
	auth := engineAuth{started: true}
	if auth.answer([]byte{0, 0, 0, pgproto3.AuthTypeOk}) == nil {
		t.Error("an engine was believed without its signature")
	}
}

// A scriptedConn says its script, whatever it is told.
type scriptedConn struct {
	farConn
	script io.Reader
}

func (c scriptedConn) Read(p []byte) (int, error)  { return c.script.Read(p) }
func (c scriptedConn) Write(p []byte) (int, error) { return len(p), nil }

// FuzzLogin checks that no script logs in, since none can know the nonce.
func FuzzLogin(f *testing.F) {
	seed := bytes.NewBuffer(packet(3<<16|2, "user\x00admin\x00database\x00pgslrq\x00_pq_.x\x00y\x00\x00"))
	if err := send(seed,
		&pgproto3.SASLInitialResponse{AuthMechanism: scramPlain, Data: []byte("n,,n=,r=abc")},
		&pgproto3.SASLResponse{Data: []byte("c=biws,r=abc,p=" + b64.EncodeToString(make([]byte, sha256.Size)))}); err != nil {
		f.Fatal(err)
	}
	f.Add(seed.Bytes())
	f.Add(append(packet(gssEncRequest, ""), seed.Bytes()...))
	f.Add(packet(cancelRequest, "12345678"))
	f.Add(append(packet(sslRequest, ""), tlsHandshake, 3, 1, 0, 0))
	door := open(f, Config{TLS: selfSigned(), AllowPlaintext: true})
	idle, _ := net.Pipe()
	f.Fuzz(func(t *testing.T, script []byte) {
		l := login{door: door.Door, client: scriptedConn{farConn{idle}, bytes.NewReader(script)}}
		if s, _ := l.run(); s != nil {
			t.Errorf("logged in as %q", s.User)
		}
	})
}

// FuzzEngineLogin checks that nothing an engine says is taken for a login
// without AuthenticationOk.
func FuzzEngineLogin(f *testing.F) {
	ok := must((&pgproto3.AuthenticationOk{}).Encode(nil))
	for _, msg := range []pgproto3.Message{
		&pgproto3.AuthenticationOk{}, &pgproto3.AuthenticationSASL{AuthMechanisms: []string{scramPlain}},
		&pgproto3.AuthenticationSASLContinue{Data: []byte("r=a,s=b,i=1")}, &pgproto3.ParameterStatus{Name: "a", Value: "b"},
		&pgproto3.BackendKeyData{SecretKey: []byte("1234")}, &pgproto3.NoticeResponse{Code: "01000"}, &pgproto3.ErrorResponse{Code: "28000"},
	} {
		f.Add(must((&pgproto3.ReadyForQuery{TxStatus: 'I'}).Encode(must(msg.Encode(nil)))))
	}
	key, link := rfcKey(), &engineLink{config: &pgconn.Config{}}
	f.Fuzz(func(t *testing.T, script []byte) {
		s := &Session{Engine: scriptedConn{script: bytes.NewReader(script)}, Status: map[string]string{}, link: link}
		if s.logInToEngine(context.Background(), map[string]string{}, key) == nil && !bytes.Contains(script, ok[5:]) {
			t.Error("logged in")
		}
	})
}
