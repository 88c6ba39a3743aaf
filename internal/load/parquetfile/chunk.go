package parquetfile

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"slices"

	"github.com/parquet-go/parquet-go"
	"github.com/parquet-go/parquet-go/encoding/thrift"
	"github.com/parquet-go/parquet-go/format"
)

// A page is held whole, so these bound what a damaged header can ask for.
const (
	maxPageBytes  = 1 << 30
	maxPageValues = 1 << 27
)

var errShortPage = errors.New("a page has fewer values than it says")

// A chunk reads the pages that one column has in one row group.
type chunk struct {
	column     *Column
	r          *bufio.Reader
	size       int64
	codec      format.CompressionCodec
	unread     int64 // rows in the pages still to come
	dictionary *values

	// The current page.
	rows    int      // still to be given out
	present []uint32 // for each of them, 0 if it is NULL; nil if none can be
	indexes []uint32 // of its values in the dictionary; nil if it has its own
	values  *values
	at      int // the next of its values or indexes
}

func (c *chunk) open(file *io.SectionReader, column *Column, stored *format.ColumnChunk, rows int64) error {
	meta := &stored.MetaData
	start := meta.DataPageOffset
	if at := meta.DictionaryPageOffset; at > 0 && (at < start || start == 0) {
		start = at
	}
	switch {
	case stored.CryptoMetadata.Value != nil:
		return errors.New("it is encrypted")
	case stored.FilePath != "":
		return errors.New("its values are in another file")
	case meta.Type != column.element.Type.V || meta.NumValues != rows || start < 0 || meta.TotalCompressedSize > file.Size():
		return errors.New("it does not fit its row group")
	}
	if c.r == nil {
		c.r = bufio.NewReader(nil)
	}
	*c = chunk{column: column, r: c.r, size: meta.TotalCompressedSize, codec: meta.Codec, unread: rows}
	c.r.Reset(io.NewSectionReader(file, start, c.size))
	return nil
}

func (c *chunk) next() (Value, error) {
	for c.rows == 0 {
		if err := c.readPage(); err != nil {
			return Value{}, err
		}
	}
	if c.rows--; c.present != nil && c.present[len(c.present)-1-c.rows] == 0 {
		return Value{Null: true}, nil
	}
	i := c.at
	if c.at++; c.indexes != nil {
		i = int(c.indexes[i])
	}
	if i >= c.values.count {
		return Value{}, errors.New("a page names a value that its dictionary lacks")
	}
	return Value{Text: c.column.spell(c.values.get(i))}, nil
}

func (c *chunk) readPage() error {
	var h format.PageHeader
	if err := thrift.NewDecoder(thriftReader(c.r)).Decode(&h); err != nil {
		return fmt.Errorf("a page's header: %w", err)
	}
	if h.CompressedPageSize < 0 || int64(h.CompressedPageSize) > c.size || h.UncompressedPageSize > maxPageBytes {
		return fmt.Errorf("a page is larger than its chunk, or than %d MB", maxPageBytes>>20)
	}
	body := make([]byte, h.CompressedPageSize)
	if _, err := io.ReadFull(c.r, body); err != nil {
		return err
	}
	if h.CRC != 0 && uint32(h.CRC) != crc32.ChecksumIEEE(body) {
		return errors.New("a page does not match its checksum")
	}
	switch size := int(h.UncompressedPageSize); {
	case h.Type == format.DictionaryPage && h.DictionaryPageHeader.Valid && c.dictionary == nil:
		body, err := c.inflate(body, size)
		if err == nil {
			c.dictionary, err = decodeValues(&c.column.element, format.Plain, body, int(h.DictionaryPageHeader.V.NumValues))
		}
		return err
	case h.Type == format.DataPage && h.DataPageHeader.Valid:
		return c.readV1(&h.DataPageHeader.V, body, size)
	case h.Type == format.DataPageV2 && h.DataPageHeaderV2.Valid:
		return c.readV2(&h.DataPageHeaderV2.V, body, size)
	}
	return fmt.Errorf("a page of type %s is out of place", h.Type)
}

// inflate undoes the chunk's compression. Writers store nothing as nothing.
func (c *chunk) inflate(body []byte, size int) (_ []byte, err error) {
	if c.codec != format.Uncompressed && len(body) > 0 {
		body, err = parquet.LookupCompressionCodec(c.codec).Decode(make([]byte, 0, max(size, 0)), body)
	}
	if err == nil && len(body) != size {
		err = errors.New("a page is not of the size that it says")
	}
	return slices.Clip(body), err
}

func (c *chunk) optional() bool { return c.column.element.RepetitionType.V == format.Optional }

// begin starts a page of so many rows.
func (c *chunk) begin(rows int32) error {
	if rows < 0 || int64(rows) > c.unread || rows > maxPageValues {
		return fmt.Errorf("a page has more rows than its row group, or than %d", maxPageValues)
	}
	c.rows, c.unread, c.present, c.indexes, c.at = int(rows), c.unread-int64(rows), nil, nil, 0
	return nil
}

// readV1 reads a page whose marks of NULL are compressed with its values.
func (c *chunk) readV1(h *format.DataPageHeader, body []byte, size int) error {
	body, err := c.inflate(body, size)
	if err = errors.Join(err, c.begin(h.NumValues)); err != nil {
		return err
	}
	switch {
	case !c.optional():
	case h.DefinitionLevelEncoding == format.BitPacked && len(body) >= (c.rows+7)/8:
		c.present = make([]uint32, c.rows)
		for i := range c.present {
			c.present[i] = uint32(body[i/8] >> (7 - i%8) & 1)
		}
		body = body[(c.rows+7)/8:]
	case h.DefinitionLevelEncoding == format.RLE && len(body) >= 4 && int64(binary.LittleEndian.Uint32(body)) <= int64(len(body)-4):
		end := 4 + binary.LittleEndian.Uint32(body)
		if c.present, err = decodeRuns(body[4:end], 1, c.rows); err != nil {
			return err
		}
		body = body[end:]
	default:
		return errShortPage
	}
	return c.readValues(h.Encoding, body)
}

// readV2 reads a page whose marks of NULL stand before what is compressed.
func (c *chunk) readV2(h *format.DataPageHeaderV2, body []byte, size int) (err error) {
	if err := c.begin(h.NumValues); err != nil {
		return err
	}
	start := int(h.RepetitionLevelsByteLength)
	end := start + int(h.DefinitionLevelsByteLength)
	if start < 0 || end < start || end > len(body) {
		return errShortPage
	}
	if c.optional() {
		if c.present, err = decodeRuns(body[start:end], 1, c.rows); err != nil {
			return err
		}
	}
	if c.nulls() != int(h.NumNulls) {
		return errors.New("a page has other NULLs than it says")
	}
	if body = body[end:]; h.IsCompressed.V || !h.IsCompressed.Valid {
		if body, err = c.inflate(body, size-end); err != nil {
			return err
		}
	}
	return c.readValues(h.Encoding, body)
}

func (c *chunk) nulls() (n int) {
	for _, mark := range c.present {
		n += 1 - int(mark)
	}
	return n
}

func (c *chunk) readValues(encoding format.Encoding, body []byte) (err error) {
	switch count := c.rows - c.nulls(); {
	case count == 0:
	case encoding != format.RLEDictionary && encoding != format.PlainDictionary: //nolint:staticcheck // older files have it
		c.values, err = decodeValues(&c.column.element, encoding, body, count)
	case c.dictionary == nil || len(body) == 0:
		err = errors.New("a page lacks its dictionary, or its values")
	default:
		c.values = c.dictionary
		c.indexes, err = decodeRuns(body[1:], int(body[0]), count)
	}
	return err
}
