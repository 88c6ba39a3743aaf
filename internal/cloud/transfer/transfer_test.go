package transfer_test

import (
	"bytes"
	"context"
	"errors"
	"path/filepath"
	"testing"
	"time"

	"github.com/pgslrq/pgslrq/dsp"
	"github.com/pgslrq/pgslrq/internal/cloud/pb"
	"github.com/pgslrq/pgslrq/internal/cloud/role"
	"github.com/pgslrq/pgslrq/internal/cloud/rpc"
	"github.com/pgslrq/pgslrq/internal/cloud/store"
	"github.com/pgslrq/pgslrq/internal/cloud/transfer"
	"github.com/pgslrq/pgslrq/internal/testkit/testcloud"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func startDSP(t *testing.T) *rpc.Replica {
	addr, _ := testcloud.StartDSP(t, "127.0.0.1:0", dsp.Config{DAP: []string{"127.0.0.1:0"}})
	cloud, err := rpc.Dial(role.DSP, []string{addr}, nil, nil)
	check(t, err)
	t.Cleanup(cloud.Close)
	return cloud.Replicas[0]
}

// commit adds an object of two parts, which do not fit in one chunk.
func commit(ctx context.Context, r *rpc.Replica, base byte) error {
	req := &pb.CommitRequest{Base: uint64(base), Root: []byte{base}}
	for part := range uint32(2) {
		req.Put = append(req.Put, &pb.Part{Ref: &pb.Ref{Id: bytes.Repeat([]byte{base}, 16), Part: part}, Data: bytes.Repeat([]byte{base}, 600<<10)})
	}
	_, err := pb.NewDSPClient(r).Commit(ctx, req)
	return err
}

func TestThereAndBack(t *testing.T) {
	ctx, from, to := t.Context(), startDSP(t), startDSP(t)
	check(t, errors.Join(commit(ctx, from, 0), commit(ctx, from, 1)))

	// A caller that dawdles holds a commit off only for a while, and is told of it.
	var waited time.Duration
	version, still, err := transfer.Export(ctx, from, func() error {
		defer func(began time.Time) { waited = time.Since(began) }(time.Now())
		return commit(ctx, from, 2)
	})
	if check(t, err); still || waited < 100*time.Millisecond {
		t.Errorf("a commit in the pause took %v, and the store is said to be still: %v", waited, still)
	}
	file, err := store.Open(ctx, filepath.Join(t.TempDir(), "copy"))
	check(t, err)
	defer file.Close()
	saved, err := store.Import(ctx, file, version)
	if check(t, err); saved.Seq != 2 || saved.Objects != 2 {
		t.Fatalf("the copy is %+v, and not the version that was fixed", saved)
	}

	fromFile := func(ctx context.Context, visit func(store.Part) error) (store.Summary, store.Root, error) {
		return store.Export(ctx, file, visit)
	}
	broken := errors.New("broken off")
	err = transfer.Import(ctx, to, func(ctx context.Context, visit func(store.Part) error) (store.Summary, store.Root, error) {
		summary, root, _ := fromFile(ctx, visit)
		return summary, root, broken
	})
	if !errors.Is(err, broken) {
		t.Errorf("a source that fails gave %v", err)
	}
	check(t, transfer.Import(ctx, to, fromFile))
	if err := transfer.Import(ctx, to, fromFile); !errors.Is(err, store.ErrNotEmpty) {
		t.Errorf("a second import gave %v", err)
	}
	version, still, err = transfer.Export(ctx, to, func() error { return nil })
	check(t, err)
	if got, _, err := version(ctx, func(store.Part) error { return nil }); err != nil || got != saved || !still {
		t.Errorf("the restored store is %+v (%v, still: %v), want %+v", got, err, still, saved)
	}
}
