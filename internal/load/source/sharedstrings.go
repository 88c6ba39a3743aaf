package source

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"math"
	"strconv"
	"strings"
)

// maxSharedStrings keeps the offsets, which alone stay in memory, to 128 MB.
const maxSharedStrings = 32 << 20

// sharedStrings is a workbook's table of texts, to which cells refer by number.
type sharedStrings struct {
	text *spool
	ends []uint32
}

func (w *workbook) readStrings(name string) error {
	part, err := w.openPart(name)
	if err != nil {
		return err
	}
	x, s := newXMLStream(part), &w.strings
	out, size := bufio.NewWriterSize(s.text, 64<<10), s.text.size
	for {
		x.allow()
		element, err := x.nextElement()
		if errors.Is(err, io.EOF) {
			return out.Flush()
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
		if size += int64(len(text)); size > math.MaxUint32 || len(s.ends) == maxSharedStrings {
			return fmt.Errorf("it has over %d different texts, or 4 GB of them; save it as CSV", maxSharedStrings)
		}
		if _, err := out.WriteString(text); err != nil {
			return err
		}
		s.ends = append(s.ends, uint32(size))
	}
}

func (s *sharedStrings) get(number string) (string, error) {
	i, err := strconv.Atoi(strings.TrimSpace(number))
	if err != nil || i < 0 || i >= len(s.ends) {
		return "", errors.New("the sheet is damaged: the cell's text is missing")
	}
	start := uint32(0)
	if i > 0 {
		start = s.ends[i-1]
	}
	text := make([]byte, s.ends[i]-start)
	_, err = s.text.ReadAt(text, int64(start))
	return string(text), err
}
