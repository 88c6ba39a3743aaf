package load

import (
	"fmt"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
)

// BenchmarkCSV times both passes over trades, with no server.
func BenchmarkCSV(b *testing.B) {
	var file strings.Builder
	file.WriteString("ts,symbol,price,volume\n")
	for i := range 50000 {
		fmt.Fprintf(&file, "2026-03-04 09:30:%02d.%06d,ETF,%d.%02d,%d\n", i%60, i, 20+i%150, i%100, i%5000)
	}
	b.SetBytes(int64(file.Len()))
	for b.Loop() {
		p, err := Prepare(b.Context(), nil, strings.NewReader(file.String()), Options{Table: pgx.Identifier{"t"}})
		must(b, err)
		must(b, p.Check(b.Context()))
		must(b, p.Close())
	}
}
