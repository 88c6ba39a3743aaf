package load

import (
	"bytes"
	"compress/gzip"
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

// read returns what a file would load, as "name type, …" and then a line for
// each row with | between its values in COPY's spelling; and the plan's notes.
func read(ctx context.Context, file string, opts Options) (table, notes string, err error) {
	opts.Table = pgx.Identifier{"t"}
	p, err := Prepare(ctx, nil, strings.NewReader(file), opts)
	if err != nil {
		return "", "", err
	}
	defer p.Close()
	var rows strings.Builder
	if err := p.writeCopy(ctx, Checking, &rows); err != nil {
		return "", "", err
	}
	if n := int64(strings.Count(rows.String(), "\n")); n != p.rows {
		panic(fmt.Sprintf("the first pass read %d rows and the second %d", p.rows, n))
	}
	var columns []string
	for _, c := range p.columns {
		columns = append(columns, c.name+" "+c.typ.name)
	}
	table = strings.Join(columns, ", ") + "\n" + strings.ReplaceAll(rows.String(), "\t", "|")
	return strings.TrimSuffix(table, "\n"), strings.Join(p.Notes(), "\n"), nil
}

// A fileCase is a file, and either the table that it gives, as read has it,
// or part of the error that it gives.
type fileCase struct {
	name, file string
	opts       Options
	want       string
	note       string // part of a note that must come with the table
	err        string
}

func run(t *testing.T, cases []fileCase) {
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			got, notes, err := read(t.Context(), c.file, c.opts)
			if c.err != "" {
				wantError(t, err, c.err)
			} else if err != nil || got != c.want || !strings.Contains(notes, c.note) {
				t.Errorf("got error %v, table\n%s\nnotes\n%s\nwant\n%s\n%s", err, got, notes, c.want, c.note)
			}
		})
	}
}

// wantError checks that err has each of the parts of want between "…".
func wantError(t *testing.T, err error, want string) {
	t.Helper()
	for part := range strings.SplitSeq(want, "…") {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Fatalf("got error %v, want %q", err, want)
		}
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func gzipped(t testing.TB, s string) string {
	var b bytes.Buffer
	z := gzip.NewWriter(&b)
	_, err := z.Write([]byte(s))
	must(t, err)
	must(t, z.Close())
	return b.String()
}

func typed(column, as string) Options { return Options{Types: []Setting[string]{{column, as}}} }
