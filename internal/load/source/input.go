package source

import (
	"bufio"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/pgslrq/pgslrq/internal/load/charset"
	"github.com/pgslrq/pgslrq/internal/load/spool"
)

// An input is a file's bytes, readable more than once.
type input struct {
	*io.SectionReader
	gzipped bool
}

// reread makes r readable more than once: in place if it is a whole regular
// file, and otherwise from a spool.
func (t *Table) reread(r io.Reader) (input, error) {
	if f, ok := r.(*os.File); ok {
		info, err := f.Stat()
		if err != nil {
			return input{}, err
		}
		if at, err := f.Seek(0, io.SeekCurrent); err == nil && at == 0 && info.Mode().IsRegular() {
			t.changed = func() bool {
				now, err := f.Stat()
				return err != nil || now.Size() != info.Size() || !now.ModTime().Equal(info.ModTime())
			}
			return input{SectionReader: io.NewSectionReader(watched{t.ctx, f}, 0, info.Size())}, nil
		}
	}
	s := t.newSpool()
	// A read from a pipe cannot be interrupted, so it is left to a goroutine.
	from, to := io.Pipe()
	defer from.Close()
	defer context.AfterFunc(t.ctx, func() { to.CloseWithError(t.ctx.Err()) })()
	go func() {
		_, err := io.Copy(to, r)
		to.CloseWithError(err)
	}()
	size, err := io.Copy(s, from)
	return input{SectionReader: io.NewSectionReader(watched{t.ctx, s}, 0, size)}, err
}

// watched fails every read once its context has ended.
type watched struct {
	ctx context.Context
	io.ReaderAt
}

func (w watched) ReadAt(p []byte, offset int64) (int, error) {
	if err := w.ctx.Err(); err != nil {
		return 0, err
	}
	return w.ReaderAt.ReadAt(p, offset)
}

func (t *Table) newSpool() *spool.Spool {
	s := new(spool.Spool)
	t.spools = append(t.spools, s)
	return s
}

// stream reads the content from its start. done tells the share read so far.
func (in input) stream() (r io.Reader, done func() float64, err error) {
	raw := &meter{Reader: io.NewSectionReader(in, 0, in.Size()), size: in.Size()}
	if !in.gzipped {
		return raw, raw.done, nil
	}
	z, err := gzip.NewReader(bufio.NewReader(raw))
	if err != nil {
		return nil, nil, damagedGzip(err)
	}
	return gunzipped{z}, raw.done, nil
}

// head returns the content's first bytes.
func (in input) head() (string, error) {
	r, _, err := in.stream()
	if err != nil {
		return "", err
	}
	head, err := io.ReadAll(io.LimitReader(r, 1024))
	return string(head), err
}

// A meter counts the bytes read through it.
type meter struct {
	io.Reader
	read, size int64
}

func (m *meter) Read(p []byte) (int, error) {
	n, err := m.Reader.Read(p)
	m.read += int64(n)
	return n, err
}

func (m *meter) done() float64 { return float64(m.read) / float64(max(m.size, 1)) }

// gunzipped names the cause of a gzip reader's errors.
type gunzipped struct{ z io.Reader }

func (g gunzipped) Read(p []byte) (int, error) {
	n, err := g.z.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		err = damagedGzip(err)
	}
	return n, err
}

func damagedGzip(err error) error {
	return fmt.Errorf("the gzip file is damaged or cut short: %w", err)
}

// The first bytes of the formats that we read.
const (
	gzipMagic    = "\x1f\x8b"
	zipMagic     = "PK\x03\x04"
	parquetMagic = "PAR1"
	// Parquet's own encryption is left to the library to refuse.
	sealedParquetMagic = "PARE"
)

// refuseForeign names the formats that are often mistaken for ours.
func refuseForeign(head string) error {
	head = strings.TrimPrefix(head, charset.UTF8Mark)
	for _, format := range []struct{ magic, advice string }{
		{"\xd0\xcf\x11\xe0", "an .xls workbook, or one with a password: save it as .xlsx without a password"},
		{"\x28\xb5\x2f\xfd", "compressed with zstd: pipe it in through zstdcat"},
		{"\xfd7zXZ", "compressed with xz: pipe it in through xzcat"},
		{"BZh91AY", "compressed with bzip2: pipe it in through bzcat"},
		{"%PDF-", "a PDF document: export the table as CSV or .xlsx"},
		{"<?xml", "XML: export the table as CSV or .xlsx"},
		{"<!DOCTYPE", "a web page: export the table as CSV or .xlsx"},
		{"<html", "a web page: export the table as CSV or .xlsx"},
		{`{"`, "JSON: convert it to CSV or Parquet"},
		{`[{`, "JSON: convert it to CSV or Parquet"},
	} {
		if strings.HasPrefix(head, format.magic) {
			return errors.New("the file is " + format.advice)
		}
	}
	return nil
}
