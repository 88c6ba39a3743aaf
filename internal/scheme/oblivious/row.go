package oblivious

// In blocks and in the log, a row is its ID, its body's length as a uvarint, and its body.

import (
	"encoding/binary"

	"github.com/pgslrq/pgslrq/internal/scheme/rowset"
	"github.com/pgslrq/pgslrq/internal/scheme/table"
)

const (
	idSize = len(table.RowID{})
	// maxRowHeader is the most bytes before a body.
	maxRowHeader = idSize + 4
)

var errRow = corrupt("malformed row")

func appendRow(dst []byte, r table.Row) []byte {
	return append(binary.AppendUvarint(append(dst, r.ID[:]...), uint64(len(r.Body))), r.Body...)
}

func sizeOf(r table.Row) int {
	var room [binary.MaxVarintLen64]byte
	return idSize + binary.PutUvarint(room[:], uint64(len(r.Body))) + len(r.Body)
}

// measure returns the sizes of the header and of all of the row that data starts with,
// or zeros if the header is cut short.
func measure(data []byte) (header, size int, _ error) {
	if len(data) <= idSize {
		return 0, 0, nil
	}
	length, n := binary.Uvarint(data[idSize:min(len(data), maxRowHeader)])
	switch {
	case n == 0 && len(data) < maxRowHeader:
		return 0, 0, nil
	case n <= 0 || length == 0 || length > rowset.MaxBodySize:
		return 0, 0, errRow
	}
	return idSize + n, idSize + n + int(length), nil
}

// A parser takes rows' bytes in pieces of any size.
type parser struct{ partial []byte }

// parse appends the rows that a piece completes. They point into it where they can.
func (p *parser) parse(rows []table.Row, piece []byte) ([]table.Row, error) {
	for len(p.partial) > 0 {
		header, size, err := measure(p.partial)
		switch {
		case err != nil:
			return rows, err
		case size == len(p.partial):
			rows, p.partial = append(rows, table.Row{ID: table.RowID(p.partial), Body: p.partial[header:size:size]}), nil
		case len(piece) == 0:
			return rows, nil
		default:
			n := min(len(piece), max(size-len(p.partial), 1))
			p.partial, piece = append(p.partial, piece[:n]...), piece[n:]
		}
	}
	for len(piece) > 0 {
		if len(piece) > idSize { // most rows are short
			if end := idSize + 1 + int(piece[idSize]); piece[idSize]-1 < 0x7f && end <= len(piece) {
				rows, piece = append(rows, table.Row{ID: table.RowID(piece), Body: piece[idSize+1 : end : end]}), piece[end:]
				continue
			}
		}
		header, size, err := measure(piece)
		if err != nil {
			return rows, err
		}
		if size == 0 || size > len(piece) {
			p.partial = append(make([]byte, 0, max(size, 128)), piece...)
			break
		}
		rows, piece = append(rows, table.Row{ID: table.RowID(piece), Body: piece[header:size:size]}), piece[size:]
	}
	return rows, nil
}

// done fails if the bytes ended inside a row.
func (p *parser) done() error {
	if len(p.partial) > 0 {
		return errRow
	}
	return nil
}
