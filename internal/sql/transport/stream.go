package transport

import (
	"encoding/binary"
	"net"
	"sync"
)

// A stream is one backend's connection inside a tunnel. The proxy's handler has one end
// of a pipe, and two goroutines copy between the other end and the tunnel.
type stream struct {
	tunnel *tunnel
	number uint32
	pipe   net.Conn

	mu             sync.Mutex
	arrived        sync.Cond // signalled when pending or ended changes
	credited       sync.Cond // signalled when credit or ended changes
	pending        []byte    // from the backend, for the handler
	unacknowledged int       // bytes from the backend
	credit         int       // bytes that may still be sent to the backend
	ended          bool      // the backend or the tunnel is gone
}

// startStream returns a stream, and the connection for its handler.
func startStream(t *tunnel, number uint32) (*stream, net.Conn) {
	ours, theirs := net.Pipe()
	st := &stream{tunnel: t, number: number, pipe: ours, credit: window}
	st.arrived.L, st.credited.L = &st.mu, &st.mu
	go st.copyToHandler()
	go st.copyToBackend()
	return st, theirs
}

func (st *stream) receive(payload []byte) error {
	st.mu.Lock()
	defer st.mu.Unlock()
	if len(payload) > window-st.unacknowledged {
		return errBadFrame
	}
	st.unacknowledged += len(payload)
	st.pending = append(st.pending, payload...)
	st.arrived.Signal()
	return nil
}

func (st *stream) acknowledged(size uint32) error {
	st.mu.Lock()
	defer st.mu.Unlock()
	if size > uint32(window-st.credit) {
		return errBadFrame
	}
	st.credit += int(size)
	st.credited.Signal()
	return nil
}

func (st *stream) end() {
	st.mu.Lock()
	defer st.mu.Unlock()
	st.ended = true
	st.arrived.Signal()
	st.credited.Signal()
}

// copyToHandler closes the pipe once the handler has had all that the backend sent.
func (st *stream) copyToHandler() {
	defer st.pipe.Close()
	var data []byte
	consumed := 0
	for {
		data = st.takePending(data[:0])
		if len(data) == 0 {
			return
		}
		// What a handler that has left cannot take is dropped, so that the backend does not wait.
		_, _ = st.pipe.Write(data)
		consumed += len(data)
		if consumed >= window/4 {
			st.mu.Lock()
			st.unacknowledged -= consumed
			st.mu.Unlock()
			st.tunnel.send(frameAcknowledge, st.number, binary.BigEndian.AppendUint32(nil, uint32(consumed)))
			consumed = 0
		}
	}
}

// takePending waits for bytes, and leaves spare in their place. It returns none at the end.
func (st *stream) takePending(spare []byte) []byte {
	st.mu.Lock()
	defer st.mu.Unlock()
	for len(st.pending) == 0 && !st.ended {
		st.arrived.Wait()
	}
	data := st.pending
	st.pending = spare
	return data
}

func (st *stream) copyToBackend() {
	buffer := make([]byte, maxPayload)
	for {
		size, err := st.pipe.Read(buffer)
		if err != nil {
			st.tunnel.send(frameClose, st.number, nil)
			return
		}
		if st.takeCredit(size) {
			st.tunnel.send(frameData, st.number, buffer[:size])
		}
	}
}

// takeCredit waits until size bytes may be sent. It returns false if nobody would get them.
func (st *stream) takeCredit(size int) bool {
	st.mu.Lock()
	defer st.mu.Unlock()
	for st.credit < size && !st.ended {
		st.credited.Wait()
	}
	if st.ended {
		return false
	}
	st.credit -= size
	return true
}
