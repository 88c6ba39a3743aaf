// Package bug describes a recovered panic for a log.
package bug

import (
	"fmt"
	"log/slog"
	"runtime/debug"
	"strings"
)

// Attr gives a panic's type and its places in the source. Its value and the
// calls' arguments are left out: they might be a row, a bound or a share. Call it
// from the function that recovered.
func Attr(recovered any) slog.Attr {
	var places []string
	for line := range strings.Lines(string(debug.Stack())) {
		if strings.HasPrefix(line, "\t") {
			places = append(places, strings.Fields(line)[0])
		}
	}
	return slog.Group("panic", "type", fmt.Sprintf("%T", recovered), "stack", places)
}
