// Package statistics computes what the engine's planner knows about the values in an
// encrypted table, and keeps that sealed beside the table at the DSP.
//
// Statistics come from one download of the whole table, which shows the DSP only which
// table it is. Their size depends on the number of columns alone.
package statistics

import (
	"errors"

	"github.com/pgslrq/pgslrq/internal/sql/channel"
)

const (
	// format numbers the encoding. Statistics of another format count as missing.
	format = 1
	// headerSize and columnSize are the padded sizes of the header and of each slot's column.
	headerSize = 256
	columnSize = 4096
)

// Statistics are a table's statistics. They are stored as a header and then one [Column]
// for each slot of a row, each padded to a fixed size.
type Statistics struct {
	header
	columns []byte
}

// A header says which version of a table the statistics describe.
type header struct {
	// lineage changes whenever the table is rewritten, which may move its columns.
	lineage string
	// made is the Unix time in nanoseconds.
	made int64
	// written counts the row versions that the table has ever had.
	generation, rows, written int64
}

// A Column describes one column's values, as a row of pg_statistic does.
type Column struct {
	Type uint32
	// NullShare is the share of rows in which the column is NULL.
	NullShare float64
	// Width is the mean size of a stored value.
	Width uint32
	// Distinct is the number of distinct values, or if negative their share of the rows.
	Distinct float64
	// Common has the most common values in stored form, and Frequencies their shares of the rows.
	Common      [][]byte
	Frequencies []float64
	// Histogram has sorted values that divide the other values into equal parts.
	Histogram [][]byte
}

var errMalformed = errors.New("malformed statistics")

// Encode appends the fields that the extension's column_statistics.c reads: a Float64
// NullShare, a Uint32 Width, a Float64 Distinct, a Count of common Values followed by
// a Float64 frequency for each, and a Count of Values for the histogram.
func (c *Column) Encode(e *channel.Encoder) {
	e.Float64(c.NullShare)
	e.Uint32(c.Width)
	e.Float64(c.Distinct)
	encodeValues(e, c.Common)
	for _, frequency := range c.Frequencies {
		e.Float64(frequency)
	}
	encodeValues(e, c.Histogram)
}

func encodeValues(e *channel.Encoder, values [][]byte) {
	e.Uint32(uint32(len(values)))
	for _, value := range values {
		e.Value(value)
	}
}

func decodeValues(d *channel.Decoder) (values [][]byte) {
	for n := d.Count(); n > 0 && d.Err() == nil; n-- {
		values = append(values, d.Value())
	}
	return values
}

// stored returns the column's stored form. It gives up detail until the column fits.
func (c Column) stored() []byte {
	for {
		var e channel.Encoder
		e.Uint32(c.Type)
		c.Encode(&e)
		switch {
		case len(e) <= columnSize:
			return append(e, make([]byte, columnSize-len(e))...)
		case len(c.Histogram) > max(len(c.Common), 2):
			c.Histogram = spread(c.Histogram, len(c.Histogram)/2+1)
		default:
			half := len(c.Common) / 2
			c.Common, c.Frequencies = c.Common[:half], c.Frequencies[:half]
		}
	}
}

// encode returns the stored form of statistics, given a column for each slot.
func encode(h header, columns []Column) []byte {
	var e channel.Encoder
	e.Byte(format)
	e.String(h.lineage)
	for _, n := range []int64{h.made, h.generation, h.rows, h.written} {
		e.Uint64(uint64(n))
	}
	e = append(e, make([]byte, max(headerSize-len(e), 0))...)
	for _, c := range columns {
		e = append(e, c.stored()...)
	}
	return e
}

// decode reads the header. The result shares the bytes of data.
func decode(data []byte) (*Statistics, error) {
	if len(data) < headerSize || data[0] != format || (len(data)-headerSize)%columnSize != 0 {
		return nil, errMalformed
	}
	d := channel.NewDecoder(data[1:headerSize])
	s := &Statistics{columns: data[headerSize:]}
	s.lineage = d.String()
	for _, n := range []*int64{&s.made, &s.generation, &s.rows, &s.written} {
		*n = int64(d.Uint64())
	}
	if d.Err() != nil {
		return nil, errMalformed
	}
	return s, nil
}

// Stamp identifies the statistics. It is 0 if s is nil.
func (s *Statistics) Stamp() uint64 {
	if s == nil {
		return 0
	}
	return uint64(s.made)
}

func (s *Statistics) slots() int { return len(s.columns) / columnSize }

// Column returns the statistics of the column in a slot, if they are for this type.
// s may be nil.
func (s *Statistics) Column(slot int, typ uint32) (_ *Column, ok bool) {
	if s == nil || slot < 0 || slot >= s.slots() {
		return nil, false
	}
	d := channel.NewDecoder(s.columns[slot*columnSize:][:columnSize])
	c := &Column{Type: d.Uint32()}
	c.NullShare = d.Float64()
	c.Width = d.Uint32()
	c.Distinct = d.Float64()
	c.Common = decodeValues(d)
	for range c.Common {
		c.Frequencies = append(c.Frequencies, d.Float64())
	}
	c.Histogram = decodeValues(d)
	return c, d.Err() == nil && c.Type == typ
}
