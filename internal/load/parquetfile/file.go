// Package parquetfile reads the flat columns of a Parquet file as PostgreSQL
// spells their values. It holds one page and one dictionary of each column.
//
// parquet-go supplies the format's structures, encodings and compression. Its
// own reader skips a dictionary's checksum, refuses a compressed page of NULLs,
// and holds the description of every row group at once.
package parquetfile

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/parquet-go/parquet-go/encoding/thrift"
	"github.com/parquet-go/parquet-go/format"
)

// A File is an open Parquet file.
type File struct {
	Columns []Column
	Rows    int64

	content *io.SectionReader
	leaves  int // the chunks of a row group
	groups  int
	// groupList is the part of the footer that starts at the first row group.
	groupList *io.SectionReader
}

// A Column is one of the file's outermost fields.
type Column struct {
	Name string
	Type string // PostgreSQL's
	// Problem says why the column cannot be read, as in "is a list".
	Problem string

	leaf    int
	element format.SchemaElement
	spell   speller
}

// A Value is a value's text, or its bytes in a column of bytea.
type Value struct {
	Text string
	Null bool
}

// Open reads a file's schema.
func Open(content *io.SectionReader) (*File, error) {
	f := &File{content: content}
	return f, guard(f.readFooter)
}

// guard runs code that reads the file. The library panics on some damaged ones.
func guard(read func() error) (err error) {
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("%v", p)
		}
		if err != nil {
			err = fmt.Errorf("the Parquet file is damaged, encrypted or cut short: %w", err)
		}
	}()
	return read()
}

func thriftReader(r io.Reader) thrift.Reader { return new(thrift.CompactProtocol).NewReader(r) }

// readFooter reads the footer's fields up to its row groups.
func (f *File) readFooter() error {
	var tail [8]byte
	end := f.content.Size() - int64(len(tail))
	if _, err := f.content.ReadAt(tail[:], max(end, 0)); err != nil {
		return err
	}
	size := int64(binary.LittleEndian.Uint32(tail[:]))
	if string(tail[4:]) != "PAR1" || size > end {
		return errors.New("it does not end in a plain footer")
	}
	footer := io.NewSectionReader(f.content, end-size, size)
	buffered := bufio.NewReader(footer)
	r := thriftReader(buffered)
	const version, schema, rows, rowGroups = 1, 2, 3, 4
	for id := int16(0); ; {
		field, err := r.ReadField()
		if err != nil {
			return err
		}
		if field.Delta {
			field.ID += id
		}
		switch id = field.ID; id {
		case version:
			_, err = r.ReadInt32()
		case schema:
			err = f.readSchema(r)
		case rows:
			f.Rows, err = r.ReadInt64()
		case rowGroups:
			list, err := r.ReadList()
			at, _ := footer.Seek(0, io.SeekCurrent) // cannot fail
			at -= int64(buffered.Buffered())
			f.groups, f.groupList = int(list.Size), io.NewSectionReader(footer, at, size-at)
			return err
		default:
			err = errors.New("its footer lacks the row groups")
		}
		if err != nil {
			return err
		}
	}
}

// readSchema reads a tree that is stored depth first, and keeps the root's children.
func (f *File) readSchema(r thrift.Reader) error {
	list, err := r.ReadList()
	if err != nil {
		return err
	}
	var fields, inner int64 // the root's children, and their descendants, still to come
	for i := range list.Size {
		var e format.SchemaElement
		if err := thrift.NewDecoder(r).Decode(&e); err != nil {
			return err
		}
		switch {
		case i == 0:
			fields = int64(e.NumChildren.V)
			continue
		case inner > 0:
			inner--
		default:
			fields--
			f.Columns = append(f.Columns, newColumn(e, f.leaves))
		}
		if inner += int64(e.NumChildren.V); e.Type.Valid && e.NumChildren.V == 0 {
			f.leaves++
		}
	}
	if fields != 0 || inner != 0 {
		return errors.New("its schema is not a tree")
	}
	return nil
}

// Scan passes each row to yield. It reads the columns with the given indexes,
// which must have no Problem, and gives NULL for the others.
func (f *File) Scan(columns []int, yield func([]Value) error) error {
	groups := thrift.NewDecoder(thriftReader(bufio.NewReader(io.NewSectionReader(f.groupList, 0, f.groupList.Size()))))
	row := make([]Value, len(f.Columns))
	for i := range row {
		row[i].Null = true
	}
	chunks := make([]chunk, len(columns))
	total := int64(0)
	for range f.groups {
		var group format.RowGroup
		err := guard(func() error {
			if err := groups.Decode(&group); err != nil {
				return err
			}
			if len(group.Columns) != f.leaves || group.NumRows < 0 || group.NumRows > f.Rows-total {
				return errors.New("a row group does not fit the file")
			}
			for i, c := range columns {
				column := &f.Columns[c]
				if err := chunks[i].open(f.content, column, &group.Columns[column.leaf], group.NumRows); err != nil {
					return column.blame(err)
				}
			}
			return nil
		})
		for n := group.NumRows; n > 0 && err == nil; n-- {
			if err = guard(func() error { return fill(row, columns, chunks) }); err == nil {
				err = yield(row)
			}
		}
		if err != nil {
			return err
		}
		total += group.NumRows
	}
	if total != f.Rows {
		return fmt.Errorf("the Parquet file is damaged: it has %d rows, and says that it has %d", total, f.Rows)
	}
	return nil
}

func fill(row []Value, columns []int, chunks []chunk) (err error) {
	for i, c := range columns {
		if row[c], err = chunks[i].next(); err != nil {
			return chunks[i].column.blame(err)
		}
	}
	return nil
}

func (c *Column) blame(err error) error { return fmt.Errorf("column %.40q: %w", c.Name, err) }
