package estimator

import (
	"context"
	"maps"
	"math/bits"
	"strings"
	"sync"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/pgslrq/pgslrq/internal/cloud/pb"
	"github.com/pgslrq/pgslrq/internal/scheme/layout"
	"github.com/pgslrq/pgslrq/internal/testkit/tap"
)

// A view is what a cloud saw of one operation, as named numbers.
type view map[string]float64

// note adds a value to the count, sum, first, last, least and greatest of its name.
func (v view) note(name string, x float64) {
	if v[name+" count"]++; v[name+" count"] == 1 {
		v[name+" first"], v[name+" least"], v[name+" most"] = x, x, x
	}
	v[name+" sum"] += x
	v[name+" last"], v[name+" least"], v[name+" most"] = x, min(x, v[name+" least"]), max(x, v[name+" most"])
}

// An observer sits in a cloud, and reads every message that it gets or sends. It is
// told nothing of what a field means, so a new RPC is watched like the old ones.
type observer struct {
	mu       sync.Mutex
	seen     view
	received int // bytes of byte strings in requests

	parts  map[layout.Ref][]byte  // the payloads that the cloud was given to store
	places map[layout.ID][2]place // of each leaf
}

func newObserver() *observer {
	return &observer{seen: view{}, parts: map[layout.Ref][]byte{}, places: map[layout.ID][2]place{}}
}

func (o *observer) hooks() tap.Hooks {
	watch := func(way string) func(string, proto.Message) error {
		return func(method string, m proto.Message) error {
			o.mu.Lock()
			defer o.mu.Unlock()
			o.read(method+way, m.ProtoReflect())
			if commit, ok := m.(*pb.CommitRequest); ok {
				o.store(commit.GetPut())
			} else if stage, ok := m.(*pb.StageRequest); ok {
				o.store(stage.GetParts())
			}
			return nil
		}
	}
	return tap.Hooks{Request: watch(" in"), Reply: watch(" out")}
}

// take returns what has been seen since the last call.
func (o *observer) take() (seen view, received int) {
	o.mu.Lock()
	defer o.mu.Unlock()
	seen, received, o.received = maps.Clone(o.seen), o.received, 0
	clear(o.seen)
	return seen, received
}

func (o *observer) read(name string, m protoreflect.Message) {
	m.Range(func(f protoreflect.FieldDescriptor, v protoreflect.Value) bool {
		name := name + "." + string(f.Name())
		switch {
		case strings.HasSuffix(name, "_ns"): // timing is left out
		case f.IsList():
			for i := range v.List().Len() {
				o.readValue(name, v.List().Get(i))
			}
		default:
			o.readValue(name, v)
		}
		return true
	})
}

func (o *observer) readValue(name string, v protoreflect.Value) {
	switch x := v.Interface().(type) {
	case protoreflect.Message:
		o.read(name, x)
	case uint32, uint64:
		o.seen.note(name, float64(v.Uint()))
	case int32, int64:
		o.seen.note(name, float64(v.Int()))
	case []byte:
		o.seen.note(name+" length", float64(len(x)))
		if len(x) == len(layout.ID{}) {
			if p, ok := o.places[layout.ID(x)]; ok {
				o.seen.note(name+" order", p[0].from+p[0].to)
				o.seen.note(name+" column", p[1].from+p[1].to)
			}
		}
		if strings.Contains(name, " in.") {
			o.received += len(x)
			o.seen.note(name+" centre", centre(x))
		}
	}
}

// centre returns where the set bits of the first 64 kB lie, on average. It would give
// away a selection vector that was not masked.
func centre(b []byte) float64 {
	sum, set := 0, 0
	for i, x := range b[:min(len(b), 1<<16)] {
		sum, set = sum+i*bits.OnesCount8(x), set+bits.OnesCount8(x)
	}
	return float64(sum) / float64(max(set, 1))
}

// store keeps the first parts of objects, and reads the trees of those that are manifests.
func (o *observer) store(parts []*pb.Part) {
	var manifests []*layout.Manifest
	for _, p := range parts {
		if payload, err := layout.Unwrap(p.GetData()); err == nil && p.GetRef().GetPart() == 0 {
			o.parts[layout.Ref{ID: layout.ID(p.GetRef().GetId())}] = payload
			if m, _, err := layout.ParseManifest(payload); err == nil {
				manifests = append(manifests, m)
			}
		}
	}
	get := func(_ context.Context, refs []layout.Ref) (payloads [][]byte, _ error) {
		for _, ref := range refs {
			payloads = append(payloads, o.parts[ref])
		}
		return payloads, nil
	}
	for _, m := range manifests {
		if m.LoadTree(context.Background(), get, nil, nil) != nil {
			continue // it only looked like one
		}
		o.place(m.Root, place{0, 1}, place{0, 1})
	}
}

// A place is an interval between 0 and 1.
type place struct{ from, to float64 }

func (p place) part(from, to float64) place {
	return place{p.from + from*(p.to-p.from), p.from + to*(p.to-p.from)}
}

// place notes where each leaf lies in the order of all, and on the first column.
func (o *observer) place(n *layout.Node, order, column place) {
	for child := range n.Width() {
		from, to := float64(n.Before(child))/float64(n.Buckets), float64(n.Before(child+1))/float64(n.Buckets)
		order, column := order.part(from, to), column
		if n.Axis == 0 {
			column = column.part(from, to)
		}
		if n.Leaves == nil {
			o.place(n.Children[child], order, column)
		} else {
			o.places[n.Leaves[child].ID] = [2]place{order, column}
		}
	}
}
