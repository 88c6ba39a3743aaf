package spill

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"os"
	"sync"
)

const tagSize = 16

// A file is blocks under AES-256-GCM, with a key of its own. No place in it is
// written twice, so a block's offset is its nonce.
type file struct {
	os   *os.File
	aead cipher.AEAD

	mu     sync.Mutex
	size   int64
	sealed []byte
}

func createFile(dir string) (*file, error) {
	var key [32]byte
	rand.Read(key[:])
	block, err := aes.NewCipher(key[:])
	if err != nil {
		return nil, err
	}
	f := &file{}
	if f.aead, err = cipher.NewGCM(block); err != nil {
		return nil, err
	}
	if f.os, err = os.CreateTemp(dir, "pgslrq-spill-"); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrDisk, err)
	}
	if err := os.Remove(f.os.Name()); err != nil {
		f.os.Close()
		return nil, fmt.Errorf("%w: %w", ErrDisk, err)
	}
	return f, nil
}

func nonce(offset int64) []byte {
	return binary.BigEndian.AppendUint64(make([]byte, 4, 12), uint64(offset))
}

// write appends a block, and returns its offset.
func (f *file) write(block []byte) (int64, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	offset := f.size
	sealed := f.aead.Seal(f.sealed[:0], nonce(offset), block, nil)
	if len(sealed) <= 4*chunkSize {
		f.sealed = sealed
	}
	f.size += int64(len(sealed)) // after a failure too, or the nonce would be used again
	if _, err := f.os.WriteAt(sealed, offset); err != nil {
		return 0, fmt.Errorf("%w: %w", ErrDisk, err)
	}
	return offset, nil
}

// read returns the block of so many bytes at an offset.
func (f *file) read(offset int64, size int) ([]byte, error) {
	sealed := make([]byte, size+tagSize)
	if _, err := f.os.ReadAt(sealed, offset); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrDisk, err)
	}
	block, err := f.aead.Open(sealed[:0], nonce(offset), sealed, nil)
	if err != nil {
		return nil, fmt.Errorf("%w: it does not hold what was written", ErrDisk)
	}
	return block, nil
}
