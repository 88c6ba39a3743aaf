package slrq_test

import (
	"bytes"
	"context"
	"fmt"
	"strings"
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

// A cloud that flips marks can withhold rows, as the docs say. It must not be able
// to repeat or to damage one.
func TestFlippedMarksNeitherRepeatNorDamageARow(t *testing.T) {
	cfg := clouds(t, dsp.Config{})
	var short, long []slrq.Row
	for i := range int64(900) {
		short = append(short, row(fmt.Sprint("row ", i), i%30, i/30))
		if long = append(long, short[i]); i%30 == 15 || i/30 == 15 && i%3 == 0 {
			long[i].Data = fmt.Appendf(nil, "%036d", i) // with its keys, two full cells
		}
	}
	create(t, connect(t, cfg), slrq.TableSpec{Name: "short", RangeColumns: 2, BucketSize: 4}, short)
	create(t, connect(t, cfg), slrq.TableSpec{Name: "long", RangeColumns: 2, BucketSize: 4}, long)

	// A mock that sees both shares can set the marks as it likes.
	var marks atomic.Uint32
	shares := make(chan []byte, 64)
	hooks := tap.Hooks{Reply: func(_ string, m proto.Message) error {
		if b, ok := m.(*pb.DSPBatch); ok {
			shares <- b.GetMarks()
		}
		if c, ok := m.(*pb.Collected); ok && c.GetBatch() != nil {
			for i, share := range <-shares {
				c.GetBatch().Marks[i] = share ^ byte(marks.Load())
			}
		}
		return nil
	}}
	cfg.DSP, cfg.DAP = []string{tap.Start(t, cfg.DSP[0], hooks)}, []string{tap.Start(t, cfg.DAP[0], hooks)}
	tx := begin(t, connect(t, cfg))
	cross := []slrq.Box{{between(15, 15), {}}, {{}, between(15, 15)}}

	marks.Store(0xff)
	got, stats := query(t, tx, "short", cross...)
	if sameRows(t, got, filter(short, cross...)); stats.Boxes < 2 {
		t.Fatalf("the trapdoor had %d boxes", stats.Boxes)
	}
	// A bucket that was picked as padding may hold half of a long row, and that is an error.
	got, _, err := drain(tx.Query(ctx, "long", cross...))
	if err != nil {
		wantError(t, err, slrq.ErrCorrupt, "fragment")
	} else {
		sameRows(t, got, filter(long, cross...))
	}

	marks.Store(0x55) // one fragment of a long row, in every box
	got, _, err = drain(tx.Query(ctx, "long", cross...))
	wantError(t, err, slrq.ErrCorrupt, "fragment")
	for _, r := range got {
		if bytes.ContainsRune(r.Data, 0) {
			t.Fatalf("a damaged row came: %q", r.Data)
		}
	}
}

func TestADownloadThatIsNotWhatWasAskedForIsRefused(t *testing.T) {
	cfg := clouds(t, dsp.Config{})
	create(t, connect(t, cfg), slrq.TableSpec{Name: "t", RangeColumns: 1, BucketSize: 4}, series(200))
	for name, lie := range map[string]func(proto.Message){
		"the last bucket left out": onCells(func(d []byte) []byte { return d[:len(d)-4*64] }),
		"a bucket more":            onCells(func(d []byte) []byte { return append(d, d[:4*64]...) }),
		"half a bucket":            onCells(func(d []byte) []byte { return d[:len(d)-2*64] }),
		"a bit flipped":            onCells(func(d []byte) []byte { d[len(d)-1] ^= 1; return d }),
		"other leaves": func(m proto.Message) {
			if r, ok := m.(*pb.ScanRequest); ok {
				r.Runs = []uint32{0, r.Runs[1] - r.Runs[0]}
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			hook := func(_ string, m proto.Message) error { lie(m); return nil }
			lying := cfg
			lying.DSP = []string{tap.Start(t, cfg.DSP[0], tap.Hooks{Request: hook, Reply: hook})}
			_, _, err := drain(begin(t, connect(t, lying)).Read(ctx, "t", slrq.Search{Boxes: []slrq.Box{{between(100, 150)}}, Strategy: slrq.ByFetch}))
			wantError(t, err, slrq.ErrCorrupt)
		})
	}
}

func onCells(change func([]byte) []byte) func(proto.Message) {
	return func(m proto.Message) {
		if c, ok := m.(*pb.Cells); ok {
			c.Data = change(c.Data)
		}
	}
}

func TestAChosenScanDoesNotShowWhereItStopped(t *testing.T) {
	cfg := clouds(t, dsp.Config{})
	rows := wide(3000)
	create(t, connect(t, cfg), slrq.TableSpec{Name: "t", RangeColumns: 1}, rows)
	var sent atomic.Int64
	stopped, ended := make(chan struct{}), make(chan error)
	cfg.DSP = []string{tap.Start(t, cfg.DSP[0], tap.Hooks{
		Reply: func(_ string, m proto.Message) error {
			if c, ok := m.(*pb.Cells); ok && sent.Add(int64(len(c.Data))) > 1<<20 {
				<-stopped
				c.Data[0] ^= 1 // an abort here would tell that the reader is still there
			}
			return nil
		},
		End: func(method string, err error) {
			if method == "Scan" {
				ended <- err
			}
		},
	})}
	c := connect(t, cfg)
	for _, strategy := range []slrq.Strategy{slrq.ByScan, slrq.Auto} {
		sent.Store(0)
		stopped = make(chan struct{})
		tx := c.Begin()
		statement, cancel := context.WithCancel(ctx)
		r, err := tx.Read(statement, "t", slrq.Search{Boxes: []slrq.Box{{{}}}, Strategy: strategy, Limit: 1})
		if must(t, err); !r.Next() {
			t.Fatal(r.Err())
		}
		cancel()
		r.Close()
		tx.Rollback()
		close(stopped)
		whole := <-ended == nil && sent.Load() > 3000*2000
		if says := strings.Contains(r.Stats().DSPSaw, "stop"); whole != (strategy == slrq.ByScan) || says == whole {
			t.Errorf("by %s, the DSP sent %d bytes, and is said to have seen %q", strategy, sent.Load(), r.Stats().DSPSaw)
		}
	}
}

func TestADownloadGoesOnAtAnotherReplica(t *testing.T) {
	cfg := clouds(t, dsp.Config{})
	rows := wide(300)
	create(t, connect(t, cfg), slrq.TableSpec{Name: "t", RangeColumns: 1}, rows)
	var messages atomic.Int64
	hooks := tap.Hooks{Reply: func(method string, _ proto.Message) error {
		if method == "Scan" && messages.Add(1) == 3 {
			return status.Error(codes.Unavailable, "cut off")
		}
		return nil
	}}
	cfg.DSP = []string{tap.Start(t, cfg.DSP[0], hooks), tap.Start(t, cfg.DSP[0], hooks)}
	if sameRows(t, scan(t, begin(t, connect(t, cfg)), "t"), rows); messages.Load() <= 3 {
		t.Errorf("only %d messages", messages.Load())
	}
}
