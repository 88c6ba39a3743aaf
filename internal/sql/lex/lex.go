package sqlrewrite

import (
	"iter"
	"strings"
	"unicode/utf8"
)

type tokenKind uint8

const (
	wordToken    tokenKind = iota // a keyword or a bare identifier
	quotedToken                   // "identifier"
	escapedToken                  // U&"identifier"
	stringToken
	numberToken
	paramToken
	operatorToken // :: too
	punctToken
)

// A token is a piece of SQL text, as PostgreSQL cuts it with
// standard_conforming_strings on. Only runs of operator characters are cut
// more coarsely.
type token struct {
	kind  tokenKind
	label bool // a word after a dot or AS, where even a reserved one is a name
	start int
	text  string
}

func (t token) end() int { return t.start + len(t.text) }

// is reports whether t is one of the given keywords or marks.
func (t token) is(words ...string) bool {
	for _, w := range words {
		if len(t.text) == len(w) && !t.label && strings.EqualFold(t.text, w) {
			return true
		}
	}
	return false
}

// maxIdentifier is the length to which PostgreSQL cuts a name.
const maxIdentifier = 63

// name returns the identifier that a word or a quoted token stands for.
func (t token) name() string {
	var name string
	if t.kind == quotedToken {
		name = strings.ReplaceAll(strings.TrimSuffix(t.text[1:], `"`), `""`, `"`)
	} else {
		name = strings.Map(func(r rune) rune {
			if 'A' <= r && r <= 'Z' {
				return r + 'a' - 'A'
			}
			return r
		}, t.text)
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

// lex yields the tokens of any text. What is left open runs to the end.
func lex(sql string) iter.Seq[token] {
	return func(yield func(token) bool) {
		var prev token
		for i := skipBlanks(sql, 0); i < len(sql); i = skipBlanks(sql, prev.end()) {
			kind, end := scanToken(sql, i)
			t := token{kind: kind, start: i, text: sql[i:end]}
			// After AS, the words that open a query are keywords.
			t.label = kind == wordToken && (prev.is(".") || prev.is("as") && !t.is("select", "with", "values", "table", "insert", "update", "delete", "merge", "execute"))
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

func scanToken(sql string, i int) (kind tokenKind, end int) {
	rest := sql[i:]
	switch c := rest[0]; {
	case c == '\'':
		return stringToken, skipString(sql, i, false)
	case c == '"':
		return quotedToken, skipQuoted(sql, i, false)
	case c|0x20 == 'e' && strings.HasPrefix(rest[1:], "'"):
		return stringToken, skipString(sql, i+1, true)
	case c|0x20 == 'u' && strings.HasPrefix(rest[1:], `&"`):
		return escapedToken, skipQuoted(sql, i+2, false)
	case isLetter(c):
		return wordToken, skipWhile(sql, i, func(c byte) bool { return isLetter(c) || isDigit(c) || c == '$' })
	case isDigit(c), c == '.' && len(rest) > 1 && isDigit(rest[1]):
		return numberToken, skipNumber(sql, i)
	case c == '$':
		return scanDollar(sql, i)
	case strings.HasPrefix(rest, "::"):
		return operatorToken, i + 2
	case strings.HasPrefix(rest, "/*"):
		return stringToken, len(sql)
	case isOperator(c):
		end = i + 1
		for end < len(sql) && isOperator(sql[end]) && !strings.HasPrefix(sql[end:], "--") && !strings.HasPrefix(sql[end:], "/*") {
			end++
		}
		return operatorToken, end
	}
	return punctToken, i + 1
}

func skipNumber(sql string, i int) int {
	i = skipWhile(sql, i, isDigit)
	if strings.HasPrefix(sql[i:], ".") {
		i = skipWhile(sql, i+1, isDigit)
	}
	if i+1 < len(sql) && sql[i]|0x20 == 'e' {
		exponent := i + 1
		if sql[exponent] == '+' || sql[exponent] == '-' {
			exponent++
		}
		if end := skipWhile(sql, exponent, isDigit); end > exponent {
			return end
		}
	}
	return i
}

func scanDollar(sql string, i int) (kind tokenKind, end int) {
	if end = skipWhile(sql, i+1, isDigit); end > i+1 {
		return paramToken, end
	}
	end = skipWhile(sql, i+1, func(c byte) bool { return isLetter(c) || isDigit(c) })
	if !strings.HasPrefix(sql[end:], "$") {
		return punctToken, i + 1
	}
	tag := sql[i : end+1]
	_, after, _ := strings.Cut(sql[end+1:], tag)
	return stringToken, len(sql) - len(after)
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
