// Package charset tells the encoding of a text file.
package charset

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/ianaindex"
	utf "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/pgslrq/pgslrq/internal/load/value"
)

// UTF8Mark is the byte-order mark.
const UTF8Mark = "\ufeff"

// A Charset is a text encoding. UTF-8 has a nil Encoding: it is checked, never
// converted, since a decoder would replace bad bytes without a word.
type Charset struct {
	Name   string
	Marked bool   // a byte-order mark declares it
	Note   string // what was assumed, if it is a guess
	encoding.Encoding
}

// Decode returns r's text as UTF-8.
func (c Charset) Decode(r io.Reader) io.Reader {
	if c.Encoding == nil {
		return r
	}
	return c.NewDecoder().Reader(r)
}

var (
	utf8Charset = Charset{Name: "UTF-8"}
	utf16LE     = Charset{Name: "UTF-16", Encoding: utf.UTF16(utf.LittleEndian, utf.IgnoreBOM)}
	utf16BE     = Charset{Name: "UTF-16", Encoding: utf.UTF16(utf.BigEndian, utf.IgnoreBOM)}
	windows1252 = Charset{Name: "Windows-1252", Encoding: charmap.Windows1252}
)

// markedCharset returns the encoding that a byte-order mark declares.
func markedCharset(head string) (Charset, bool) {
	switch {
	case strings.HasPrefix(head, UTF8Mark):
		return utf8Charset, true
	case strings.HasPrefix(head, "\xff\xfe\x00\x00"):
		return Charset{Name: "UTF-32", Encoding: utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)}, true
	case strings.HasPrefix(head, "\x00\x00\xfe\xff"):
		return Charset{Name: "UTF-32", Encoding: utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)}, true
	case strings.HasPrefix(head, "\xff\xfe"):
		return utf16LE, true
	case strings.HasPrefix(head, "\xfe\xff"):
		return utf16BE, true
	}
	return Charset{}, false
}

// namedCharset returns the encoding that the user named.
func namedCharset(label string) (Charset, error) {
	name := strings.ToLower(label)
	if web, ok := map[string]string{"cp932": "shift_jis", "cp936": "gbk", "cp949": "euc-kr", "cp950": "big5"}[name]; ok {
		name = web
	}
	e, err := htmlindex.Get(name)
	if err != nil {
		e, err = ianaindex.IANA.Encoding(name)
	}
	switch {
	case err != nil || e == nil:
		return Charset{}, fmt.Errorf("--encoding %q is not known; try utf-8, utf-16le, windows-1250, shift_jis, gbk or macintosh", label)
	case e == utf.UTF8:
		return utf8Charset, nil
	}
	return Charset{Name: label, Encoding: e}, nil
}

// Find settles the encoding of content, which starts with head, by its mark,
// the user's label, or else all of its words.
func Find(content io.Reader, head, label string) (Charset, error) {
	if c, ok := markedCharset(head); ok {
		c.Marked = true
		return c, nil
	}
	if label != "" {
		return namedCharset(label)
	}
	var zeros [2]int // at even and at odd offsets
	for i := range len(head) {
		if head[i] == 0 {
			zeros[i%2]++
		}
	}
	switch {
	case zeros[1] > len(head)/8 && zeros[1] > 8*zeros[0]:
		return utf16LE, nil
	case zeros[0] > len(head)/8 && zeros[0] > 8*zeros[1]:
		return utf16BE, nil
	}
	var e evidence
	if err := e.gather(content); err != nil {
		return Charset{}, err
	}
	switch {
	case e.legacy.line == 0:
		return utf8Charset, nil
	case e.foreign.line == 0 && e.utf8Line == 0:
		c := windows1252
		c.Note = fmt.Sprintf("the file is not UTF-8, and was read as Windows-1252: line %d has %s; if that looks wrong, give --encoding",
			e.legacy.line, value.Quote(e.legacy.text))
		return c, nil
	case e.foreign.line == 0:
		return Charset{}, fmt.Errorf("the file mixes encodings: it has UTF-8 on line %d, and a byte that is not on line %d, in %s; mend the file, or name its --encoding if it has but one",
			e.utf8Line, e.legacy.line, value.Quote(e.legacy.text))
	}
	return Charset{}, fmt.Errorf("line %d is not UTF-8, and as Windows-1252 would read %s: name the encoding with --encoding, such as windows-1251, gbk or shift_jis",
		e.foreign.line, value.Quote(e.foreign.text))
}

// evidence holds the first word of each kind that bears on the encoding.
type evidence struct {
	utf8Line int      // UTF-8 beyond ASCII
	legacy   sighting // not UTF-8
	foreign  sighting // nor likely to be Windows-1252
}

// A sighting is a word, read as Windows-1252, and its line.
type sighting struct {
	line int
	text string
}

func (e *evidence) gather(r io.Reader) error {
	const longWord = 4096
	br := bufio.NewReaderSize(r, 64<<10)
	var word []byte
	line, high, previous := 1, false, byte(0)
	for e.foreign.line == 0 {
		c, err := br.ReadByte()
		if err != nil && !errors.Is(err, io.EOF) {
			return err
		}
		if err != nil || c < 'A' || len(word) > longWord && utf8.RuneStart(c) || len(word) > 2*longWord {
			if high {
				e.weigh(word, line)
			}
			word, high = word[:0], false
		}
		switch {
		case err != nil:
			return nil
		case c >= 'A':
			word, high = append(word, c), high || c >= utf8.RuneSelf
		case c == '\r' || c == '\n' && previous != '\r':
			line++
		}
		previous = c
	}
	return nil
}

func (e *evidence) weigh(word []byte, line int) {
	if utf8.Valid(word) {
		if e.utf8Line == 0 {
			e.utf8Line = line
		}
		return
	}
	runes := make([]rune, len(word))
	for i, c := range word {
		runes[i] = charmap.Windows1252.DecodeByte(c)
	}
	if e.legacy.line == 0 {
		e.legacy = sighting{line, string(runes)}
	}
	if hasUTF8 := bytes.ContainsFunc(word, func(r rune) bool { return r >= 0xe0 && r <= 0xff }); hasUTF8 && e.utf8Line == 0 {
		e.utf8Line = line
	}
	if !western(runes) {
		e.foreign = sighting{line, string(runes)}
	}
}

// western reports whether a word could be of a language that Windows-1252
// serves. Other code pages, read as that one, give runs of accented letters,
// and symbols or capitals inside words.
func western(word []rune) bool {
	run, plain, accented := 0, 0, 0
	for i, r := range word {
		if r < utf8.RuneSelf {
			if run = 0; unicode.IsLetter(r) {
				plain++
			}
			continue
		}
		if strings.ContainsRune("\u00a0\u00ad‘’“”«»–—…·´°ºª®™©×€µ", r) {
			run = 0
			continue
		}
		letter := unicode.IsLetter(r)
		afterLetter := i > 0 && unicode.IsLetter(word[i-1])
		beforeLetter := i+1 < len(word) && unicode.IsLetter(word[i+1])
		run++
		accented++
		if run > 3 || r == utf8.RuneError || unicode.IsControl(r) || r == 'ƒ' ||
			!letter && afterLetter && beforeLetter ||
			unicode.IsUpper(r) && afterLetter && unicode.IsLower(word[i-1]) {
			return false
		}
	}
	return plain > 0 || accented < 2
}
