package history

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"syscall"

	"github.com/pgslrq/pgslrq/internal/scheme/codec"
)

const (
	fileMagic   = "pgslrq root\n"
	fileVersion = 1
)

// A File is the path of a file that remembers a Mark. Several processes may share it.
// It is one short record, written in place and not synced each time: after a power cut
// it may hold an earlier mark, which is as true, and only catches less.
type File string

// Load returns the mark in the file, or the zero Mark if there is no file.
func (f File) Load() (m Mark, _ error) {
	err := f.locked(os.O_RDONLY, syscall.LOCK_SH, func(file *os.File) (err error) {
		m, err = f.read(file)
		return err
	})
	if errors.Is(err, fs.ErrNotExist) {
		return Mark{}, nil
	}
	return m, err
}

// Save writes m, unless the file has as late a mark.
func (f File) Save(m Mark) error {
	return f.locked(os.O_RDWR|os.O_CREATE, syscall.LOCK_EX, func(file *os.File) error {
		if old, err := f.read(file); err != nil || old.Seq >= m.Seq {
			return err
		}
		_, err := file.WriteAt(m.marshal(), 0)
		return err
	})
}

// Sync makes the last Save durable.
func (f File) Sync() error { return f.locked(os.O_RDONLY, syscall.LOCK_SH, (*os.File).Sync) }

func (f File) locked(flags, lock int, use func(*os.File) error) error {
	file, err := os.OpenFile(string(f), flags, 0o600)
	if err != nil {
		return err
	}
	defer file.Close()
	if err := syscall.Flock(int(file.Fd()), lock); err != nil {
		return &fs.PathError{Op: "lock", Path: string(f), Err: err}
	}
	// Closing alone would leave the lock with a child that is between fork and exec.
	defer func() { _ = syscall.Flock(int(file.Fd()), syscall.LOCK_UN) }()
	return use(file)
}

func (f File) read(file *os.File) (Mark, error) {
	data, err := io.ReadAll(io.LimitReader(file, 512))
	if err != nil || len(data) == 0 {
		return Mark{}, err
	}
	m, err := parseMark(data)
	if err != nil {
		return m, fmt.Errorf("%s %w", f, err)
	}
	return m, nil
}

func (m Mark) marshal() []byte {
	w := codec.Writer(fileMagic)
	w.Byte(fileVersion)
	w.Int64(int64(m.Seq))
	w.Raw(m.Digest[:])
	w.Bool(m.Chained)
	// A damaged file would otherwise look like a cheating DSP.
	w.Int64(int64(crc32.ChecksumIEEE(w)))
	return w
}

func parseMark(data []byte) (Mark, error) {
	r := codec.NewReader(data)
	ours, version := string(r.Raw(len(fileMagic))) == fileMagic, r.Byte()
	if ours && version > fileVersion {
		return Mark{}, fmt.Errorf("has format version %d; upgrade pgslrq", version)
	}
	m := Mark{Seq: uint64(r.Int64()), Digest: r.ID(), Chained: r.Bool()}
	if string(m.marshal()) != string(data) {
		return Mark{}, errors.New("is damaged, or is not a remembered root; remove it to trust the DSP's present root")
	}
	return m, nil
}
