package statement

import (
	"encoding/csv"
	"slices"
	"strings"
	"testing"
)

// The rows are written by encoding/csv, so the last line of each is known.
func FuzzLines(f *testing.F) {
	f.Add("a|b\nc|\"|\n\n\"\n|d", uint8(2), true)
	f.Add("|\"\"|,\n", uint8(0), false)
	f.Fuzz(func(t *testing.T, rows string, size uint8, header bool) {
		var data strings.Builder
		var want []int64
		w := csv.NewWriter(&data)
		for row := range strings.SplitSeq(rows, "|") {
			if err := w.WriteAll([][]string{{"k", row}}); err != nil {
				t.Fatal(err)
			}
			want = append(want, int64(strings.Count(data.String(), "\n")))
		}
		if header {
			want = want[1:]
		}
		lines, done := (&Copy{csv: true, header: header, quote: '"', escape: '"'}).Lines(), len(want)/2
		for piece := range slices.Chunk([]byte(data.String()), 1+int(size)) {
			lines.Add(piece, int64(done))
		}
		for i := done; i < len(want); i++ {
			if got := lines.Of(int64(i + 1)); got != want[i] {
				t.Errorf("row %d of %q ends at line %d, want %d", i+1, data.String(), got, want[i])
			}
		}
	})
}
