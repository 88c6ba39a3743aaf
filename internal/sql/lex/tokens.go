package lex

import (
	"iter"
)

// Tokens is a run of consecutive tokens of one text.
type Tokens []Token

// At returns the zero token out of range, so that callers may look around freely.
func (ts Tokens) At(i int) Token {
	if i < 0 || i >= len(ts) {
		return Token{Kind: Punct}
	}
	return ts[i]
}

// From drops the first i tokens, or all if there are fewer.
func (ts Tokens) From(i int) Tokens { return ts[min(i, len(ts)):] }

// Outer yields the indices of the tokens outside all brackets, the outermost
// brackets included. CASE and END count as brackets.
func (ts Tokens) Outer() iter.Seq[int] {
	return func(yield func(int) bool) {
		depth := 0
		for i, t := range ts {
			if t.Is(")", "]") || t.Is("end") && depth > 0 {
				depth--
			}
			if depth <= 0 && !yield(i) {
				return
			}
			if t.Is("(", "[", "case") {
				depth++
			}
		}
	}
}

// Find returns the index of the first of words outside all brackets, or len(ts).
func (ts Tokens) Find(words ...string) int {
	for i := range ts.Outer() {
		// IS DISTINCT FROM opens no clause.
		if ts[i].Is(words...) && (!ts[i].Is("from") || !ts.At(i-1).Is("distinct")) {
			return i
		}
	}
	return len(ts)
}

// Cut splits ts around the first of words outside all brackets.
func (ts Tokens) Cut(words ...string) (before, after Tokens) {
	i := ts.Find(words...)
	return ts[:i], ts.From(i + 1)
}

// Split cuts ts at each separator outside all brackets.
func (ts Tokens) Split(separator string) []Tokens {
	var parts []Tokens
	for len(ts) > 0 {
		var part Tokens
		part, ts = ts.Cut(separator)
		parts = append(parts, part)
	}
	return parts
}

// Group returns what is inside the first pair of parentheses, and what follows it.
func (ts Tokens) Group() (inside, after Tokens) {
	inside, after = ts.From(ts.Find("(")).Cut(")")
	return inside.From(1), after
}

// Unwrap strips the parentheses around the whole of ts.
func (ts Tokens) Unwrap() Tokens {
	for ts.At(0).Is("(") {
		inside, after := ts.Group()
		if len(after) > 0 {
			break
		}
		ts = inside
	}
	return ts
}

// In returns the tokens' stretch of the text that they came from.
func (ts Tokens) In(sql string) string {
	if len(ts) == 0 {
		return ""
	}
	return sql[ts[0].Start:ts[len(ts)-1].End()]
}
