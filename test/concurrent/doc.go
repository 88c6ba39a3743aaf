// Package concurrent runs interleaved sessions on plain PostgreSQL and through the proxy,
// and compares what each step returns and which steps wait.
//
// The cases are in testdata. A line "== name" begins a case, and a line "A: SQL" is a
// step of session A. A line that begins with "#" is a comment. A step that waits for a
// lock stays pending, and its result is recorded after the step that lets it go on.
package concurrent
