package bug

import (
	"strings"
	"testing"
)

//go:noinline
func fail(bound int) { panic(bound) }

func TestAttrQuotesNoValue(t *testing.T) {
	defer func() {
		logged := Attr(recover()).String()
		if !strings.Contains(logged, "bug_test.go:9") || strings.Contains(logged, "5ec2e7") || strings.Contains(logged, "6210279") {
			t.Error(logged)
		}
	}()
	fail(0x5ec2e7)
}
