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

	"github.com/pgslrq/pgslrq/internal/load/value"
)

// A habit is how some people write numbers and dates.
type habit struct {
	language   language.Tag
	date       string
	delimiters string
	flags      Options // that settle what a file of theirs leaves open
}

var habits = []habit{
	{language.AmericanEnglish, "1/2/2006", ",\t;|", Options{Decimal: value.Point, DateOrder: value.MDY}},
	{language.BritishEnglish, "02/01/2006", ",\t", Options{Decimal: value.Point, DateOrder: value.DMY}},
	{language.German, "02.01.2006", ";\t", Options{Decimal: value.Comma, DateOrder: value.DMY}},
	{language.French, "02/01/2006", ";\t,", Options{Decimal: value.Comma, DateOrder: value.DMY}},
	{language.MustParse("en-IN"), "02-Jan-2006", ",", Options{Decimal: value.Point}},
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

// randomNotes returns lines of details, padded to the table's width or not.
func randomNotes(r *rand.Rand, delimiter rune, width int) (notes string) {
	words, padded := []string{"Checked by", "stores", "Shift", "late", "Account", "EUR", "Approved", "audit"}, r.IntN(2) == 0
	for range 1 + r.IntN(3) {
		cells := make([]string, width)
		filled := 1 + r.IntN(width)
		for i, word := range r.Perm(len(words))[:filled] {
			cells[i] = words[word]
		}
		if !padded {
			cells = cells[:filled]
		}
		notes += strings.Join(cells, string(delimiter)) + "\n"
	}
	return notes
}

// Small tables give the least evidence, so they are where a guess would show.
func TestAFileLoadsRightOrNotAtAll(t *testing.T) {
	const files = 1000
	refused := 0
	for seed := range uint64(files) {
		r := rand.New(rand.NewPCG(seed, 0))
		h := habits[r.IntN(len(habits))]
		var file strings.Builder
		w := csv.NewWriter(&file)
		w.Comma = rune(h.delimiters[r.IntN(len(h.delimiters))])
		kinds := r.Perm(5)[:2+r.IntN(3)]
		above := []string{"", "", "Report\n", "Sales, 2026\n\n", "Sales; all regions\nDraft\n\n", randomNotes(r, w.Comma, len(kinds))}[r.IntN(6)]
		file.WriteString(above)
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
		if err != nil {
			wantError(t, err, "--")
			table, _, err = read(t.Context(), file.String(), h.flags)
		}
		if err != nil {
			refused++
			opts := h.flags
			opts.Source.HeaderLine, opts.Source.Delimiter = 1+strings.Count(above, "\n"), byte(w.Comma)
			table, _, err = read(t.Context(), file.String(), opts)
		}
		if _, rows, _ := strings.Cut(table, "\n"); rows != strings.Join(want, "\n") {
			t.Errorf("seed %d misread\n%s\nas\n%s\n%v", seed, &file, table, err)
		}
	}
	if refused > files/6 {
		t.Errorf("the layout of %d of %d files was refused", refused, files)
	}
}
