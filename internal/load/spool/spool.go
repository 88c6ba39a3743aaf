// Package spool keeps bytes for a second reading, in bounded memory and never
// in the clear on a disk.
package spool

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"io"
	"os"
)

// inMemory is how much a spool holds before it turns to a file.
const inMemory = 8 << 20

// A Spool keeps bytes that must be read again. What does not fit in memory
// goes to a temporary file that has no name, under AES-CTR with a key that
// only this process knows: however the process ends, no row stays on the disk.
type Spool struct {
	head []byte
	file *os.File
	key  cipher.Block
	size int64
}

// Size returns how many bytes were written.
func (s *Spool) Size() int64 { return s.size }

// Write adds to the end.
func (s *Spool) Write(p []byte) (int, error) {
	fits := min(len(p), inMemory-len(s.head))
	s.head = append(s.head, p[:fits]...)
	s.size += int64(fits)
	if fits == len(p) {
		return fits, nil
	}
	if s.file == nil {
		if err := s.createFile(); err != nil {
			return fits, fmt.Errorf("making a temporary file (TMPDIR says where): %w", err)
		}
	}
	sealed := make([]byte, len(p)-fits)
	s.crypt(sealed, p[fits:], s.size-inMemory)
	n, err := s.file.Write(sealed)
	if s.size += int64(n); err != nil {
		err = fmt.Errorf("writing a temporary file (TMPDIR says where): %w", err)
	}
	return fits + n, err
}

func (s *Spool) createFile() (err error) {
	key := make([]byte, 32)
	rand.Read(key)
	if s.key, err = aes.NewCipher(key); err != nil {
		return err
	}
	if s.file, err = os.CreateTemp("", "pgslrq-load-"); err != nil {
		return err
	}
	return os.Remove(s.file.Name())
}

// crypt applies the keystream from the given offset in the file.
func (s *Spool) crypt(dst, src []byte, offset int64) {
	var counter, unused [aes.BlockSize]byte
	binary.BigEndian.PutUint64(counter[8:], uint64(offset/aes.BlockSize))
	stream := cipher.NewCTR(s.key, counter[:])
	stream.XORKeyStream(unused[:], unused[:offset%aes.BlockSize])
	stream.XORKeyStream(dst, src)
}

// ReadAt reads what was written.
func (s *Spool) ReadAt(p []byte, offset int64) (n int, err error) {
	if offset < 0 {
		return 0, os.ErrInvalid
	}
	if offset < int64(len(s.head)) {
		n = copy(p, s.head[offset:])
	}
	if n == len(p) {
		return n, nil
	}
	if offset += int64(n); offset >= s.size {
		return n, io.EOF
	}
	p, offset = p[n:], offset-inMemory
	m, err := s.file.ReadAt(p, offset)
	s.crypt(p[:m], p[:m], offset)
	return n + m, err
}

// Close frees the file.
func (s *Spool) Close() error {
	if s.file == nil {
		return nil
	}
	return s.file.Close()
}
