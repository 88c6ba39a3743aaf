package load

import (
	"encoding/csv"
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/language"
	"golang.org/x/text/message"
)

// A habit is how some people write numbers and dates.
type habit struct {
	language   language.Tag
	date       string
	delimiters string
}

var habits = []habit{
	{language.AmericanEnglish, "1/2/2006", ",\t;|"},
	{language.BritishEnglish, "02/01/2006", ",\t"},
	{language.German, "02.01.2006", ";\t"},
	{language.French, "02/01/2006", ";\t,"},
	{language.MustParse("en-IN"), "02-Jan-2006", ","},
}

// randomCell returns a value of a kind, as it is written and as it must load.
func randomCell(r *rand.Rand, h habit, kind int) (written, loaded string) {
	printer := message.NewPrinter(h.language)
	switch kind {
	case 0:
		n := r.IntN(1<<r.IntN(24)) - r.IntN(3)
		return printer.Sprintf("%d", n), strconv.Itoa(n)
	case 1, 2:
		x, format := float64(r.IntN(1<<r.IntN(30)))/1000, fmt.Sprintf("%%.%df", kind+1)
		loaded = fmt.Sprintf(format, x)
		x, _ = strconv.ParseFloat(loaded, 64)
		return printer.Sprintf(format, x), loaded
	case 3:
		day := time.Date(2026, 1, r.IntN(365), 0, 0, 0, 0, time.UTC)
		return day.Format(h.date), day.Format(time.DateOnly)
	}
	words := []string{"Ann", "Doe, J.", "a;b", `5" disk`, "Köln", "x;y;z", "p, q, r"}
	word := words[r.IntN(len(words))]
	return word, word
}

// Small tables give the least evidence, so they are where a guess would show.
func TestAFileLoadsRightOrNotAtAll(t *testing.T) {
	const files = 1000
	refused := 0
	for seed := range uint64(files) {
		r := rand.New(rand.NewPCG(seed, 0))
		h := habits[r.IntN(len(habits))]
		var file strings.Builder
		file.WriteString([]string{"", "", "Report\n", "Sales, 2026\n\n", "Sales; all regions\nDraft\n\n"}[r.IntN(5)])
		w := csv.NewWriter(&file)
		w.Comma = rune(h.delimiters[r.IntN(len(h.delimiters))])
		kinds := r.Perm(5)[:2+r.IntN(3)]
		must(t, w.Write([]string{"a", "b", "c", "d"}[:len(kinds)]))
		var want []string
		for range 1 + r.IntN(8) {
			written, loaded := make([]string, len(kinds)), make([]string, len(kinds))
			for i, kind := range kinds {
				written[i], loaded[i] = randomCell(r, h, kind)
			}
			must(t, w.Write(written))
			want = append(want, strings.Join(loaded, "|"))
		}
		w.Flush()

		table, _, err := read(t.Context(), file.String(), Options{})
		if _, rows, _ := strings.Cut(table, "\n"); err == nil && rows != strings.Join(want, "\n") {
			t.Errorf("seed %d misread\n%s\nas\n%s", seed, &file, table)
		} else if err != nil {
			refused++
			wantError(t, err, "--")
		}
	}
	if refused > files/4 {
		t.Errorf("%d of %d files were refused", refused, files)
	}
}
