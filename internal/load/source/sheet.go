package source

import (
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/pgslrq/pgslrq/internal/load/value"
)

// scanSheet reads a worksheet's rows, and tells merged of the first cells that
// are merged across rows.
func (w *workbook) scanSheet(s sheet, merged func(cells string)) scanner {
	return func(yield func(Row, float64) error) error {
		part, err := w.openPart(s.part)
		if err != nil {
			return fmt.Errorf("cannot read sheet %q: %w", s.name, err)
		}
		x := newXMLStream(part)
		var row Row
		for told := false; ; {
			x.allow()
			element, err := x.nextElement()
			switch {
			case errors.Is(err, io.EOF):
				return nil
			case err != nil:
				return fmt.Errorf("sheet %q is damaged after line %d: %w", s.name, row.Line, err)
			case element.Name.Local == "mergeCell" && !told:
				ref := attribute(element, "ref")
				from, to, _ := strings.Cut(ref, ":")
				_, top := cutColumn(from)
				if _, bottom := cutColumn(to); top != bottom {
					merged(value.Quote(ref))
					told = true
				}
			case element.Name.Local == "row":
				previous := row.Line
				if err := w.readRow(x, element, &row); err != nil {
					return err
				}
				if row.Line > previous+1 { // empty rows are not stored
					if err := yield(Row{Line: row.Line - 1}, part.done()); err != nil {
						return err
					}
				}
				if err := yield(row, part.done()); err != nil {
					return err
				}
			}
		}
	}
}

// readRow replaces row with the next, up to its last cell that holds something.
func (w *workbook) readRow(x *xmlStream, start xml.StartElement, row *Row) error {
	line := row.Line + 1
	if ref := attribute(start, "r"); ref != "" {
		if line, _ = strconv.Atoi(ref); line <= row.Line {
			return fmt.Errorf("the sheet is damaged: row %s follows row %d", value.Quote(ref), row.Line)
		}
	}
	row.Line, row.Cells = line, row.Cells[:0]
	column, size := 0, 0
	err := x.children(func(element xml.StartElement) error {
		if element.Name.Local != "c" {
			return x.Skip()
		}
		previous := column
		column++
		if ref := attribute(element, "r"); ref != "" {
			column, _ = cutColumn(ref)
		}
		if column <= previous || column > maxFields {
			return errors.New("the sheet is damaged: a cell is out of place")
		}
		cell, err := w.readCell(x, element)
		if size += len(cell.Text); size > maxRowBytes {
			return errLongRow
		}
		if cell.Text != "" {
			row.Cells = append(row.Cells, make([]Cell, column-len(row.Cells))...)
			row.Cells[column-1] = cell
		}
		return err
	})
	if err != nil {
		return fmt.Errorf("line %d, column %d: %w", line, max(column, 1), err)
	}
	return nil
}

func (w *workbook) readCell(x *xmlStream, start xml.StartElement) (Cell, error) {
	var text string
	var formula, stored bool
	err := x.children(func(element xml.StartElement) (err error) {
		switch element.Name.Local {
		case "v":
			text, err = x.text()
			stored = true
		case "is":
			text, err = x.richText()
			stored = true
		default:
			formula = formula || element.Name.Local == "f"
			err = x.Skip()
		}
		return err
	})
	kind := attribute(start, "t")
	switch {
	case err != nil:
		return Cell{}, fmt.Errorf("the sheet is damaged: %w", err)
	case formula && (!stored || text == "" && kind != "str"):
		return Cell{"#N/A", unsaved}, nil
	case text == "":
		return Cell{}, nil
	}
	var format numberFormat
	if style, _ := strconv.Atoi(attribute(start, "s")); style >= 0 && style < len(w.formats) {
		format = w.formats[style]
	} else if style != 0 && (kind == "" || kind == "n") {
		return Cell{}, errors.New("the sheet is damaged: the cell's style is missing")
	}
	switch kind {
	case "s":
		text, err = w.strings.get(text)
		return format.textCell(text), err
	case "str":
		return format.textCell(unescape(text)), nil
	case "inlineStr":
		return format.textCell(text), nil
	case "e":
		return Cell{Text: text}, nil
	case "b":
		truth, err := strconv.ParseBool(text)
		return Cell{strconv.FormatBool(truth), Native}, err
	case "d":
		return Cell{text, Native}, nil
	}
	return format.cell(strings.TrimSpace(text), w.from1904)
}

// cutColumn splits a reference such as AB12 into its column, from 1, and the rest.
func cutColumn(ref string) (column int, rest string) {
	for ref != "" && ref[0] >= 'A' && ref[0] <= 'Z' && column <= maxFields {
		column, ref = column*26+int(ref[0]-'A')+1, ref[1:]
	}
	return column, ref
}
