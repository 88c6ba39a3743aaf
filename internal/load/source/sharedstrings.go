package source

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"
	"strconv"
	"strings"

	"github.com/pgslrq/pgslrq/internal/load/spool"
)

// sharedStrings is a workbook's table of texts, to which cells refer by number.
type sharedStrings struct {
	text *spool.Spool
	// offsets has where each text starts, and where the last ends.
	offsets *spool.Spool
}

const offsetSize = 8

func (w *workbook) readStrings(name string) error {
	part, err := w.openPart(name)
	if err != nil {
		return err
	}
	if w.strings.offsets.Size() > 0 {
		return errors.New("it has two tables of texts")
	}
	x := newXMLStream(part)
	// A bufio.Writer keeps its first error for Flush.
	texts, offsets := bufio.NewWriterSize(w.strings.text, 64<<10), bufio.NewWriterSize(w.strings.offsets, 64<<10)
	_, _ = offsets.Write(make([]byte, offsetSize))
	for size := uint64(0); ; {
		x.allow()
		element, err := x.nextElement()
		if errors.Is(err, io.EOF) {
			return errors.Join(texts.Flush(), offsets.Flush())
		} else if err != nil {
			return err
		}
		if element.Name.Local != "si" {
			continue
		}
		text, err := x.richText()
		if err != nil {
			return err
		}
		if _, err := texts.WriteString(text); err != nil {
			return err
		}
		size += uint64(len(text))
		_, _ = offsets.Write(binary.LittleEndian.AppendUint64(offsets.AvailableBuffer(), size))
	}
}

func (s *sharedStrings) get(number string) (string, error) {
	i, err := strconv.ParseInt(strings.TrimSpace(number), 10, 64)
	if err != nil || i < 0 || i >= s.offsets.Size()/offsetSize-1 {
		return "", errors.New("the sheet is damaged: the cell's text is missing")
	}
	var span [2 * offsetSize]byte
	if _, err := s.offsets.ReadAt(span[:], i*offsetSize); err != nil {
		return "", err
	}
	start, end := binary.LittleEndian.Uint64(span[:]), binary.LittleEndian.Uint64(span[offsetSize:])
	if end-start > maxRowBytes {
		return "", errLongRow
	}
	text := make([]byte, end-start)
	_, err = s.text.ReadAt(text, int64(start))
	return string(text), err
}
