package transport

import (
	"bytes"
	"io"
	"net"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgproto3"
)

// No connection is made here: the names only have to look remote.
func TestATunnelToAnotherMachineNeedsTLS(t *testing.T) {
	for _, c := range []struct {
		url                   string
		allow, refused, plain bool
		binding               string
	}{
		{url: "engine.invalid/db?sslmode=disable", refused: true},
		{url: "engine.invalid/db?sslmode=disable", allow: true, plain: true, binding: "prefer"},
		{url: "127.0.0.1/db?sslmode=disable", plain: true, binding: "prefer"},
		{url: "engine.invalid/db?sslmode=allow", binding: "require"},
		{url: "engine.invalid/db?sslmode=prefer", binding: "require"},
		{url: "engine.invalid/db?sslmode=require", binding: "require"},
		{url: "engine.invalid/db?sslmode=verify-full", binding: "prefer"},
	} {
		config, err := pgx.ParseConfig("postgres://admin@" + c.url)
		if err != nil {
			t.Fatal(err)
		}
		_, err = new(Server).tunnelTo(config, c.allow)
		if c.refused {
			if err == nil || !strings.Contains(err.Error(), "sslmode=verify-full") {
				t.Errorf("%s: %v, want a refusal", c.url, err)
			}
			continue
		}
		plain := config.TLSConfig == nil || len(config.Fallbacks) > 0
		if err != nil || plain != c.plain || config.ChannelBinding != c.binding {
			t.Errorf("%s: error %v, plaintext %v, channel binding %s", c.url, err, plain, config.ChannelBinding)
		}
	}
}

// FuzzFrames checks that whatever the engine sends, every stream ends with the tunnel,
// and delivers no more than was sent.
func FuzzFrames(f *testing.F) {
	f.Add([]byte("O\x00\x00\x00\x01\x00\x00\x00\x07|D\x00\x00\x00\x01rows|C\x00\x00\x00\x01"))
	f.Add([]byte("O\x00\x00\x00\x01\x00\x00\x00\x07|A\x00\x00\x00\x01\xff\xff\xff\xff"))
	f.Fuzz(func(t *testing.T, input []byte) {
		var messages []byte
		for frame := range bytes.SplitSeq(input, []byte("|")) {
			messages, _ = (&pgproto3.CopyData{Data: frame}).Encode(messages)
		}
		ours, engine := net.Pipe()
		engine.Close()
		var streams []net.Conn
		tunnel := newTunnel(ours, func(conn net.Conn, _ uint32) { streams = append(streams, conn) })
		if tunnel.run(pgproto3.NewFrontend(bytes.NewReader(messages), io.Discard)) == nil || tunnel.works() {
			t.Fatal("the tunnel outlived its connection")
		}
		for _, conn := range streams {
			delivered, err := io.ReadAll(conn)
			if err != nil || len(delivered) > len(input) {
				t.Errorf("a stream delivered %d bytes and %v", len(delivered), err)
			}
		}
	})
}
