package slrq_test

// A DSP that cheats about commits. Each mock stands before a real one.

import (
	"errors"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/pgslrq/pgslrq/dsp"
	"github.com/pgslrq/pgslrq/internal/cloud/pb"
	"github.com/pgslrq/pgslrq/internal/testkit/tap"
	"github.com/pgslrq/pgslrq/slrq"
)

func through(t *testing.T, cfg slrq.Config, hooks tap.Hooks) slrq.Config {
	cfg.DSP = []string{tap.Start(t, cfg.DSP[0], hooks)}
	return cfg
}

func insertInto(c *slrq.Client, name string, rows ...slrq.Row) error {
	tx := c.Begin()
	defer tx.Rollback()
	if err := tx.Insert(ctx, name, rows...); err != nil {
		return err
	}
	return tx.Commit(ctx)
}

func TestACommitThatIsKeptButRefusedCountsOnce(t *testing.T) {
	cfg := clouds(t, dsp.Config{})
	honest := connect(t, cfg)
	create(t, honest, slrq.TableSpec{Name: "t", RangeColumns: 1}, nil)
	create(t, honest, slrq.TableSpec{Name: "other", RangeColumns: 1}, nil)
	// Others' commits may bury it, even past the digests that the root itself holds.
	for i, c := range []struct {
		answer codes.Code
		others int
	}{{codes.Aborted, 0}, {codes.Aborted, 70}, {codes.ResourceExhausted, 1}} {
		var commits atomic.Int32
		victim := connect(t, through(t, cfg, tap.Hooks{Reply: func(method string, _ proto.Message) error {
			if method != "Commit" {
				return nil
			}
			commits.Add(1)
			for range c.others {
				if err := insertInto(honest, "other", row("buries", 1)); err != nil {
					return err
				}
			}
			return status.Error(c.answer, "a lie")
		}}))
		must(t, insertInto(victim, "t", series(i + 1)[i]))
		if sameRows(t, scan(t, begin(t, honest), "t"), series(i+1)); commits.Load() != 1 {
			t.Errorf("it was sent %d times", commits.Load())
		}
	}
}

// oldRoots returns hooks that can show a root of the past in place of the present one.
func oldRoots() (hooks tap.Hooks, last, shown *atomic.Pointer[pb.RootReply]) {
	last, shown = new(atomic.Pointer[pb.RootReply]), new(atomic.Pointer[pb.RootReply])
	hooks.Request = func(_ string, m proto.Message) error {
		if req, ok := m.(*pb.RootRequest); ok {
			req.KnownTail = nil // so that each reply has the root's bytes
		}
		return nil
	}
	hooks.Reply = func(_ string, m proto.Message) error {
		if root, ok := m.(*pb.RootReply); ok {
			if old := shown.Load(); old != nil {
				root.Seq, root.Data = old.GetSeq(), old.GetData()
			}
			last.Store(root)
		}
		return nil
	}
	return hooks, last, shown
}

func TestAKnownRootIsNotSentAgain(t *testing.T) {
	cfg := clouds(t, dsp.Config{})
	var sent atomic.Int32
	var skew atomic.Int64
	c := connect(t, through(t, cfg, tap.Hooks{Reply: func(_ string, m proto.Message) error {
		if root, ok := m.(*pb.RootReply); ok {
			root.Seq += uint64(skew.Load())
			if len(root.Data) > 0 {
				sent.Add(1)
			}
		}
		return nil
	}}))
	create(t, c, slrq.TableSpec{Name: "t", RangeColumns: 1}, nil)
	must(t, insertInto(connect(t, cfg), "t", series(1)...))
	for range 3 {
		sameRows(t, scan(t, begin(t, c), "t"), series(1))
	}
	if sent.Load() != 1 {
		t.Errorf("after one commit by another client, the root was sent %d times", sent.Load())
	}
	// The known root cannot stand for a commit of another number.
	skew.Store(1)
	wantError(t, c.Verify(ctx, "t"), slrq.ErrCorrupt, "seal")
	skew.Store(-1)
	wantError(t, c.Verify(ctx, "t"), slrq.ErrHistory, "a rollback")
}

func TestACommitThatIsKeptAndHiddenIsNotSentAgain(t *testing.T) {
	cfg := clouds(t, dsp.Config{})
	create(t, connect(t, cfg), slrq.TableSpec{Name: "t", RangeColumns: 1}, nil)
	hooks, last, shown := oldRoots()
	victim := connect(t, through(t, through(t, cfg, hooks), tap.Hooks{Reply: func(method string, _ proto.Message) error {
		if method != "Commit" {
			return nil
		}
		shown.Store(last.Load())
		return status.Error(codes.Aborted, "a lie")
	}}))
	wantError(t, insertInto(victim, "t", series(1)...), slrq.ErrOutcomeUnknown, "shows none")
	shown.Store(nil)
	sameRows(t, scan(t, begin(t, victim), "t"), series(1))
}

func TestTwoCommitsUnderOneNumberAreAFork(t *testing.T) {
	for _, later := range []int{0, 1, 70} {
		cfg := clouds(t, dsp.Config{})
		honest := connect(t, cfg)
		create(t, honest, slrq.TableSpec{Name: "t", RangeColumns: 1}, nil)
		// The mock acknowledges the victim's commit, and passes on another's in its place.
		lying := cfg
		lying.RootFile = filepath.Join(t.TempDir(), "root")
		lying.DSP = []string{relay(t, cfg.DSP[0], func(method string, _ proto.Message) error {
			if method == "Commit" {
				return insertInto(honest, "t", row("kept", 1))
			}
			return nil
		}, func(method string) error {
			if method == "Commit" {
				return errAcknowledge
			}
			return nil
		})}
		victim := connect(t, lying)
		must(t, insertInto(victim, "t", row("lost", 1)))
		for range later {
			must(t, insertInto(honest, "t", row("later", 1)))
		}
		for _, c := range []*slrq.Client{victim, connect(t, lying)} {
			wantError(t, c.Verify(ctx, "t"), slrq.ErrHistory, "a fork", lying.RootFile)
			wantError(t, insertInto(c, "t", row("never", 1)), slrq.ErrCorrupt, "a fork")
			wantError(t, c.Status(ctx)[0].Err, slrq.ErrHistory)
		}
	}
}

func TestARollbackIsNoticedAcrossRestarts(t *testing.T) {
	hooks, last, shown := oldRoots()
	cfg := through(t, clouds(t, dsp.Config{}), hooks)
	cfg.RootFile = filepath.Join(t.TempDir(), "root")
	c := connect(t, cfg)
	create(t, c, slrq.TableSpec{Name: "t", RangeColumns: 1}, series(1))
	must(t, errors.Join(insertInto(c, "t", row("newest", 1)), c.Close()))
	before := last.Load()
	must(t, connect(t, cfg).Verify(ctx, "t"))

	for _, old := range []*pb.RootReply{{}, before} {
		shown.Store(old)
		_, err := begin(t, connect(t, cfg)).Tables(ctx)
		wantError(t, err, slrq.ErrHistory, "a rollback", "restored on purpose", cfg.RootFile)
	}
	// Nor can a root pass for one of format 1, which would have no past to check.
	shown.Store(&pb.RootReply{Seq: 9, Data: append([]byte{1}, before.GetData()[1:]...)})
	wantError(t, connect(t, cfg).Verify(ctx, "t"), slrq.ErrCorrupt, "seal")

	shown.Store(before)
	must(t, os.Remove(cfg.RootFile))
	sameRows(t, scan(t, begin(t, connect(t, cfg)), "t"), series(1))

	must(t, os.WriteFile(cfg.RootFile, []byte("something else"), 0o600))
	if _, err := slrq.NewClient(cfg); err == nil {
		t.Error("a damaged file was taken for none")
	}
}
