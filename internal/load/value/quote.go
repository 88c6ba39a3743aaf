package value

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

var shellWord = regexp.MustCompile(`^[\pL\d_.,:/=+-]+$`)

// Argument returns text as it is typed after a flag, in a POSIX shell.
func Argument(s string) string {
	switch {
	case shellWord.MatchString(s):
		return s
	case strings.ContainsFunc(s, func(r rune) bool { return !strconv.IsGraphic(r) }):
		quoted := strconv.Quote(s)
		return "$'" + strings.ReplaceAll(quoted[1:len(quoted)-1], "'", `\'`) + "'"
	}
	return "'" + strings.ReplaceAll(s, "'", `'\''`) + "'"
}

// Quote returns a cell's text for a message: short, and safe on a terminal.
func Quote(s string) string {
	const limit = 40
	quoted := fmt.Sprintf("%.*q", limit, s)
	if len([]rune(s)) > limit {
		quoted += "…"
	}
	return quoted
}
