package sqlrewrite

import (
	"slices"
	"sort"
	"strings"
	"unicode/utf8"
)

// A Text is SQL made from a statement's.
type Text struct {
	SQL    string
	source string
	copies []copied
}

// copied says that the bytes of SQL from at on came from the source's from on.
type copied struct{ at, from, length int }

// Position maps the position of an error in SQL to the statement's own text.
// It is 0, no position, for text that the user did not write.
func (t Text) Position(position int) int {
	offset := 0
	for ; position > 1 && offset < len(t.SQL); position-- {
		_, size := utf8.DecodeRuneInString(t.SQL[offset:])
		offset += size
	}
	for _, c := range t.copies {
		if position == 1 && c.at <= offset && offset < c.at+c.length {
			return utf8.RuneCountInString(t.source[:c.from+offset-c.at]) + 1
		}
	}
	return 0
}

// An edit replaces the source's bytes from start up to end.
type edit struct {
	start, end int
	text       string
}

// A builder makes a Text of its own words and of edited runs of the source.
type builder struct {
	source string
	edits  []edit // in order
	out    strings.Builder
	copies []copied
}

func newBuilder(source string, edits []edit) *builder {
	slices.SortStableFunc(edits, func(a, b edit) int { return a.start - b.start })
	return &builder{source: source, edits: edits}
}

func (b *builder) write(parts ...string) {
	for _, part := range parts {
		b.out.WriteString(part)
	}
}

// copy writes a run of the source, with the edits that start in it.
func (b *builder) copy(ts tokens) {
	if len(ts) == 0 {
		return
	}
	from, to := ts[0].start, ts[len(ts)-1].end()
	verbatim := func(end int) {
		if from < end {
			b.copies = append(b.copies, copied{b.out.Len(), from, end - from})
			b.write(b.source[from:end])
		}
	}
	first := sort.Search(len(b.edits), func(i int) bool { return b.edits[i].start >= from })
	for _, e := range b.edits[first:] {
		if e.start >= to {
			break
		}
		verbatim(e.start)
		b.write(e.text)
		from = e.end
	}
	verbatim(to)
}

// clause writes a run after its keyword, unless the run is empty.
func (b *builder) clause(keyword string, ts tokens) {
	if len(ts) > 0 {
		b.write(keyword)
		b.copy(ts)
	}
}

func (b *builder) text() Text { return Text{b.out.String(), b.source, b.copies} }
