package dsp_test

// What the clouds see of oblivious tables: every message, and the DSP's reads of its store.

import (
	"context"
	"errors"
	"fmt"
	"math/bits"
	"net"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/pgslrq/pgslrq/dsp"
	"github.com/pgslrq/pgslrq/internal/cloud/pb"
	"github.com/pgslrq/pgslrq/internal/cloud/role"
	"github.com/pgslrq/pgslrq/internal/cloud/rpc"
	"github.com/pgslrq/pgslrq/internal/cloud/store"
	"github.com/pgslrq/pgslrq/internal/testkit/tap"
	"github.com/pgslrq/pgslrq/internal/testkit/testcloud"
	"github.com/pgslrq/pgslrq/slrq"
)

var shortKeys = sync.OnceValues(func() (*slrq.Keys, []byte) {
	keys, dapKey, err := slrq.GenerateInsecureKeys()
	if err != nil {
		panic(err)
	}
	return keys, dapKey
})

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A world is two clouds that are watched, and their client.
type world struct {
	*slrq.Client
	store.Store
	cfg slrq.Config

	mu       sync.Mutex
	seen     []string
	objects  map[string]int // numbered as they are first seen, since IDs are random
	requests map[string][]*pb.RetrieveRequest
}

func newWorld(t *testing.T) *world {
	w := &world{objects: map[string]int{}, requests: map[string][]*pb.RetrieveRequest{}}
	keys, dapKey := shortKeys()
	dap, _ := testcloud.StartDAP(t, "127.0.0.1:0", dapKey)
	dap = tap.Start(t, dap, w.hooks("DAP"))
	server, err := dsp.New(t.Context(), dsp.Config{Store: filepath.Join(t.TempDir(), "store"), DAP: []string{dap}, Retention: time.Hour})
	must(t, err)
	server.WrapStore(func(s store.Store) store.Store { w.Store = s; return watchedStore{s, w} })
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	go func() { _ = server.Serve(l) }()
	t.Cleanup(func() { _ = server.Shutdown(t.Context()) })
	w.cfg = slrq.Config{Keys: keys, DSP: []string{tap.Start(t, l.Addr().String(), w.hooks("DSP"))}, DAP: []string{dap}}
	w.Client, err = slrq.NewClient(w.cfg)
	must(t, err)
	t.Cleanup(func() { w.Client.Close() })
	return w
}

type watchedStore struct {
	store.Store
	w *world
}

func (s watchedStore) note(refs []store.Ref) {
	s.w.mu.Lock()
	defer s.w.mu.Unlock()
	for _, r := range refs {
		s.w.seen = append(s.w.seen, fmt.Sprintf("store: object %d, part %d", s.w.object(r.ID[:]), r.Part))
	}
}

func (s watchedStore) Get(ctx context.Context, refs []store.Ref) ([][]byte, error) {
	s.note(refs)
	return s.Store.Get(ctx, refs)
}

func (w *world) object(id []byte) int {
	if w.objects[string(id)] == 0 {
		w.objects[string(id)] = len(w.objects) + 1
	}
	return w.objects[string(id)]
}

func (w *world) hooks(cloud string) tap.Hooks {
	note := func(method string, m proto.Message) error {
		w.mu.Lock()
		defer w.mu.Unlock()
		if r, ok := m.(*pb.RetrieveRequest); ok {
			w.requests[cloud] = append(w.requests[cloud], r)
		}
		if proto.Size(m) > 0 { // an empty message only says that time passes
			w.seen = append(w.seen, fmt.Sprint(cloud, " ", method, " ", w.describe(m.ProtoReflect())))
		}
		return nil
	}
	return tap.Hooks{Request: note, Reply: note}
}

// describe gives all of a message, but only the length of bytes that look random.
func (w *world) describe(m protoreflect.Message) string {
	var words []string
	for i := range m.Descriptor().Fields().Len() {
		f := m.Descriptor().Fields().Get(i)
		values := []protoreflect.Value{m.Get(f)}
		if f.IsList() {
			values = nil
			for j := range m.Get(f).List().Len() {
				values = append(values, m.Get(f).List().Get(j))
			}
		}
		var list []string
		for _, v := range values {
			switch {
			case f.Message() != nil:
				list = append(list, w.describe(v.Message()))
			case slices.Contains([]protoreflect.Name{"id", "object", "adopt", "retire", "digest", "series"}, f.Name()):
				list = append(list, fmt.Sprint("#", w.object(v.Bytes())))
			case f.Kind() == protoreflect.BytesKind:
				list = append(list, fmt.Sprint(len(v.Bytes()), " bytes"))
			case f.Name() != "dap":
				list = append(list, v.String())
			}
		}
		words = append(words, fmt.Sprint(f.Name(), list))
	}
	return fmt.Sprint(words)
}

// during returns what the clouds saw while f ran. Calls that run side by side have no order.
func (w *world) during(f func()) []string {
	w.mu.Lock()
	w.seen = nil
	w.mu.Unlock()
	f()
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Sorted(slices.Values(w.seen))
}

func (w *world) write(t *testing.T, f func(*slrq.Tx) error) {
	t.Helper()
	tx := w.Begin()
	defer tx.Rollback()
	must(t, f(tx))
	must(t, tx.Commit(t.Context()))
}

// read takes at most so many rows of a range of ids.
func (w *world) read(t *testing.T, lo, hi int64, limit int) (got []slrq.Row, _ slrq.Stats) {
	t.Helper()
	tx := w.Begin()
	defer tx.Rollback()
	rows, err := tx.Read(t.Context(), "t", slrq.Search{Boxes: []slrq.Box{{slrq.Between(slrq.Int(lo), slrq.Int(hi)), {}}}, Limit: int64(limit)})
	must(t, err)
	defer rows.Close()
	for len(got) < limit && rows.Next() {
		got = append(got, rows.Row())
	}
	must(t, rows.Err())
	return got, rows.Stats()
}

func newRow(id, other int64, data string) slrq.Row {
	return slrq.Row{Keys: []slrq.Key{slrq.Int(id), slrq.Int(other)}, Data: []byte(data)}
}

// load makes a table of so many rows in its blocks, and row -1 in its log.
func (w *world) load(t *testing.T, rows int64, unique bool) {
	w.write(t, func(tx *slrq.Tx) error {
		err := tx.CreateTable(t.Context(), slrq.TableSpec{Name: "t", RangeColumns: 2, Oblivious: true, Indexes: []slrq.Index{{Columns: []int{0}, Unique: unique}, {Columns: []int{1}}}})
		for id := range rows {
			err = errors.Join(err, tx.Insert(t.Context(), "t", newRow(id, id%97, "data")))
		}
		return err
	})
	w.write(t, func(tx *slrq.Tx) error { return tx.Insert(t.Context(), "t", newRow(-1, 0, "logged")) })
}

func same(t *testing.T, name string, got, want []string) {
	t.Helper()
	if len(got) == 0 || !slices.Equal(got, want) {
		t.Errorf("of %s the clouds saw\n%s\nand of the first\n%s", name, strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
}

func TestReadsOfOneClassLookTheSame(t *testing.T) {
	w := newWorld(t)
	w.load(t, 40000, false)
	type search struct {
		lo, hi int64
		limit  int
	}
	var classes [][]string
	for reason, searches := range map[string][]search{
		"class 1":       {{0, 0, 1}, {39999, 39999, 9}, {20000, 20200, 1}, {-1, -1, 9}, {50000, 60000, 9}},
		"class 2":       {{0, 2000, 1}, {30000, 33000, 9999}},
		"no size class": {{0, 20000, 1}, {20000, 39999, 99999}, {-5, 99999, 0}},
	} {
		var first []string
		for i, s := range searches {
			seen := w.during(func() {
				if _, stats := w.read(t, s.lo, s.hi, s.limit); !strings.Contains(stats.Reason, reason) || strings.Contains(stats.DSPSaw, "stop") {
					t.Errorf("%v: %+v", s, stats)
				}
			})
			if i == 0 {
				first = seen
			}
			same(t, fmt.Sprint(s), seen, first)
		}
		if slices.ContainsFunc(classes, func(other []string) bool { return slices.Equal(other, first) }) {
			t.Error("the watch cannot even tell two classes apart")
		}
		classes = append(classes, first)
	}
}

func TestWritesOfOneSizeLookTheSame(t *testing.T) {
	ctx := t.Context()
	for variant := range 3 {
		unique, checked := variant > 0, variant > 1
		var first []string
		for name, write := range map[string]func(tx *slrq.Tx, old, logged slrq.Row) error{
			"an insert": func(tx *slrq.Tx, _, _ slrq.Row) error { return tx.Insert(ctx, "t", newRow(-9, 0, "")) },
			"longer inserts elsewhere": func(tx *slrq.Tx, _, _ slrq.Row) error {
				return tx.Insert(ctx, "t", newRow(9000, 96, strings.Repeat("x", 500)), slrq.Row{Keys: make([]slrq.Key, 2)})
			},
			"a delete":              func(tx *slrq.Tx, old, _ slrq.Row) error { return tx.Delete(ctx, "t", old) },
			"a delete from the log": func(tx *slrq.Tx, _, logged slrq.Row) error { return tx.Delete(ctx, "t", logged) },
			"an update and a lock": func(tx *slrq.Tx, old, logged slrq.Row) error {
				return errors.Join(tx.Delete(ctx, "t", old), tx.Insert(ctx, "t", old), tx.Lock(ctx, "t", logged))
			},
		} {
			w := newWorld(t)
			w.load(t, 3000, unique)
			old, _ := w.read(t, 1234, 1234, 1)
			logged, _ := w.read(t, -1, -1, 1)
			seen := w.during(func() {
				w.write(t, func(tx *slrq.Tx) error {
					err := write(tx, old[0], logged[0])
					if checked {
						err = errors.Join(err, tx.Insert(ctx, "t", newRow(-2, 0, "")), tx.CheckUnique(ctx, "t"))
					}
					return err
				})
			})
			if calls := strings.Count(strings.Join(seen, "\n"), "DAP Retrieve [blocks"); calls != 1 {
				t.Errorf("%s made %d retrievals", name, calls)
			}
			if first == nil {
				first = seen
			}
			same(t, name, seen, first)
		}
	}
}

func TestTablesOfOnePaddedSizeLookTheSame(t *testing.T) {
	var first []string
	for i, shape := range []struct {
		columns []int
		rows    int64
		data    string
		spread  int64
	}{{[]int{0}, 3000, "data", 1}, {[]int{1, 0}, 2930, "data", 0}, {[]int{1}, 2800, "others", 1 << 40}} {
		w := newWorld(t)
		seen := w.during(func() {
			w.write(t, func(tx *slrq.Tx) error {
				err := tx.CreateTable(t.Context(), slrq.TableSpec{Name: "t", RangeColumns: 2, Oblivious: true, Indexes: []slrq.Index{{Columns: shape.columns}}})
				for id := range shape.rows {
					err = errors.Join(err, tx.Insert(t.Context(), "t", newRow(id*shape.spread, id*id*shape.spread, shape.data)))
				}
				return err
			})
		})
		if i == 0 {
			first = seen
		}
		same(t, fmt.Sprint(shape), seen, first)
	}
}

func TestEachCloudGetsFreshRandomVectorsAndNotTheOthers(t *testing.T) {
	w := newWorld(t)
	w.load(t, 3000, false)
	const reads = 200
	clear(w.requests)
	for range reads {
		w.read(t, 7, 7, 1)
	}
	seeds := map[string]bool{}
	for _, r := range w.requests["DSP"] {
		if seeds[string(r.GetSeed())] = true; len(r.GetBits()) > 0 {
			t.Fatal("the DSP got the DAP's vectors")
		}
	}
	ones := make([]int, len(w.requests["DAP"][0].GetBits()))
	for _, r := range w.requests["DAP"] {
		if len(r.GetSeed())+len(r.GetObject()) > 0 {
			t.Fatal("the DAP got the DSP's part")
		}
		for block, b := range r.GetBits() {
			ones[block] += bits.OnesCount8(b & 1)
		}
	}
	// A fair coin is this far out once in 10^12.
	if len(seeds) != reads || slices.Min(ones) < reads/4 || slices.Max(ones) > reads*3/4 {
		t.Errorf("%d seeds; a block was selected from %d to %d times in %d", len(seeds), slices.Min(ones), slices.Max(ones), reads)
	}
}

func TestMalformedAndUnaskedForCallsAreRefused(t *testing.T) {
	w := newWorld(t)
	dial := func(to role.Role, addrs []string) *rpc.Replica {
		cloud, err := rpc.Dial(to, addrs, nil, nil)
		must(t, err)
		t.Cleanup(cloud.Close)
		return cloud.Replicas[0]
	}
	server, dap := pb.NewDSPClient(dial(role.DSP, w.cfg.DSP)), pb.NewDAPClient(dial(role.DAP, w.cfg.DAP))
	blocks := func(count, size uint32) *pb.Blocks {
		return &pb.Blocks{Count: count, Size: size, Digest: make([]byte, 32), Series: make([]byte, 16)}
	}
	id := make([]byte, 16)
	for i, c := range []struct {
		req  *pb.RetrieveRequest
		want codes.Code
	}{
		{&pb.RetrieveRequest{}, codes.InvalidArgument},
		{&pb.RetrieveRequest{Blocks: blocks(200, 256), Class: 9, Object: id, Seed: id}, codes.InvalidArgument},
		{&pb.RetrieveRequest{Blocks: blocks(200, 256), Class: 3, Object: id, Seed: id}, codes.InvalidArgument},
		{&pb.RetrieveRequest{Blocks: blocks(200, 1<<20), Class: 1, Object: id, Seed: id}, codes.InvalidArgument},
		{&pb.RetrieveRequest{Blocks: blocks(200, 256), Class: 1, Object: id, Bits: id[:3]}, codes.InvalidArgument},
		{&pb.RetrieveRequest{Blocks: blocks(1<<31-1, 8192), Class: 1, Object: id, Seed: id}, codes.ResourceExhausted},
		{&pb.RetrieveRequest{Blocks: blocks(200, 256), Class: 1, Object: id, Seed: id}, codes.NotFound},
	} {
		stream, err := server.Retrieve(t.Context(), c.req)
		must(t, err)
		if _, err = stream.Recv(); status.Code(err) != c.want {
			t.Errorf("request %d: got %v, want %v", i, err, c.want)
		}
	}
	fill, err := dap.Fill(t.Context())
	must(t, errors.Join(err, fill.Send(&pb.Piece{Blocks: blocks(200, 256)})))
	if _, err = fill.Recv(); status.Code(err) != codes.NotFound {
		t.Errorf("blocks that no proxy vouched for: %v", err)
	}
}
