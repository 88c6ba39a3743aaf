// Package lex cuts SQL into tokens as PostgreSQL does, and quotes names and strings.
// It takes any text, and does not parse.
package lex

import (
	"iter"
	"slices"
	"strings"
	"unicode/utf8"
)

// A Kind is a class of token.
type Kind uint8

const (
	Word    Kind = iota // a keyword or a bare identifier
	Quoted              // "identifier"
	Escaped             // U&"identifier"
	String
	Number
	Param
	Operator // :: too
	Punct
)

// A Token is a piece of SQL text, as PostgreSQL cuts it with
// standard_conforming_strings on. Only runs of operator characters are cut
// more coarsely.
type Token struct {
	Kind  Kind
	label bool // a word after a dot or AS, where even a reserved one is a name
	Start int
	Text  string
}

// End is the offset after the token.
func (t Token) End() int { return t.Start + len(t.Text) }

// Is reports whether t is one of the given keywords or marks.
func (t Token) Is(words ...string) bool {
	for _, w := range words {
		if len(t.Text) == len(w) && !t.label && strings.EqualFold(t.Text, w) {
			return true
		}
	}
	return false
}

// maxIdentifier is the length to which PostgreSQL cuts a name.
const maxIdentifier = 63

// Name returns the identifier that a word or a quoted token stands for.
func (t Token) Name() string {
	var name string
	if t.Kind == Quoted {
		name = strings.ReplaceAll(strings.TrimSuffix(t.Text[1:], `"`), `""`, `"`)
	} else {
		name = strings.Map(func(r rune) rune {
			if 'A' <= r && r <= 'Z' {
				return r + 'a' - 'A'
			}
			return r
		}, t.Text)
	}
	if len(name) <= maxIdentifier {
		return name
	}
	n := maxIdentifier
	for n > 0 && !utf8.RuneStart(name[n]) {
		n--
	}
	return name[:n]
}

// QuoteIdent quotes a name for use in SQL.
func QuoteIdent(name string) string { return `"` + strings.ReplaceAll(name, `"`, `""`) + `"` }

// QuoteLiteral quotes a string, whatever standard_conforming_strings is.
func QuoteLiteral(text string) string {
	quoted := "'" + strings.ReplaceAll(text, "'", "''") + "'"
	if strings.Contains(text, `\`) {
		return "E" + strings.ReplaceAll(quoted, `\`, `\\`)
	}
	return quoted
}

// ColumnList quotes names, in parentheses after a space. It is empty for none.
func ColumnList(names []string) string {
	if len(names) == 0 {
		return ""
	}
	quoted := make([]string, len(names))
	for i, name := range names {
		quoted[i] = QuoteIdent(name)
	}
	return " (" + strings.Join(quoted, ", ") + ")"
}

// All returns the tokens of any text.
func All(sql string) Tokens { return slices.Collect(Scan(sql)) }

// IsName reports whether t is a word or a quoted identifier.
func (t Token) IsName() bool { return t.Kind == Word || t.Kind == Quoted }

// Scan yields the tokens of any text. What is left open runs to the end.
func Scan(sql string) iter.Seq[Token] {
	return func(yield func(Token) bool) {
		var prev Token
		for i := skipBlanks(sql, 0); i < len(sql); i = skipBlanks(sql, prev.End()) {
			kind, end := scanToken(sql, i)
			t := Token{Kind: kind, Start: i, Text: sql[i:end]}
			// After AS, the words that open a query are keywords.
			t.label = kind == Word && (prev.Is(".") || prev.Is("as") && !t.Is("select", "with", "values", "table", "insert", "update", "delete", "merge", "execute"))
			if !yield(t) {
				return
			}
			prev = t
		}
	}
}

func isDigit(c byte) bool  { return '0' <= c && c <= '9' }
func isLetter(c byte) bool { return 'a' <= c|0x20 && c|0x20 <= 'z' || c == '_' || c >= 0x80 }
func isBlank(c byte) bool  { return c == ' ' || '\t' <= c && c <= '\r' }

func skipWhile(sql string, i int, in func(byte) bool) int {
	for i < len(sql) && in(sql[i]) {
		i++
	}
	return i
}

func skipLine(sql string, i int) int {
	return skipWhile(sql, i, func(c byte) bool { return c != '\n' && c != '\r' })
}

// skipBlanks passes white space and comments. A comment that is left open is
// a token, so that the text is still seen to be wrong.
func skipBlanks(sql string, i int) int {
	for {
		i = skipWhile(sql, i, isBlank)
		switch {
		case strings.HasPrefix(sql[i:], "--"):
			i = skipLine(sql, i)
		case strings.HasPrefix(sql[i:], "/*"):
			end, closed := skipComment(sql, i)
			if !closed {
				return i
			}
			i = end
		default:
			return i
		}
	}
}

func skipComment(sql string, i int) (end int, closed bool) {
	for depth := 0; i+1 < len(sql); {
		switch sql[i : i+2] {
		case "/*":
			depth, i = depth+1, i+2
		case "*/":
			if depth, i = depth-1, i+2; depth == 0 {
				return i, true
			}
		default:
			i++
		}
	}
	return len(sql), false
}

func isOperator(c byte) bool { return strings.IndexByte("+-*/<>=~!@#%^&|`?", c) >= 0 }

func scanToken(sql string, i int) (kind Kind, end int) {
	rest := sql[i:]
	switch c := rest[0]; {
	case c == '\'':
		return String, skipString(sql, i, false)
	case c == '"':
		return Quoted, skipQuoted(sql, i, false)
	case c|0x20 == 'e' && strings.HasPrefix(rest[1:], "'"):
		return String, skipString(sql, i+1, true)
	case c|0x20 == 'u' && strings.HasPrefix(rest[1:], `&"`):
		return Escaped, skipQuoted(sql, i+2, false)
	case isLetter(c):
		return Word, skipWhile(sql, i, func(c byte) bool { return isLetter(c) || isDigit(c) || c == '$' })
	case isDigit(c), c == '.' && len(rest) > 1 && isDigit(rest[1]):
		return Number, skipNumber(sql, i)
	case c == '$':
		return scanDollar(sql, i)
	case strings.HasPrefix(rest, "::"):
		return Operator, i + 2
	case strings.HasPrefix(rest, "/*"):
		return String, len(sql)
	case isOperator(c):
		end = i + 1
		for end < len(sql) && isOperator(sql[end]) && !strings.HasPrefix(sql[end:], "--") && !strings.HasPrefix(sql[end:], "/*") {
			end++
		}
		return Operator, end
	}
	return Punct, i + 1
}

// isGrouped takes the underscores that a number may have from PostgreSQL 16 on.
func isGrouped(c byte) bool { return isDigit(c) || c == '_' }

func skipNumber(sql string, i int) int {
	if len(sql) > i+2 && sql[i] == '0' && strings.IndexByte("xob", sql[i+1]|0x20) >= 0 {
		return skipWhile(sql, i+2, func(c byte) bool { return isGrouped(c) || 'a' <= c|0x20 && c|0x20 <= 'f' })
	}
	i = skipWhile(sql, i, isGrouped)
	if strings.HasPrefix(sql[i:], ".") {
		i = skipWhile(sql, i+1, isGrouped)
	}
	if i+1 < len(sql) && sql[i]|0x20 == 'e' {
		exponent := i + 1
		if sql[exponent] == '+' || sql[exponent] == '-' {
			exponent++
		}
		if end := skipWhile(sql, exponent, isGrouped); end > exponent {
			return end
		}
	}
	return i
}

func scanDollar(sql string, i int) (kind Kind, end int) {
	if end = skipWhile(sql, i+1, isDigit); end > i+1 {
		return Param, end
	}
	end = skipWhile(sql, i+1, func(c byte) bool { return isLetter(c) || isDigit(c) })
	if !strings.HasPrefix(sql[end:], "$") {
		return Punct, i + 1
	}
	tag := sql[i : end+1]
	_, after, _ := strings.Cut(sql[end+1:], tag)
	return String, len(sql) - len(after)
}

// skipQuoted passes the text between the quote at i and its mate.
func skipQuoted(sql string, i int, backslashes bool) int {
	quote := sql[i]
	for i++; i < len(sql); i++ {
		switch {
		case backslashes && sql[i] == '\\', sql[i] == quote && i+1 < len(sql) && sql[i+1] == quote:
			i++
		case sql[i] == quote:
			return i + 1
		}
	}
	return len(sql)
}

// skipString also passes the parts that continue a string on later lines,
// which keep its rules for backslashes.
func skipString(sql string, i int, backslashes bool) int {
	for {
		end := skipQuoted(sql, i, backslashes)
		for i = skipWhile(sql, end, isBlank); strings.HasPrefix(sql[i:], "--"); {
			i = skipWhile(sql, skipLine(sql, i), isBlank)
		}
		if !strings.HasPrefix(sql[i:], "'") || !strings.ContainsAny(sql[end:i], "\n\r") {
			return end
		}
	}
}
