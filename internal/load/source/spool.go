package source

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"io"
	"os"
)

// spoolMemory is how much a spool holds before it turns to a file.
const spoolMemory = 8 << 20

// A spool keeps bytes that must be read again. What does not fit in memory
// goes to a temporary file that has no name, under AES-CTR with a key that
// only this process knows: however the process ends, no row stays on the disk.
type spool struct {
	head []byte
	file *os.File
	key  cipher.Block
	size int64
}

func (s *spool) Write(p []byte) (int, error) {
	fits := min(len(p), spoolMemory-len(s.head))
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
	s.crypt(sealed, p[fits:], s.size-spoolMemory)
	n, err := s.file.Write(sealed)
	s.size += int64(n)
	return fits + n, err
}

func (s *spool) createFile() (err error) {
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
func (s *spool) crypt(dst, src []byte, offset int64) {
	var counter, unused [aes.BlockSize]byte
	binary.BigEndian.PutUint64(counter[8:], uint64(offset/aes.BlockSize))
	stream := cipher.NewCTR(s.key, counter[:])
	stream.XORKeyStream(unused[:], unused[:offset%aes.BlockSize])
	stream.XORKeyStream(dst, src)
}

func (s *spool) ReadAt(p []byte, offset int64) (n int, err error) {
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
	p, offset = p[n:], offset-spoolMemory
	m, err := s.file.ReadAt(p, offset)
	s.crypt(p[:m], p[:m], offset)
	return n + m, err
}

func (s *spool) Close() error {
	if s.file == nil {
		return nil
	}
	return s.file.Close()
}
