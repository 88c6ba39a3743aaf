package source

import (
	"encoding/xml"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"unicode/utf16"

	"github.com/pgslrq/pgslrq/internal/load/value"
)

var errLongRow = fmt.Errorf("a row may hold %d MB at most", maxRowBytes>>20)

// An xmlStream reads a part of a workbook that may be too large to hold.
type xmlStream struct {
	*xml.Decoder
	part  *meter
	limit int64 // how far the decoder may read
	depth int   // of the elements that nextElement has entered
}

func newXMLStream(part *meter) *xmlStream {
	x := &xmlStream{part: part}
	x.Decoder = xml.NewDecoder(x)
	return x
}

// allow lets the decoder read as much as one row may hold.
func (x *xmlStream) allow() { x.limit = x.part.read + maxRowBytes }

func (x *xmlStream) Read(p []byte) (int, error) {
	if x.part.read > x.limit {
		return 0, errLongRow
	}
	return x.part.Read(p)
}

// nextElement returns the next start tag at any depth, or io.EOF at the end of
// a whole document. The caller reads a row or a string to its end, and leaves
// other elements open.
func (x *xmlStream) nextElement() (xml.StartElement, error) {
	const maxDepth = 100
	for x.depth < maxDepth {
		token, err := x.Token()
		if err != nil {
			return xml.StartElement{}, err
		}
		switch token := token.(type) {
		case xml.StartElement:
			if name := token.Name.Local; name != "row" && name != "si" {
				x.depth++
			}
			return token, nil
		case xml.EndElement:
			x.depth--
		}
	}
	return xml.StartElement{}, fmt.Errorf("its XML is nested over %d deep", maxDepth)
}

// children calls read for each child of the current element, which read must
// consume to its end.
func (x *xmlStream) children(read func(xml.StartElement) error) error {
	for {
		token, err := x.Token()
		if err != nil {
			return err
		}
		switch token := token.(type) {
		case xml.StartElement:
			if err := read(token); err != nil {
				return err
			}
		case xml.EndElement:
			return nil
		}
	}
}

// text returns the content of the current element, which has no children.
func (x *xmlStream) text() (string, error) {
	var text strings.Builder
	for {
		token, err := x.Token()
		if err != nil {
			return "", err
		}
		switch token := token.(type) {
		case xml.CharData:
			text.Write(token)
		case xml.StartElement:
			return "", fmt.Errorf("an element %s stands inside a value", value.Quote(token.Name.Local))
		case xml.EndElement:
			return text.String(), nil
		}
	}
}

// richText joins a string's runs, without their pronunciation guides.
func (x *xmlStream) richText() (string, error) {
	var all strings.Builder
	plain := func(element xml.StartElement) error {
		if element.Name.Local != "t" {
			return x.Skip()
		}
		text, err := x.text()
		all.WriteString(text)
		return err
	}
	err := x.children(func(element xml.StartElement) error {
		if element.Name.Local == "r" {
			return x.children(plain)
		}
		return plain(element)
	})
	return unescape(all.String()), err
}

var escapes = regexp.MustCompile(`(_x[0-9A-Fa-f]{4}_)+`)

// unescape reads the _x000D_ form, in which xlsx writes what XML cannot hold.
func unescape(s string) string {
	if !strings.Contains(s, "_x") {
		return s
	}
	return escapes.ReplaceAllStringFunc(s, func(run string) string {
		var units []uint16
		for ; run != ""; run = run[len("_x000D_"):] {
			unit, _ := strconv.ParseUint(run[2:6], 16, 16)
			units = append(units, uint16(unit))
		}
		return string(utf16.Decode(units))
	})
}

func attribute(element xml.StartElement, name string) string {
	for _, a := range element.Attr {
		if a.Name.Local == name {
			return a.Value
		}
	}
	return ""
}
