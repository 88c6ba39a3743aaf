package source

import (
	"encoding/csv"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/pgslrq/pgslrq/internal/load/charset"
)

var commas = dialect{delimiter: ',', escape: Doubled}

// FuzzCSV holds the reader to encoding/csv on every text that both take alike.
func FuzzCSV(f *testing.F) {
	for _, s := range []string{"a,b\n1,2\n", "a,\"b\"\"c\"\n\"1\n2\",\n", "\"a", "a\"b, \"c\" \r\n", ",\n\n\"\""} {
		f.Add(s)
	}
	f.Fuzz(func(t *testing.T, s string) {
		var got [][]string
		var fault error
		for r := newCSVReader(strings.NewReader(s), charset.Charset{}, commas); ; {
			row, err := r.next()
			if err != nil {
				fault = err
				break
			}
			if len(row.Cells) > 1 || row.Cells[0] != (Cell{}) {
				got = append(got, texts(row))
			}
		}
		oracle := csv.NewReader(strings.NewReader(s))
		oracle.FieldsPerRecord = -1
		want, err := oracle.ReadAll()
		if err != nil || !utf8.ValidString(s) || strings.ContainsAny(s, "\r"+charset.UTF8Mark) || strings.Contains(s, `="`) || len(s) > maxFields {
			return
		}
		if !errors.Is(fault, io.EOF) || !slices.EqualFunc(got, want, slices.Equal) {
			t.Fatalf("%q gave %q, %v; want %q", s, got, fault, want)
		}
	})
}

func texts(r Row) []string {
	out := make([]string, len(r.Cells))
	for i, c := range r.Cells {
		out[i] = c.Text
	}
	return out
}

type endless byte

func (e endless) Read(p []byte) (int, error) {
	for i := range p {
		p[i] = byte(e)
	}
	return len(p), nil
}

func TestEndlessRowIsRefused(t *testing.T) {
	for want, r := range map[string]io.Reader{
		"not closed within 16 MB": io.MultiReader(strings.NewReader(`"`), endless('\n')),
		"16 MB at most":           endless('x'),
		"16384 fields at most":    endless(','),
	} {
		if _, err := newCSVReader(r, charset.Charset{}, commas).next(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
