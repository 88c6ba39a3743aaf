package lex

import (
	"strings"
	"unicode/utf8"

	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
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
		first, prev    Token
	)
	emit := func(end int) {
		if first.Text != "" {
			pieces = append(pieces, Piece{sql[start:end], offset})
		}
		offset += utf8.RuneCountInString(sql[start:end]) + 1
		start, first = end+1, Token{}
	}
	for t := range Scan(sql) {
		switch {
		case t.Is(";") && parens <= 0 && blocks == 0:
			emit(t.Start)
			continue
		case t.Is("("):
			parens++
		case t.Is(")"):
			parens--
		case t.Is("atomic") && prev.Is("begin") && first.Is("create") && parens == 0, t.Is("case") && blocks > 0:
			blocks++
		case t.Is("end") && blocks > 0:
			blocks--
		}
		if prev = t; first.Text == "" {
			first = t
		}
	}
	emit(len(sql))
	return pieces
}

// Tokenize refuses a text that would be too much for the parser, which
// recurses in C without a check.
func Tokenize(sql string) (Tokens, error) {
	if len(sql) > MaxStatementSize {
		return nil, tooLarge(pgerr.New(pgerr.LimitExceeded, "statement is longer than %d bytes", MaxStatementSize))
	}
	if !utf8.ValidString(sql) || strings.IndexByte(sql, 0) >= 0 {
		return nil, pgerr.New(pgerr.Encoding, `invalid byte sequence for encoding "UTF8"`)
	}
	var ts Tokens
	for t := range Scan(sql) {
		if ts = append(ts, t); len(ts) > MaxTokens {
			return nil, tooLarge(pgerr.New(pgerr.LimitExceeded, "statement has more than %d tokens", MaxTokens))
		}
	}
	if depth(ts) > MaxDepth {
		err := pgerr.New(pgerr.TooComplex, "statement is nested more than %d levels deep", MaxDepth)
		err.Hint = "Write a long chain of operators or set operations as a list: IN, VALUES or an array."
		return nil, err
	}
	return ts, nil
}

func tooLarge(err *pgerr.Error) *pgerr.Error {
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
func depth(ts Tokens) int {
	stack := []level{{}}
	pop := func() {
		closed, parent := stack[len(stack)-1], &stack[len(stack)-2]
		parent.inner = max(parent.inner, closed.depth()+2)
		stack = stack[:len(stack)-1]
	}
	for _, t := range ts {
		switch top := &stack[len(stack)-1]; {
		case t.Is("::"):
			top.chain++
		case t.Kind == Operator:
			top.chain += len(t.Text) // +-+- is four operators
		case t.Is("(", "[", "case"):
			stack = append(stack, level{isCase: t.Is("case")})
		case t.Is("end") && top.isCase:
			pop()
		case t.Is(")", "]"):
			for stack[len(stack)-1].isCase {
				pop()
			}
			if len(stack) > 1 {
				pop()
			}
		case t.Is("between"):
			top.betweens++
			top.chain++
		case t.Is("and") && top.betweens > 0:
			top.betweens--
		case t.Is(",", ";", "and", "or", "when", "then", "else"):
			top.endItem()
		case t.Is("join", "union", "intersect", "except"):
			top.joins++
			top.endItem()
		case t.Is("not", "is", "isnull", "notnull", "in", "like", "ilike", "similar", "escape", "collate", "at", "operator", "overlaps"):
			top.chain++
		}
	}
	for len(stack) > 1 {
		pop()
	}
	return stack[0].depth()
}
