package load

import (
	"archive/zip"
	"bytes"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/xuri/excelize/v2"

	"github.com/pgslrq/pgslrq/internal/load/source"
)

// formatted is a number with a format: a built-in one's number, or a code.
type formatted struct {
	value  float64
	format any
}

// workbook writes rows on its first sheet, after edit has had its turn.
func workbook(t testing.TB, edit func(*excelize.File), rows ...[]any) string {
	f := excelize.NewFile()
	defer f.Close()
	if edit != nil {
		edit(f)
	}
	for i, row := range rows {
		for j, v := range row {
			cell := fmt.Sprintf("%c%d", 'A'+j, i+1)
			if n, ok := v.(formatted); ok {
				var style excelize.Style
				if code, ok := n.format.(string); ok {
					style.CustomNumFmt = &code
				} else {
					style.NumFmt = n.format.(int)
				}
				id, err := f.NewStyle(&style)
				must(t, err)
				must(t, f.SetCellStyle("Sheet1", cell, cell, id))
				v = n.value
			}
			if v != nil {
				must(t, f.SetCellValue("Sheet1", cell, v))
			}
		}
	}
	b, err := f.WriteToBuffer()
	must(t, err)
	return b.String()
}

func TestWorkbooks(t *testing.T) {
	day := func(m time.Month, d int) time.Time { return time.Date(2026, m, d, 0, 0, 0, 0, time.UTC) }
	clean := [][]any{
		{nil, "Sales report"}, {},
		{nil, "Zip Code", "Name", "Day", "Amount", "Units"},
		{nil, formatted{501, "00000"}, "José ", formatted{46037, 14}, "1,234,567.50", formatted{1200, `#,##0 "days"`}},
		{},
		{nil, 10001, "None", formatted{46056, "d mmm yyyy"}, formatted{-2500.25, 1}, "#N/A"},
		{nil, "02134", nil, "25/12/2026", "0.10", 7},
	}
	small := [][]any{{"a", "b"}, {1, 2}}
	sheet := func(name string, rows ...[]any) func(*excelize.File) {
		return func(f *excelize.File) {
			_, err := f.NewSheet(name)
			must(t, err)
			for i, row := range rows {
				must(t, f.SetSheetRow(name, fmt.Sprint("A", i+1), &row))
			}
		}
	}
	two := workbook(t, sheet("More", []any{"c"}, []any{3}, []any{4}), small...)
	yes := true
	run(t, []fileCase{
		{name: "as saved", file: workbook(t, nil, clean...), want: cleanTable},
		{name: "gzip", file: gzipped(t, workbook(t, nil, clean...)), want: cleanTable},
		{name: "kinds of cell", file: workbook(t, nil,
			[]any{"a", "b", "c", "d", "e", "f", "g"},
			[]any{true, day(3, 4).Add(8 * time.Hour), formatted{0.75, "h:mm AM/PM"}, formatted{1.5, 46}, formatted{0.125, 10}, formatted{12345678, "000-00-0000"}, 1.234}),
			want: "a boolean, b timestamp, c time, d interval, e numeric, f text, g numeric\ntrue|2026-03-04 08:00:00|18:00:00|36:00:00|0.125|012-34-5678|1.234"},
		{name: "numbers beside decimal commas", file: workbook(t, nil, []any{"a"}, []any{1.234}, []any{"2,5"}), want: "a numeric\n1.234\n2.5"},
		{name: "1904", file: workbook(t, func(f *excelize.File) {
			must(t, f.SetWorkbookProps(&excelize.WorkbookPropsOptions{Date1904: &yes}))
		}, []any{"a"}, []any{formatted{44623, 14}}), want: "a date\n2026-03-04"},
		{name: "a date that is none", file: workbook(t, nil, []any{"a", "b"}, []any{1, formatted{-3, 14}}), err: "line 2, column 2…formatted as a date"},
		{name: "a late column", file: workbook(t, nil, []any{"a", "b"}, []any{1, 2}, []any{3, 4, nil, "x"}), want: "a integer, b integer, column_4 text\n1|2|\\N\n3|4|x"},
		{name: "a sheet of notes", file: workbook(t, sheet("Notes", []any{"Read me"}), small...), want: "a integer, b integer\n1|2", note: "--sheet"},
		{name: "two tables", file: two, err: `"Sheet1", "More"…--sheet`},
		{name: "two tables, settled", file: two, opts: from(source.Options{Sheet: "more"}), want: "c integer\n3\n4"},
		{name: "no such sheet", file: two, opts: from(source.Options{Sheet: "x"}), err: `no sheet "x"`},
		{name: "merged cells", file: workbook(t, func(f *excelize.File) { must(t, f.MergeCell("Sheet1", "A2", "A3")) },
			[]any{"a", "b"}, []any{"x", 1}, []any{nil, 2}), want: "a text, b integer\nx|1\n\\N|2", note: "A2:A3"},
		{name: "a formula never worked out", file: workbook(t, func(f *excelize.File) { must(t, f.SetCellFormula("Sheet1", "B3", "B2*2")) }, small...),
			err: "line 3, column 2…no saved result"},
		{name: "cut short", file: two[:len(two)/2], err: "xlsx"},
	})
}

// rawWorkbook wraps a sheet's rows, a table of strings and a number format,
// which is the second style's. The third marks text.
func rawWorkbook(t testing.TB, rows, sharedStrings, format string) string {
	var b bytes.Buffer
	z := zip.NewWriter(&b)
	for name, content := range map[string]string{
		"_rels/.rels": `<R><Relationship Type="x/officeDocument" Target="/xl/book.xml"/></R>`,
		"xl/book.xml": `<w><sheets><sheet name="S" id="1"/></sheets></w>`,
		"xl/_rels/book.xml.rels": `<R><Relationship Id="1" Type="x/worksheet" Target="s.xml"/>
			<Relationship Type="x/sharedStrings" Target="t.xml"/><Relationship Type="x/styles" Target="f.xml"/></R>`,
		"xl/s.xml": "<worksheet><sheetData>" + rows + "</sheetData></worksheet>",
		"xl/t.xml": "<sst>" + sharedStrings + "</sst>",
		"xl/f.xml": `<s><numFmts><numFmt numFmtId="164" formatCode='` + format + `'/></numFmts><cellXfs><xf/><xf numFmtId="164"/><xf quotePrefix="1"/></cellXfs></s>`,
	} {
		w, err := z.CreateHeader(&zip.FileHeader{Name: name})
		must(t, err)
		_, err = w.Write([]byte(content))
		must(t, err)
	}
	must(t, z.Close())
	return b.String()
}

const (
	rawHeader = `<row><c t="inlineStr"><is><t>a</t></is></c><c t="str"><f>"b"</f><v>b</v></c></row>`
	rawRow    = `<row r="3"><c r="A3" t="s"><v>0</v></c><c s="1"><v>23.819999999999997</v></c></row>`
	rawString = `<si><r><rPr><b/></rPr><t>x_x000D_</t></r><r><t>_x005F_x0041_</t></r><rPh><t>guide</t></rPh></si>`
)

func TestSheetXML(t *testing.T) {
	raw := func(rows string) string { return rawWorkbook(t, rawHeader+rows, rawString, "0.00") }
	run(t, []fileCase{
		{name: "rich text", file: raw(rawRow), want: "a text, b numeric\nx\\r_x0041_|23.819999999999997"},
		{name: "seventeen digits", file: raw(`<row><c><v>0.10000000000000001</v></c><c><v>1E-3</v></c></row>`), want: "a numeric, b numeric\n0.1|0.001"},
		{name: "broken XML", file: raw(rawRow + "<row><c></row>"), err: "line 4…damaged"},
		{name: "a flipped bit", file: strings.Replace(raw(rawRow), "23.8", "33.8", 1), err: "checksum"},
		{name: "rows out of order", file: raw(rawRow + rawRow), err: "damaged"},
		{name: "a missing string", file: raw(`<row><c t="s"><v>1</v></c></row>`), err: "line 2, column 1…missing"},
	})
}

func FuzzWorkbook(f *testing.F) {
	f.Add(rawHeader+rawRow, rawString, `[$-409]d\-mmm\-yy;@`)
	f.Add(rawHeader+rawRow+`<mergeCell ref="A1:A2"/>`, rawString, `[Red]00-00;"x"#,##0.0E+0`)
	f.Fuzz(func(t *testing.T, rows, sharedStrings, format string) {
		table, _, err := read(t.Context(), rawWorkbook(t, rows, sharedStrings, format), Options{})
		if err == nil && table == "" {
			t.Fatal("a table with no columns")
		}
	})
}
