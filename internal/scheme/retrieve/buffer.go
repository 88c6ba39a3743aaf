package retrieve

import (
	"errors"
	"slices"

	"google.golang.org/grpc"
	"google.golang.org/grpc/encoding"
	"google.golang.org/grpc/encoding/proto"
	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/encoding/protowire"
)

// A buffer receives a pb.Cells, and is used again for the next. The usual codec
// would copy each message twice, into new memory.
type buffer []byte

// intoBuffers lets a stream receive into a buffer.
var intoBuffers = grpc.ForceCodecV2(bufferCodec{encoding.GetCodecV2(proto.Name)})

type bufferCodec struct{ encoding.CodecV2 }

func (c bufferCodec) Unmarshal(data mem.BufferSlice, v any) error {
	b, ok := v.(*buffer)
	if !ok {
		return c.CodecV2.Unmarshal(data, v)
	}
	if data.Len() == 0 {
		*b = (*b)[:0]
		return nil
	}
	var head [1 + 5]byte // the field's tag and length
	known := head[:data.CopyTo(head[:])]
	number, kind, n := protowire.ConsumeTag(known)
	size, m := protowire.ConsumeVarint(known[max(n, 0):])
	if n < 0 || m < 0 || number != 1 || kind != protowire.BytesType || size != uint64(data.Len()-n-m) {
		return errors.New("the message is not one run of bytes")
	}
	*b = slices.Grow((*b)[:0], int(size))
	skip := n + m
	for _, piece := range data {
		bytes := piece.ReadOnlyData()
		*b = append(*b, bytes[min(skip, len(bytes)):]...)
		skip = max(skip-len(bytes), 0)
	}
	return nil
}
