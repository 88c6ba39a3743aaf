package lex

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

// An Edit replaces the source's bytes from start up to end.
type Edit struct {
	Start, End int
	Text       string
}

// A Builder makes a Text of its own words and of edited runs of the source.
type Builder struct {
	source string
	edits  []Edit // in order
	out    strings.Builder
	copies []copied
}

// NewBuilder returns a builder that applies the edits to what it copies.
func NewBuilder(source string, edits []Edit) *Builder {
	edits = slices.Clone(edits)
	slices.SortStableFunc(edits, func(a, b Edit) int { return a.Start - b.Start })
	return &Builder{source: source, edits: edits}
}

// Write adds words of the builder's own.
func (b *Builder) Write(parts ...string) {
	for _, part := range parts {
		b.out.WriteString(part)
	}
}

// Copy writes a run of the source, with the edits that start in it.
func (b *Builder) Copy(ts Tokens) {
	if len(ts) == 0 {
		return
	}
	from, to := ts[0].Start, ts[len(ts)-1].End()
	verbatim := func(end int) {
		if from < end {
			b.copies = append(b.copies, copied{b.out.Len(), from, end - from})
			b.Write(b.source[from:end])
		}
	}
	first := sort.Search(len(b.edits), func(i int) bool { return b.edits[i].Start >= from })
	for _, e := range b.edits[first:] {
		if e.Start >= to {
			break
		}
		verbatim(e.Start)
		b.Write(e.Text)
		from = e.End
	}
	verbatim(to)
}

// Clause writes a run after its keyword, unless the run is empty.
func (b *Builder) Clause(keyword string, ts Tokens) {
	if len(ts) > 0 {
		b.Write(keyword)
		b.Copy(ts)
	}
}

// Len is the size of the text so far.
func (b *Builder) Len() int { return b.out.Len() }

// Text returns what has been built.
func (b *Builder) Text() Text { return Text{b.out.String(), b.source, b.copies} }

// Replace returns the edit that puts text in the place of a run.
func Replace(ts Tokens, text string) Edit { return Edit{ts[0].Start, ts[len(ts)-1].End(), text} }

// Before returns the edit that puts text in front of a token.
func Before(t Token, text string) Edit { return Edit{t.Start, t.Start, text} }

// Apply returns a run of the source with the edits made.
func Apply(source string, ts Tokens, edits ...Edit) Text {
	b := NewBuilder(source, edits)
	b.Copy(ts)
	return b.Text()
}
