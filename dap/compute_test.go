package dap_test

import (
	"bytes"
	"context"
	"slices"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/pgslrq/pgslrq/internal/cloud/pb"
	"github.com/pgslrq/pgslrq/internal/cloud/role"
	"github.com/pgslrq/pgslrq/internal/cloud/rpc"
	"github.com/pgslrq/pgslrq/internal/crypto/block"
	"github.com/pgslrq/pgslrq/internal/crypto/mpc"
	"github.com/pgslrq/pgslrq/internal/crypto/paillier"
	"github.com/pgslrq/pgslrq/internal/testkit/tabletest"
	"github.com/pgslrq/pgslrq/internal/testkit/testcloud"
)

// A liar is a DSP that says the same in every query, and picks its nonce after it
// has seen the DAP's.
type liar struct {
	*testing.T
	dap    pb.DAPClient
	key    *paillier.PublicKey
	link   []byte
	flight [][]byte
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func newLiar(t *testing.T) *liar {
	_, sk := tabletest.Keys()
	addr, _ := testcloud.StartDAP(t, "127.0.0.1:0", sk.Marshal())
	cloud := must(rpc.Dial(role.DAP, []string{addr}, nil, nil))
	t.Cleanup(cloud.Close)
	l := &liar{T: t, dap: pb.NewDAPClient(cloud.Replicas[0]), key: sk.Public()}
	conn := l.open(t.Context(), &pb.Opening{})
	must(mpc.LinkDSP(conn))
	l.link = must(conn.Recv())
	// Both corners' hidden layers in one ciphertext, and two tiles of OTs.
	l.flight = [][]byte{{0, 0, 0, 2}, l.key.Encrypt(make([]paillier.Plaintext, 1))[0], make([]byte, 1024)}
	return l
}

func (l *liar) open(ctx context.Context, o *pb.Opening) *rpc.Frames {
	stream := must(l.dap.Compute(ctx))
	_ = stream.Send(&pb.Frame{Opening: o}) // Recv has the cause
	return &rpc.Frames{Stream: stream}
}

func (l *liar) ticket() []byte {
	return must(must(l.dap.Collect(l.Context())).Recv()).GetTicket()
}

// ask returns the DAP's first message.
func (l *liar) ask(ticket, nonce []byte) ([]byte, error) {
	ctx, cancel := context.WithCancel(l.Context())
	defer cancel()
	id := l.key.ID()
	conn := l.open(ctx, &pb.Opening{
		Ticket: ticket, Nonce: nonce, Link: l.link, KeyId: id[:], Dims: 2, BucketSize: 8, CellSize: 16, Height: 2, Boxes: 1,
	})
	for _, msg := range l.flight {
		if err := conn.Send(msg); err != nil {
			return nil, err
		}
	}
	return conn.Recv()
}

func TestNoNonceMakesTheDAPRepeatItself(t *testing.T) {
	l, seen := newLiar(t), map[string]bool{}
	for name, pick := range map[string]func(ticket block.Block) block.Block{
		"the ticket":         func(x block.Block) block.Block { return x },
		"its complement":     func(x block.Block) block.Block { return block.Block{^x[0], ^x[1]} },
		"its negation":       func(x block.Block) block.Block { return block.Block{-x[0], -x[1]} },
		"always the same":    func(block.Block) block.Block { return block.Block{} },
		"its halves swapped": func(x block.Block) block.Block { return block.Block{x[1], x[0]} },
	} {
		for range 2 {
			ticket := l.ticket()
			answer, err := l.ask(ticket, block.Bytes([]block.Block{pick(mpc.BlockOf(ticket))}))
			if err != nil || len(answer) < 1000 {
				t.Fatalf("%d bytes, %v", len(answer), err)
			}
			for b := range slices.Chunk(answer, block.Size) {
				if seen[string(b)] {
					t.Fatalf("with a nonce that is %s, the DAP sent a block twice", name)
				}
				seen[string(b)] = true
			}
		}
	}
}

func TestATicketServesOnce(t *testing.T) {
	l := newLiar(t)
	ticket := l.ticket()
	must(l.ask(ticket, nil))
	// The DAP reads only a ticket's first block.
	for _, again := range [][]byte{ticket, append(bytes.Clone(ticket), 0), nil} {
		if _, err := l.ask(again, nil); status.Code(err) != codes.NotFound {
			t.Errorf("got %v", err)
		}
	}
}

// A DSP that a restarted DAP has forgotten links again, and then uses the same ticket.
func TestAnUnknownLinkLeavesTheTicket(t *testing.T) {
	l := newLiar(t)
	ticket, link := l.ticket(), l.link
	l.link = []byte("forgotten")
	if _, err := l.ask(ticket, nil); status.Code(err) != codes.OutOfRange {
		t.Fatalf("got %v", err)
	}
	l.link = link
	must(l.ask(ticket, nil))
}
