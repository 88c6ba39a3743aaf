package report

import (
	"os"
	"path/filepath"
	"testing"
)

func TestPublishReplacesOnlyItsSection(t *testing.T) {
	const other = "<!-- bench b -->\nkept\n<!-- end -->\n"
	dir := t.TempDir()
	path := filepath.Join(dir, "page.md")
	if err := os.WriteFile(path, []byte("text\n<!-- bench a -->\nold\n<!-- end -->\n"+other), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, name := range []string{"a", "absent"} {
		if err := Publish(dir, name, "\nnew\n"); err != nil {
			t.Fatal(err)
		}
	}
	if got, _ := os.ReadFile(path); string(got) != "text\n<!-- bench a -->\n\nnew\n\n<!-- end -->\n"+other {
		t.Errorf("got %q", got)
	}
}
