package source

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/xuri/nfp"

	"github.com/pgslrq/pgslrq/internal/load/value"
)

// A numberFormat is what a cell's format says that its number means. Formats
// that only round or decorate are ignored: the stored value is loaded.
type numberFormat struct {
	date, clock, elapsed, text bool
	// mask is a code's pattern of digits, such as 00000 or 000-00-0000.
	mask string
}

func (w *workbook) readFormats(part string) error {
	type format struct {
		ID   int    `xml:"numFmtId,attr"`
		Code string `xml:"formatCode,attr"`
		// Prefix says that the text was typed after an apostrophe.
		Prefix string `xml:"quotePrefix,attr"`
	}
	var styles struct {
		Custom []format `xml:"numFmts>numFmt"`
		Cells  []format `xml:"cellXfs>xf"`
	}
	if err := w.decode(part, &styles); err != nil {
		return err
	}
	custom := map[int]numberFormat{}
	for _, f := range styles.Custom {
		custom[f.ID] = parseFormat(f.Code)
	}
	for _, style := range styles.Cells {
		f, ok := custom[style.ID]
		if !ok {
			f = builtInFormat(style.ID)
		}
		f.text = f.text || style.Prefix == "1" || style.Prefix == "true"
		w.formats = append(w.formats, f)
	}
	return nil
}

// builtInFormat follows ECMA-376 part 1, 18.8.30, with its East Asian and Thai formats.
func builtInFormat(id int) numberFormat {
	in := func(low, high int) bool { return low <= id && id <= high }
	return numberFormat{
		date:    in(14, 17) || id == 22 || in(27, 31) || in(34, 36) || in(50, 58) || in(71, 74) || id == 77 || id == 81,
		clock:   in(18, 22) || in(32, 33) || id == 45 || id == 47 || in(75, 78) || id == 80,
		elapsed: id == 46 || id == 79,
		text:    id == 49,
	}
}

func parseFormat(code string) (f numberFormat) {
	const longestFormat = 1024 // Excel allows 255 characters
	if len(code) > longestFormat {
		return f
	}
	if code == "@" {
		return numberFormat{text: true}
	}
	parser := nfp.NumberFormatParser()
	sections := parser.Parse(code)
	if len(sections) == 0 {
		return f
	}
	month, isMask := false, true
	for _, token := range sections[0].Items {
		text := strings.ToLower(token.TValue)
		switch token.TType {
		case nfp.TokenTypeElapsedDateTimes:
			f.elapsed = true
		case nfp.TokenTypeDateTimes:
			f.date = f.date || strings.ContainsAny(text, "yd")
			f.clock = f.clock || strings.ContainsAny(text, "hs")
			month = month || strings.HasPrefix(text, "m")
		case nfp.TokenTypeZeroPlaceHolder:
			f.mask += text
		case nfp.TokenTypeLiteral:
			isMask = isMask && text == "-" && f.mask != ""
			f.mask += text
		case nfp.TokenTypeColor, nfp.TokenTypeAlignment:
		default:
			isMask = false
		}
	}
	f.date = f.date || month && !f.clock && !f.elapsed
	if !isMask || len(f.mask) < 2 {
		f.mask = ""
	}
	return f
}

func (f numberFormat) textCell(text string) Cell {
	if f.text {
		return Cell{text, Marked}
	}
	return Cell{text, String}
}

// cell reads a stored number.
func (f numberFormat) cell(stored string, from1904 bool) (Cell, error) {
	number, err := strconv.ParseFloat(stored, 64)
	switch {
	case err != nil:
		return Cell{}, fmt.Errorf("the sheet is damaged: %s is stored as a number", value.Quote(stored))
	case math.IsNaN(number) || math.IsInf(number, 0):
		return Cell{Text: stored}, nil
	case f.date || f.clock || f.elapsed:
		return f.moment(stored, from1904), nil
	}
	// The shortest decimal that gives the same double is the one that was typed.
	if !isDigits(strings.TrimPrefix(stored, "-")) {
		stored = strconv.FormatFloat(number, 'f', -1, 64)
	}
	if f.mask != "" && isDigits(stored) {
		return Cell{Text: applyMask(f.mask, stored)}, nil
	}
	return Cell{stored, Native}, nil
}

func isDigits(s string) bool { return strings.Trim(s, "0123456789") == "" }

// applyMask fills a mask's zeros with digits, from the right.
func applyMask(mask, digits string) string {
	filled := []byte(mask)
	for i := len(filled) - 1; i >= 0 && digits != ""; i-- {
		if last := len(digits) - 1; filled[i] == '0' {
			filled[i], digits = digits[last], digits[:last]
		}
	}
	return digits + string(filled)
}

func (f numberFormat) moment(stored string, from1904 bool) Cell {
	length, negative := strings.CutPrefix(stored, "-")
	days, clock, ok := value.ParseSerial(length)
	// A time of day that has run past midnight is a duration, not a day in 1900.
	if ok && (f.elapsed && days < 100000 || !f.date && days < 366) {
		return Cell{stored[:len(stored)-len(length)] + value.SpellClock(time.Duration(days)*24*time.Hour+clock), Native}
	}
	day, exists := value.SerialDay(days, from1904)
	switch {
	case !ok || !exists || negative || f.elapsed:
		return Cell{stored, misdated}
	case clock == 0 && !f.clock:
		return Cell{day.Format(time.DateOnly), Native}
	}
	return Cell{day.Add(clock).Format(value.TimestampLayout), Native}
}
