package source

import (
	"errors"
	"fmt"
	"io"

	"github.com/parquet-go/parquet-go"
)

// openParquet prepares to read a Parquet file whose columns are not nested.
func (t *Table) openParquet(in input) error {
	if t.opts.NoHeader || t.opts.HeaderLine != 0 {
		return errors.New("a Parquet file names its own columns: leave out --no-header and --header-line")
	}
	var file *parquet.File
	var fields []parquet.Field
	err := guardParquet(func() (err error) {
		if file, err = parquet.OpenFile(in, in.Size(), parquet.SkipPageIndex(true), parquet.SkipBloomFilters(true)); err == nil {
			fields = file.Schema().Fields()
		}
		return err
	})
	if err != nil {
		return err
	}
	readers := make([]parquetReader, len(fields))
	for i, field := range fields {
		if !field.Leaf() || field.Repeated() {
			return fmt.Errorf("column %s is a list, a map or a struct: flatten it, or write it as JSON text", Quote(field.Name()))
		}
		var sqlType string
		if sqlType, readers[i] = parquetColumn(field.Type()); readers[i] == nil {
			return fmt.Errorf("column %s has the Parquet type %s, which cannot be loaded: write it as text", Quote(field.Name()), field.Type())
		}
		t.Columns = append(t.Columns, Column{field.Name(), sqlType})
	}
	t.Format, t.typed, t.scan = "Parquet", true, scanParquet(file, readers)
	return nil
}

func scanParquet(file *parquet.File, readers []parquetReader) scanner {
	return func(yield func(Row, float64) error) error {
		row := Row{Cells: make([]Cell, len(readers))}
		each := func(values parquet.Row) error {
			row.Line++
			if err := guardParquet(func() error { return fillRow(row.Cells, values, readers) }); err != nil {
				return err
			}
			return yield(row, float64(row.Line)/float64(max(file.NumRows(), 1)))
		}
		for _, group := range file.RowGroups() {
			if err := scanRowGroup(group, each); err != nil {
				return err
			}
		}
		if int64(row.Line) != file.NumRows() {
			return fmt.Errorf("the Parquet file is damaged: it has %d rows, and says that it has %d", row.Line, file.NumRows())
		}
		return nil
	}
}

func scanRowGroup(group parquet.RowGroup, each func(parquet.Row) error) error {
	var rows parquet.Rows
	if err := guardParquet(func() error { rows = group.Rows(); return nil }); err != nil {
		return err
	}
	defer rows.Close()
	batch := make([]parquet.Row, 64)
	for {
		var n int
		err := guardParquet(func() (err error) {
			if n, err = rows.ReadRows(batch); n == 0 && err == nil {
				return io.ErrNoProgress
			}
			return err
		})
		if err != nil && !errors.Is(err, io.EOF) {
			return err
		}
		for _, values := range batch[:n] {
			if err := each(values); err != nil {
				return err
			}
		}
		if err != nil {
			return nil
		}
	}
}

func fillRow(cells []Cell, values parquet.Row, readers []parquetReader) error {
	if len(values) != len(cells) {
		return errors.New("its columns differ in length")
	}
	for i, v := range values {
		if cells[i] = (Cell{Kind: Null}); !v.IsNull() {
			cells[i] = readers[i](v)
		}
	}
	return nil
}

// guardParquet runs a call into the library, which panics on some damaged files.
func guardParquet(call func() error) (err error) {
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("%v", p)
		}
		if err != nil {
			err = fmt.Errorf("the Parquet file is damaged, encrypted or cut short: %w", err)
		}
	}()
	return call()
}
