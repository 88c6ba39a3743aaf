// Package pb holds the messages and services of its .proto files.
package pb

//go:generate protoc --go_out=. --go_opt=paths=source_relative --go-grpc_out=. --go-grpc_opt=paths=source_relative slrq.proto transfer.proto

// Convert changes a list's integer type, to or from that of a message.
func Convert[To, From int | uint32](list []From) []To {
	out := make([]To, len(list))
	for i, v := range list {
		out[i] = To(v)
	}
	return out
}
