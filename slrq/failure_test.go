package slrq_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/pgslrq/pgslrq/dsp"
	"github.com/pgslrq/pgslrq/internal/cloud/pb"
	"github.com/pgslrq/pgslrq/internal/cloud/store"
	"github.com/pgslrq/pgslrq/internal/testkit/testcloud"
	"github.com/pgslrq/pgslrq/slrq"
)

var everything = slrq.Box{slrq.NotNull()}

func TestWrongKeys(t *testing.T) {
	keys, _ := shortKeys()
	other, otherDAPKey, err := slrq.GenerateInsecureKeys()
	must(t, err)
	cfg := testcloud.Start(t, keys, dsp.Config{}, otherDAPKey)
	c := connect(t, cfg)
	create(t, c, slrq.TableSpec{Name: "t", RangeColumns: 1}, series(3))
	_, _, err = drain(begin(t, c).Query(ctx, "t", everything))
	wantError(t, err, slrq.ErrWrongKey, "DAP", keys.ID())
	statuses := c.Status(ctx)
	must(t, statuses[0].Err)
	wantError(t, statuses[1].Err, slrq.ErrWrongKey, "DAP")

	cfg.Keys = other
	_, err = begin(t, connect(t, cfg)).Tables(ctx)
	wantError(t, err, slrq.ErrWrongKey, keys.ID(), other.ID())
	cfg.Keys = nil
	_, err = slrq.NewClient(cfg)
	wantError(t, err, slrq.ErrWrongKey)
}

func TestRotate(t *testing.T) {
	old, oldDAPKey := shortKeys()
	fresh, freshDAPKey, err := slrq.GenerateInsecureKeys()
	must(t, err)
	cfg := testcloud.Start(t, old, dsp.Config{}, oldDAPKey, freshDAPKey)
	stale := connect(t, cfg)
	create(t, stale, slrq.TableSpec{Name: "t", RangeColumns: 1, Meta: []byte("schema")}, series(50))
	cfg.Keys = fresh.Replacing(old)
	must(t, connect(t, cfg).Rotate(ctx))
	wantError(t, begin(t, stale).Insert(ctx, "t", row("late", 1)), slrq.ErrWrongKey)

	cfg.Keys = cfg.Keys.Current()
	tx := begin(t, connect(t, cfg))
	got, _ := query(t, tx, "t", everything)
	sameRows(t, got, series(50))
	if info, err := tx.Table(ctx, "t"); err != nil || info.KeyID != fresh.ID() || string(info.Meta) != "schema" {
		t.Errorf("%+v, %v", info, err)
	}
}

func TestALostCloudIsNamedAndTheClientRecovers(t *testing.T) {
	keys, dapKey := shortKeys()
	dapAddr, stopDAP := testcloud.StartDAP(t, "127.0.0.1:0", dapKey)
	dspCfg := dsp.Config{DAP: []string{dapAddr}, Store: filepath.Join(t.TempDir(), "store")}
	dspAddr, stopDSP := testcloud.StartDSP(t, "127.0.0.1:0", dspCfg)
	c := connect(t, slrq.Config{Keys: keys, DSP: []string{dspAddr}, DAP: []string{dapAddr}})
	create(t, c, slrq.TableSpec{Name: "t", RangeColumns: 1, BucketSize: 2, LeafSize: 64}, series(3000))

	for _, cloud := range []struct {
		name          string
		stop, restart func()
	}{
		{"DAP", stopDAP, func() { testcloud.StartDAP(t, dapAddr, dapKey) }},
		{"DSP", stopDSP, func() { testcloud.StartDSP(t, dspAddr, dspCfg) }},
	} {
		rows, err := begin(t, c).Query(ctx, "t", everything)
		must(t, err)
		rows.Next()
		cloud.stop()
		_, _, err = drain(rows, nil)
		wantError(t, err, slrq.ErrUnavailable, "unavailable: the "+cloud.name)
		_, _, err = drain(begin(t, c).Query(ctx, "t", everything))
		wantError(t, err, slrq.ErrUnavailable, "unavailable: the "+cloud.name)
		cloud.restart()
		got, _ := query(t, begin(t, c), "t", slrq.Box{between(5, 9)})
		sameRows(t, got, series(10)[5:])
	}
}

func TestOldVersionsAreHeldAndThenReclaimed(t *testing.T) {
	const retention = 500 * time.Millisecond
	keys, dapKey := shortKeys()
	dspCfg := dsp.Config{Store: filepath.Join(t.TempDir(), "store"), Retention: retention}
	dapAddr, _ := testcloud.StartDAP(t, "127.0.0.1:0", dapKey)
	dspCfg.DAP = []string{dapAddr}
	dspAddr, stopDSP := testcloud.StartDSP(t, "127.0.0.1:0", dspCfg)
	var mute atomic.Bool
	cfg := slrq.Config{Keys: keys, DAP: dspCfg.DAP, DSP: []string{relay(t, dspAddr, func(method string, _ proto.Message) error {
		if method == "Hold" && mute.Load() {
			return status.Error(codes.Unavailable, "muted")
		}
		return nil
	}, nil)}}
	c := connect(t, cfg)
	create(t, c, slrq.TableSpec{Name: "t", RangeColumns: 1}, series(10))
	reader := begin(t, c)
	scan(t, reader, "t")
	update(t, c, func(tx *slrq.Tx) error { return tx.Truncate(ctx, "t") })
	time.Sleep(3 * retention)
	sameRows(t, scan(t, reader, "t"), series(10))

	mute.Store(true)
	var err error
	for deadline := time.Now().Add(time.Minute); err == nil && time.Now().Before(deadline); time.Sleep(retention / 5) {
		_, _, err = drain(reader.Query(ctx, "t", everything))
	}
	wantError(t, err, slrq.ErrStale)

	stopDSP()
	s, err := store.Open(ctx, dspCfg.Store)
	must(t, err)
	defer s.Close()
	if n, err := s.Sweep(ctx, time.Now().Add(time.Hour), time.Now().Add(time.Hour), time.Now().Add(time.Hour)); n != 0 || err != nil {
		t.Errorf("%d objects were left to sweep: %v", n, err)
	}
}

func TestTamperingIsNamed(t *testing.T) {
	cfg := clouds(t, dsp.Config{})
	// Each case spoils one part, of those that the first commit writes.
	bucket := func(parts []*pb.Part, n uint32) *pb.Part {
		for _, p := range parts {
			if p.GetRef().GetPart() == n && len(p.GetData()) > 600 {
				return p
			}
		}
		panic("no such bucket")
	}
	for _, c := range []struct {
		name, says string
		spoil      func([]*pb.Part)
		queryFails bool
	}{
		{"a bit of a row", "row's seal", func(p []*pb.Part) { d := bucket(p, 1).Data; d[len(d)-4*64] ^= 1 }, true},
		{"two rows swapped", "row's seal", func(p []*pb.Part) {
			d := bucket(p, 1).Data
			cells := d[len(d)-4*64:]
			first := bytes.Clone(cells[:64])
			copy(cells, cells[64:128])
			copy(cells[64:], first)
		}, true},
		{"two buckets swapped", "row's seal", func(p []*pb.Part) {
			a, b := bucket(p, 1), bucket(p, 2)
			a.Data, b.Data = b.Data, a.Data
		}, true},
		{"a bucket lost", "missing", func(p []*pb.Part) { bucket(p, 2).Ref.Part = 99 }, true},
		{"a bit of a ciphertext", "ciphertext", func(p []*pb.Part) { bucket(p, 1).Data[100] ^= 1 }, true},
		{"an MBR replaced by another", "ciphertext", func(p []*pb.Part) { copy(bucket(p, 1).Data[:257], bucket(p, 2).Data) }, false},
		{"the manifest's shape", "manifest", func(p []*pb.Part) { p[len(p)-2].Data[5]++ }, true},
		{"the head", "head", func(p []*pb.Part) { p[len(p)-1].Data[50]++ }, true},
	} {
		t.Run(c.name, func(t *testing.T) {
			spoiled := cfg
			spoiled.DSP = []string{relay(t, cfg.DSP[0], func(_ string, req proto.Message) error {
				if commit, ok := req.(*pb.CommitRequest); ok {
					c.spoil(commit.GetPut())
				}
				return nil
			}, nil)}
			create(t, connect(t, spoiled), slrq.TableSpec{Name: c.name, RangeColumns: 1, BucketSize: 4}, series(14))
			client := connect(t, cfg)
			wantError(t, client.Verify(ctx, c.name), slrq.ErrCorrupt, c.says)
			if c.queryFails {
				_, _, err := drain(begin(t, client).Query(ctx, c.name, everything))
				wantError(t, err, slrq.ErrCorrupt, c.says)
			}
		})
	}
}

func TestALostAnswerToACommit(t *testing.T) {
	cfg := clouds(t, dsp.Config{})
	var lose atomic.Int32
	lossy := func() string {
		return relay(t, cfg.DSP[0], nil, func(method string) error {
			if method == "Commit" && lose.Add(-1) >= 0 {
				return status.Error(codes.Unavailable, "cut off")
			}
			return nil
		})
	}
	cfg.DSP = []string{lossy(), lossy()}
	c := connect(t, cfg)
	create(t, c, slrq.TableSpec{Name: "t", RangeColumns: 1}, nil)

	// The other replica settles it, and the row is there once.
	lose.Store(1)
	update(t, c, func(tx *slrq.Tx) error { return tx.Insert(ctx, "t", series(1)...) })
	sameRows(t, scan(t, begin(t, c), "t"), series(1))

	lose.Store(2)
	tx := begin(t, c)
	must(t, tx.Insert(ctx, "t", series(2)[1]))
	wantError(t, tx.Commit(ctx), slrq.ErrOutcomeUnknown, "DSP")
	sameRows(t, scan(t, begin(t, c), "t"), series(2))
}

func TestACommitThatEndsOddlyIsNotCalledUnwritten(t *testing.T) {
	cfg := clouds(t, dsp.Config{})
	create(t, connect(t, cfg), slrq.TableSpec{Name: "t", RangeColumns: 1}, nil)
	for _, code := range []codes.Code{codes.Canceled, codes.DataLoss, codes.Internal, codes.Unknown} {
		odd := cfg
		odd.DSP = []string{relay(t, cfg.DSP[0], nil, func(method string) error {
			if method == "Commit" {
				return status.Error(code, "odd")
			}
			return nil
		})}
		tx := begin(t, connect(t, odd))
		must(t, tx.Insert(ctx, "t", series(1)...))
		wantError(t, tx.Commit(ctx), slrq.ErrOutcomeUnknown)
	}
}

// A store restored from a backup may reach the same commit number by another way.
func TestAnotherHistoryIsRefused(t *testing.T) {
	keys, _ := shortKeys()
	dspCfg := dsp.Config{DAP: []string{"127.0.0.1:0"}}
	addr, stop := testcloud.StartDSP(t, "127.0.0.1:0", dspCfg)
	cfg := slrq.Config{Keys: keys, DSP: []string{addr}, DAP: dspCfg.DAP}
	old := connect(t, cfg)
	create(t, old, slrq.TableSpec{Name: "lost", RangeColumns: 1}, nil)
	stop()
	testcloud.StartDSP(t, addr, dspCfg)
	for range 2 {
		_, err := begin(t, old).Tables(ctx)
		wantError(t, err, slrq.ErrCorrupt, "restored")
		update(t, connect(t, cfg), func(tx *slrq.Tx) error {
			if tables, _ := tx.Tables(ctx); len(tables) > 0 {
				return nil
			}
			return tx.CreateTable(ctx, slrq.TableSpec{Name: "other", RangeColumns: 1})
		})
	}
}

func TestCancelAndSilence(t *testing.T) {
	cfg := clouds(t, dsp.Config{})
	create(t, connect(t, cfg), slrq.TableSpec{Name: "t", RangeColumns: 1}, series(3))
	stalled := make(chan struct{})
	defer close(stalled)
	cfg.Timeout = time.Second
	cfg.DSP = []string{relay(t, cfg.DSP[0], func(method string, _ proto.Message) error {
		if method == "Query" {
			<-stalled
		}
		return nil
	}, nil)}
	tx := begin(t, connect(t, cfg))
	_, _, err := drain(tx.Query(ctx, "t", everything))
	wantError(t, err, slrq.ErrUnavailable, "unavailable: the DSP", "silent")

	cancelled, cancel := context.WithCancel(ctx)
	rows, err := tx.Query(cancelled, "t", everything)
	cancel()
	_, _, err = drain(rows, err)
	wantError(t, err, context.Canceled)
}

func TestAQueryMovesOnFromAReplicaThatFailsBeforeItsFirstRow(t *testing.T) {
	cfg := clouds(t, dsp.Config{})
	create(t, connect(t, cfg), slrq.TableSpec{Name: "t", RangeColumns: 1}, series(3))
	var fail atomic.Bool
	flaky := func() string {
		return relay(t, cfg.DSP[0], func(method string, _ proto.Message) error {
			if (method == "Query" || method == "Scan") && fail.Swap(false) {
				return status.Error(codes.Unavailable, "cut off")
			}
			return nil
		}, nil)
	}
	cfg.DSP = []string{flaky(), flaky()}
	tx := begin(t, connect(t, cfg))
	fail.Store(true)
	got, _ := query(t, tx, "t", everything)
	sameRows(t, got, series(3))
	fail.Store(true)
	sameRows(t, scan(t, tx, "t"), series(3))
}

// errAcknowledge has a relay answer a call that has failed with success.
var errAcknowledge = errors.New("acknowledge")

// relay stands before a DSP. It may change or refuse each request, and may replace
// the end of each answer by an error.
func relay(t *testing.T, addr string, before func(method string, req proto.Message) error, after func(method string) error) string {
	conn, err := grpc.NewClient(addr, grpc.WithTransportCredentials(insecure.NewCredentials()))
	must(t, err)
	server := grpc.NewServer(grpc.UnknownServiceHandler(func(_ any, in grpc.ServerStream) error {
		full, _ := grpc.MethodFromServerStream(in)
		name := filepath.Base(full)
		var req proto.Message = &pb.Empty{} // carries any message, as unknown fields
		if name == "Commit" {
			req = &pb.CommitRequest{}
		}
		if err := in.RecvMsg(req); err != nil {
			return err
		}
		if before != nil {
			if err := before(name, req); err != nil {
				return err
			}
		}
		md, _ := metadata.FromIncomingContext(in.Context())
		out, err := conn.NewStream(metadata.NewOutgoingContext(in.Context(), md), &grpc.StreamDesc{ServerStreams: true}, full)
		if err == nil {
			err = out.SendMsg(req)
		}
		for err == nil {
			reply := &pb.Empty{}
			if err = out.RecvMsg(reply); err == nil {
				err = in.SendMsg(reply)
			}
		}
		if after != nil {
			if err := after(name); errors.Is(err, errAcknowledge) {
				return in.SendMsg(&pb.Empty{})
			} else if err != nil {
				return err
			}
		}
		if errors.Is(err, io.EOF) {
			return nil
		}
		return err
	}))
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	go func() { _ = server.Serve(l) }()
	t.Cleanup(func() {
		server.Stop()
		conn.Close()
	})
	return l.Addr().String()
}
