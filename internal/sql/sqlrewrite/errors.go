package sqlrewrite

import "fmt"

// An Error is a refusal to show the client. Every error of this package is
// one, apart from those that an [Evaluator] returns.
type Error struct {
	Code     string // SQLSTATE
	Message  string
	Hint     string
	Position int // in characters from 1, within the text given to Parse; 0 if there is none
}

func (e *Error) Error() string { return e.Message }

// The SQLSTATEs of this package's errors.
const (
	CodeSyntax      = "42601"
	CodeUnsupported = "0A000"
	codeParameter   = "22023"
	codeEncoding    = "22021"
	codeNoColumn    = "42703"
	codeRecursion   = "42P17"
	codeTooLarge    = "54000"
	codeTooComplex  = "54001"
	codeInternal    = "XX000"
)

func errorf(code, format string, args ...any) *Error {
	return &Error{Code: code, Message: fmt.Sprintf(format, args...)}
}

// Unsupported refuses a feature by name. The hint may be empty.
func Unsupported(feature, hint string) *Error {
	return &Error{Code: CodeUnsupported, Message: feature + " is not supported on encrypted tables", Hint: hint}
}
