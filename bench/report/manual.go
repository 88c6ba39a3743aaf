package report

import (
	"os"
	"path/filepath"
	"strings"
)

// Publish puts a section's figures in the Markdown pages of a folder, in place of what
// stands between the lines <!-- bench NAME --> and <!-- end -->.
func Publish(dir, name, figures string) error {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		path := filepath.Join(dir, entry.Name())
		if filepath.Ext(path) != ".md" {
			continue
		}
		page, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		begin, end := "<!-- bench "+name+" -->\n", "<!-- end -->\n"
		before, rest, _ := strings.Cut(string(page), begin)
		if _, after, ok := strings.Cut(rest, end); ok {
			if err := os.WriteFile(path, []byte(before+begin+"\n"+strings.TrimSpace(figures)+"\n\n"+end+after), 0o644); err != nil {
				return err
			}
		}
	}
	return nil
}
