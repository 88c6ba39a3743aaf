package sqlrewrite

import (
	"strings"
	"unicode/utf8"
)

// The limits of a statement that is parsed.
const (
	MaxStatementSize = 16 << 20 // bytes
	MaxTokens        = 1_000_000
	// MaxDepth bounds nesting. An operator in a chain, a join and a set
	// operation each count 1, and a bracket or a CASE 2. Lists, and chains of
	// AND or OR, are flat.
	MaxDepth = 2000
)

// Mentions reports whether sql holds a word or a quoted identifier for which
// match is true. If not, the statement names nothing of that name. It takes any
// text, in linear time, and does not parse. Keywords reach match too, in lower case.
func Mentions(sql string, match func(name string) bool) bool {
	for t := range lex(sql) {
		if t.kind == escapedToken || (t.kind == wordToken || t.kind == quotedToken) && match(t.name()) {
			return true
		}
	}
	return false
}

// FirstWord returns, in lower case, the keyword that opens a statement, after
// any parentheses. It does not parse.
func FirstWord(sql string) string {
	for t := range lex(sql) {
		if t.kind == wordToken {
			return t.name()
		} else if !t.is("(", ";") {
			break
		}
	}
	return ""
}

// A Piece is one statement of a string.
type Piece struct {
	SQL    string // without the semicolon
	Offset int    // the characters before it: add this to an error's position
}

// Split cuts a string into its statements, and drops the empty ones. It takes
// any text, and does not parse.
func Split(sql string) []Piece {
	var (
		pieces         []Piece
		start, offset  int
		parens, blocks int // blocks counts BEGIN ATOMIC and the CASEs inside it
		first, prev    token
	)
	emit := func(end int) {
		if first.text != "" {
			pieces = append(pieces, Piece{sql[start:end], offset})
		}
		offset += utf8.RuneCountInString(sql[start:end]) + 1
		start, first = end+1, token{}
	}
	for t := range lex(sql) {
		switch {
		case t.is(";") && parens <= 0 && blocks == 0:
			emit(t.start)
			continue
		case t.is("("):
			parens++
		case t.is(")"):
			parens--
		case t.is("atomic") && prev.is("begin") && first.is("create") && parens == 0, t.is("case") && blocks > 0:
			blocks++
		case t.is("end") && blocks > 0:
			blocks--
		}
		if prev = t; first.text == "" {
			first = t
		}
	}
	emit(len(sql))
	return pieces
}

// tokenize refuses a text that would be too much for the parser, which
// recurses in C without a check.
func tokenize(sql string) (tokens, error) {
	if len(sql) > MaxStatementSize {
		return nil, tooLarge(errorf(codeTooLarge, "statement is longer than %d bytes", MaxStatementSize))
	}
	if !utf8.ValidString(sql) || strings.IndexByte(sql, 0) >= 0 {
		return nil, errorf(codeEncoding, `invalid byte sequence for encoding "UTF8"`)
	}
	var ts tokens
	for t := range lex(sql) {
		if ts = append(ts, t); len(ts) > MaxTokens {
			return nil, tooLarge(errorf(codeTooLarge, "statement has more than %d tokens", MaxTokens))
		}
	}
	if depth(ts) > MaxDepth {
		err := errorf(codeTooComplex, "statement is nested more than %d levels deep", MaxDepth)
		err.Hint = "Write a long chain of operators or set operations as a list: IN, VALUES or an array."
		return nil, err
	}
	return ts, nil
}

func tooLarge(err *Error) *Error {
	err.Hint = "Send the values as parameters or by COPY, or split the statement."
	return err
}

// A level is the inside of a bracket or a CASE, as far as it has been read.
type level struct {
	isCase   bool
	joins    int // joins and set operations, whose chains run across commas
	chain    int // operators in the current item
	inner    int // the deepest bracket in the current item
	deepest  int // the deepest finished item
	betweens int // BETWEENs that wait for their AND
}

func (l *level) endItem() { l.deepest, l.chain, l.inner = max(l.deepest, l.chain+l.inner), 0, 0 }

func (l *level) depth() int { return l.joins + max(l.deepest, l.chain+l.inner) }

// depth bounds the parse tree's depth from above, up to a small factor.
func depth(ts tokens) int {
	stack := []level{{}}
	pop := func() {
		closed, parent := stack[len(stack)-1], &stack[len(stack)-2]
		parent.inner = max(parent.inner, closed.depth()+2)
		stack = stack[:len(stack)-1]
	}
	for _, t := range ts {
		switch top := &stack[len(stack)-1]; {
		case t.is("::"):
			top.chain++
		case t.kind == operatorToken:
			top.chain += len(t.text) // +-+- is four operators
		case t.is("(", "[", "case"):
			stack = append(stack, level{isCase: t.is("case")})
		case t.is("end") && top.isCase:
			pop()
		case t.is(")", "]"):
			for stack[len(stack)-1].isCase {
				pop()
			}
			if len(stack) > 1 {
				pop()
			}
		case t.is("between"):
			top.betweens++
			top.chain++
		case t.is("and") && top.betweens > 0:
			top.betweens--
		case t.is(",", ";", "and", "or", "when", "then", "else"):
			top.endItem()
		case t.is("join", "union", "intersect", "except"):
			top.joins++
			top.endItem()
		case t.is("not", "is", "isnull", "notnull", "in", "like", "ilike", "similar", "escape", "collate", "at", "operator", "overlaps"):
			top.chain++
		}
	}
	for len(stack) > 1 {
		pop()
	}
	return stack[0].depth()
}
