package sqltest

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
)

// Lines prints a result for comparison: its columns' names and types, and its
// rows, sorted unless their order matters.
func Lines(fields []pgconn.FieldDescription, rows [][][]byte, ordered bool) []string {
	var header strings.Builder
	for _, f := range fields {
		fmt.Fprintf(&header, "%q:%d(%d) ", f.Name, f.DataTypeOID, f.TypeModifier)
	}
	lines := []string{header.String()}
	for _, row := range rows {
		lines = append(lines, Row(row))
	}
	if !ordered {
		slices.Sort(lines[1:])
	}
	return lines
}

// Row prints a row so that NULL differs from every value.
func Row(values [][]byte) string {
	var line strings.Builder
	for _, value := range values {
		if value == nil {
			line.WriteString("NULL ")
		} else {
			fmt.Fprintf(&line, "%q ", value)
		}
	}
	return line.String()
}

// Code returns an error's SQLSTATE, its text if it has none, and "" for nil.
func Code(err error) string {
	if pgErr := new(pgconn.PgError); errors.As(err, &pgErr) {
		return pgErr.Code
	} else if err != nil {
		return err.Error()
	}
	return ""
}

// Diff describes where two lists of lines first differ; it is empty if they are equal.
func Diff(got, want []string) string {
	if slices.Equal(got, want) {
		return ""
	}
	i := 0
	for i < min(len(got), len(want)) && got[i] == want[i] {
		i++
	}
	show := func(lines []string) string { return strings.Join(lines[i:min(i+3, len(lines))], "\n      ") }
	return fmt.Sprintf("%d lines, want %d; from line %d:\n got: %.900s\nwant: %.900s", len(got), len(want), i+1, show(got), show(want))
}

// Repeat joins n copies of a format, given the numbers from 0 as strings.
func Repeat(n int, format, separator string) string {
	return strings.Join(series(n, func(i int) string { return fmt.Sprintf(format, fmt.Sprint(i)) }), separator)
}
