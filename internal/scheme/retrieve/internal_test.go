package retrieve

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/proto"

	"github.com/pgslrq/pgslrq/internal/cloud/pb"
	"github.com/pgslrq/pgslrq/internal/scheme/rowset"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

func TestTheSieveEqualsTryingEveryBox(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	key := func() string { return fmt.Sprintf("%03d", rng.IntN(200))[:min(3, rng.IntN(30))] }
	passed := 0
	for trial := range 200 {
		boxes := Boxes{Columns: []int{0, 2}[:1+trial%2]}
		for range trial {
			var box []Range
			for c := range boxes.Columns {
				lo, hi := key(), key()
				r := []Range{{lo, lo, true}, {lo, lo + "9", true}, {min(lo, hi), max(lo, hi), true}, {Min: "19" + lo}}[rng.IntN(1+(trial/2+c)%4)]
				box = append(box, r)
			}
			boxes.List = append(boxes.List, box)
		}
		sieve := NewSieve(boxes, 3)
		for range 100 {
			keys := []string{key(), string(make([]byte, rng.IntN(200))), key()}
			var body []byte
			for _, k := range keys {
				body = rowset.AppendKey(body, k)
			}
			want := slices.ContainsFunc(boxes.List, func(box []Range) bool {
				for c, r := range box {
					if k := keys[boxes.Columns[c]]; k < r.Min || r.Capped && k > r.Max {
						return false
					}
				}
				return true
			})
			data, in, err := sieve.Pass(table.Row{Body: append(body, "data"...)})
			if in != want || err != nil || string(data) != "data" {
				t.Fatalf("trial %d: got %q, %v, %v; want %v", trial, data, in, err, want)
			}
			if _, _, err := sieve.Pass(table.Row{Body: body[:len(body)-1]}); err == nil {
				t.Fatal("a row that was cut short passed")
			}
			if in {
				passed++
			}
		}
	}
	if passed < 2000 || passed > 18000 {
		t.Errorf("%d of 20,000 rows passed, which tests little", passed)
	}
}

func FuzzBuffer(f *testing.F) {
	for _, size := range []int{0, 1, 200} {
		message, _ := proto.Marshal(&pb.Cells{Data: make([]byte, size)})
		f.Add(message, uint8(size))
	}
	f.Fuzz(func(t *testing.T, message []byte, cut uint8) {
		var pieces mem.BufferSlice
		for piece := range slices.Chunk(message, 1+int(cut)) {
			pieces = append(pieces, mem.SliceBuffer(piece))
		}
		got, want := buffer("left over"), &pb.Cells{}
		if (bufferCodec{}).Unmarshal(pieces, &got) == nil && (proto.Unmarshal(message, want) != nil || !bytes.Equal(got, want.GetData())) {
			t.Errorf("got %x", got)
		}
	})
}
