package source

import (
	"archive/zip"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"path"
	"slices"
	"strings"

	"github.com/pgslrq/pgslrq/internal/load/value"
)

// maxPartBytes bounds the parts of a workbook that are held in memory whole:
// its list of sheets and its styles.
const maxPartBytes = 64 << 20

// A workbook is an open xlsx file.
//
// It is read with archive/zip and encoding/xml. The row iterator of excelize,
// which writes the tests' workbooks, ends quietly at damaged XML, does not tell
// a date from a number, and unpacks large sheets to disk in the clear.
type workbook struct {
	parts    map[string]*zip.File // by lower-case path
	sheets   []sheet
	from1904 bool
	formats  []numberFormat // by cell style
	strings  sharedStrings
}

type sheet struct {
	name, part string
	hidden     bool
}

// openWorkbook prepares to read the sheet that holds the table.
func (t *Table) openWorkbook(in input) error {
	w := &workbook{strings: sharedStrings{t.newSpool(), t.newSpool()}}
	if err := w.open(in); err != nil {
		return fmt.Errorf("cannot read the file as an xlsx workbook: %w", err)
	}
	s, err := t.findSheet(w)
	if err != nil {
		return err
	}
	t.Format = fmt.Sprintf("xlsx, sheet %q", s.name)
	t.scan = w.scanSheet(s, func(cells string) {
		t.note("cells %s are merged, and perhaps others: only the first of them has the value", cells)
	})
	return t.findHeader()
}

// findSheet returns the sheet that the user named, or the only one with a table.
func (t *Table) findSheet(w *workbook) (sheet, error) {
	var filled, tables []sheet
	for _, s := range w.sheets {
		if strings.EqualFold(s.name, t.opts.Sheet) {
			return s, nil
		}
		if t.opts.Sheet != "" || s.hidden {
			continue
		}
		rows, err := t.sample(w.scanSheet(s, func(string) {}))
		if len(rows) > 0 || err != nil {
			filled = append(filled, s)
		}
		if rows = slices.DeleteFunc(rows, func(r Row) bool { return r.filled() < 2 && !hasData(r) }); len(rows) > 1 || err != nil {
			tables = append(tables, s)
		}
	}
	switch {
	case t.opts.Sheet != "":
		return sheet{}, fmt.Errorf("there is no sheet %q; the workbook has %s", t.opts.Sheet, sheetNames(w.sheets))
	case len(filled) == 0:
		return sheet{}, errors.New("the workbook's visible sheets are empty")
	case len(filled) == 1:
		return filled[0], nil
	case len(tables) == 1:
		t.note("of the sheets %s, only %q holds a table; --sheet picks another", sheetNames(filled), tables[0].name)
		return tables[0], nil
	}
	return sheet{}, fmt.Errorf("the workbook has the sheets %s: say which to load, as in --sheet %s", sheetNames(filled), value.Argument(filled[0].name))
}

func sheetNames(sheets []sheet) string {
	names := make([]string, len(sheets))
	for i, s := range sheets {
		names[i] = value.Quote(s.name)
	}
	return strings.Join(names, ", ")
}

func (w *workbook) open(in input) error {
	archive, err := zip.NewReader(in, in.Size())
	if err != nil {
		return err
	}
	w.parts = map[string]*zip.File{}
	for _, f := range archive.File {
		w.parts[strings.ToLower(strings.ReplaceAll(f.Name, `\`, "/"))] = f
	}
	root, err := w.links("")
	main := slices.IndexFunc(root, func(l link) bool { return l.Type == "officeDocument" })
	if err != nil || main < 0 || !strings.HasSuffix(root[main].Target, ".xml") {
		return errors.New("it is another kind of zip archive; unpack it, or save it as .xlsx")
	}
	var book struct {
		Properties struct {
			From1904 bool `xml:"date1904,attr"`
		} `xml:"workbookPr"`
		Sheets []struct {
			Name  string `xml:"name,attr"`
			State string `xml:"state,attr"`
			Link  string `xml:"id,attr"`
		} `xml:"sheets>sheet"`
	}
	if err := w.decode(root[main].Target, &book); err != nil {
		return err
	}
	w.from1904 = book.Properties.From1904
	links, err := w.links(root[main].Target)
	if err != nil {
		return err
	}
	for _, s := range book.Sheets {
		i := slices.IndexFunc(links, func(l link) bool { return l.ID == s.Link })
		if i < 0 {
			return fmt.Errorf("sheet %q is missing", s.Name)
		}
		if links[i].Type == "worksheet" {
			w.sheets = append(w.sheets, sheet{s.Name, links[i].Target, s.State != "" && s.State != "visible"})
		}
	}
	for _, l := range links {
		switch l.Type {
		case "styles":
			err = w.readFormats(l.Target)
		case "sharedStrings":
			err = w.readStrings(l.Target)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// A link leads from one part of the archive to another.
type link struct {
	ID     string `xml:"Id,attr"`
	Type   string `xml:"Type,attr"`
	Target string `xml:"Target,attr"`
}

// links returns a part's links, with short types and whole paths.
func (w *workbook) links(part string) ([]link, error) {
	dir, name := path.Split(part)
	var list struct {
		Links []link `xml:"Relationship"`
	}
	err := w.decode(dir+"_rels/"+name+".rels", &list)
	for i, l := range list.Links {
		target, absolute := strings.CutPrefix(l.Target, "/")
		if !absolute {
			target = path.Join(dir, target)
		}
		list.Links[i] = link{l.ID, path.Base(l.Type), target}
	}
	return list.Links, err
}

// openPart reads a part. Its checksum is checked when its end is reached.
func (w *workbook) openPart(name string) (*meter, error) {
	f, ok := w.parts[strings.ToLower(name)]
	if !ok {
		return nil, fmt.Errorf("its part %q is missing", name)
	}
	r, err := f.Open() // holds no resource but memory
	return &meter{Reader: r, size: int64(f.UncompressedSize64)}, err
}

// decode reads a small part whole.
func (w *workbook) decode(name string, into any) error {
	part, err := w.openPart(name)
	if err != nil {
		return err
	}
	if part.size < 0 || part.size > maxPartBytes {
		return fmt.Errorf("its part %q is over %d MB", name, maxPartBytes>>20)
	}
	content, err := io.ReadAll(part)
	if err != nil {
		return err
	}
	return xml.Unmarshal(content, into)
}
