package source

import (
	"errors"

	"github.com/pgslrq/pgslrq/internal/load/parquetfile"
)

// openParquet prepares to read a Parquet file.
func (t *Table) openParquet(in input) error {
	if t.opts.NoHeader || t.opts.HeaderLine != 0 {
		return errors.New("a Parquet file names its own columns: leave out --no-header and --header-line")
	}
	file, err := parquetfile.Open(in.SectionReader)
	if err != nil {
		return err
	}
	kinds := make([]Kind, len(file.Columns))
	for i, c := range file.Columns {
		t.Columns = append(t.Columns, Column{Header: c.Name, Type: c.Type, Problem: c.Problem})
		switch c.Type {
		case "text", "json":
			kinds[i] = Exact
		case "bytea":
			kinds[i] = Binary
		default:
			kinds[i] = Native
		}
	}
	t.Format, t.typed = "Parquet", true
	t.scan = func(yield func(Row, float64) error) error {
		var wanted []int
		for i, c := range t.Columns {
			if !c.Skipped && c.Problem == "" {
				wanted = append(wanted, i)
			}
		}
		row := Row{Cells: make([]Cell, len(kinds))}
		return file.Scan(wanted, func(values []parquetfile.Value) error {
			for i, v := range values {
				if row.Cells[i] = (Cell{v.Text, kinds[i]}); v.Null {
					row.Cells[i].Kind = Null
				}
			}
			row.Line++
			return yield(row, float64(row.Line)/float64(file.Rows))
		})
	}
	return nil
}
