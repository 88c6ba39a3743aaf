package sqlrewrite

import (
	"iter"
	"sort"
)

// tokens is a run of consecutive tokens of one text.
type tokens []token

// at returns the zero token out of range, so that callers may look around freely.
func (ts tokens) at(i int) token {
	if i < 0 || i >= len(ts) {
		return token{kind: punctToken}
	}
	return ts[i]
}

// from drops the first i tokens, or all if there are fewer.
func (ts tokens) from(i int) tokens { return ts[min(i, len(ts)):] }

// index finds the token at a location of the parse tree.
func (ts tokens) index(location int32) int {
	return sort.Search(len(ts), func(i int) bool { return ts[i].end() > int(location) })
}

// outer yields the indices of the tokens outside all brackets, the outermost
// brackets included.
func (ts tokens) outer() iter.Seq[int] {
	return func(yield func(int) bool) {
		depth := 0
		for i, t := range ts {
			if t.is(")", "]") {
				depth--
			}
			if depth <= 0 && !yield(i) {
				return
			}
			if t.is("(", "[") {
				depth++
			}
		}
	}
}

// find returns the index of the first of words outside all brackets, or len(ts).
func (ts tokens) find(words ...string) int {
	for i := range ts.outer() {
		// IS DISTINCT FROM opens no clause.
		if ts[i].is(words...) && (!ts[i].is("from") || !ts.at(i-1).is("distinct")) {
			return i
		}
	}
	return len(ts)
}

// cut splits ts around the first of words outside all brackets.
func (ts tokens) cut(words ...string) (before, after tokens) {
	i := ts.find(words...)
	return ts[:i], ts.from(i + 1)
}

// split cuts ts at each separator outside all brackets.
func (ts tokens) split(separator string) []tokens {
	var parts []tokens
	for len(ts) > 0 {
		var part tokens
		part, ts = ts.cut(separator)
		parts = append(parts, part)
	}
	return parts
}

// group returns what is inside the first pair of parentheses, and what follows it.
func (ts tokens) group() (inside, after tokens) {
	inside, after = ts.from(ts.find("(")).cut(")")
	return inside.from(1), after
}

// unwrap strips the parentheses around the whole of ts.
func (ts tokens) unwrap() tokens {
	for ts.at(0).is("(") {
		inside, after := ts.group()
		if len(after) > 0 {
			break
		}
		ts = inside
	}
	return ts
}

// skipName returns the index after a dotted name of so many parts at i.
func (ts tokens) skipName(i, parts int) int {
	for ; parts > 0; parts-- {
		if i++; ts.at(i).is("uescape") && ts.at(i-1).kind == escapedToken {
			i += 2
		}
		if parts > 1 {
			i++
		}
	}
	return min(i, len(ts))
}

// in returns the tokens' stretch of the text that they came from.
func (ts tokens) in(sql string) string {
	if len(ts) == 0 {
		return ""
	}
	return sql[ts[0].start:ts[len(ts)-1].end()]
}
