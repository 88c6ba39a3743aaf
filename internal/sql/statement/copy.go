package statement

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"slices"
	"strings"

	pg "github.com/pganalyze/pg_query_go/v5"
)

// A Copy holds the details of COPY.
type Copy struct {
	Columns  []string // nil for all
	Stdio    bool     // STDIN or STDOUT, not a file or a program
	Options  string   // the text after that
	HasWhere bool
	Binary   bool
	Encoding string // as written; empty if not given
	// Plain has the options if they only describe the data's format, and is otherwise nil.
	Plain map[string]string

	csv, quoteAll, header    bool
	delimiter, quote, escape byte
	null                     string
	quoted                   []string // FORCE_QUOTE
}

func (s *Statement) classifyCopy(stmt *pg.CopyStmt) error {
	direction := s.Tokens.Find("from", "to")
	c := &Copy{
		Columns: Strings(stmt.Attlist), Stdio: stmt.Filename == "" && !stmt.IsProgram,
		Options: s.Tokens.From(direction + 2).In(s.SQL), HasWhere: stmt.WhereClause != nil,
	}
	if s.Tokens.At(1).Is("binary") { // the oldest syntax has this option before the table
		if list, _ := s.Tokens.From(direction).Group(); len(list) > 0 {
			c.Options = "(FORMAT binary, " + list.In(s.SQL) + ")"
		} else {
			c.Options += " BINARY"
		}
	}
	if list, _ := s.Tokens.From(direction).Group(); len(list) > 0 && stmt.IsFrom && options(stmt.Options)["freeze"] != "" {
		// FREEZE is about a heap, which an encrypted table does not use.
		kept := []string{"HEADER false"}
		if options(stmt.Options)["header"] != "" {
			kept = nil
		}
		for _, option := range list.Split(",") {
			if !option.At(0).Is("freeze") {
				kept = append(kept, option.In(s.SQL))
			}
		}
		c.Options = "(" + strings.Join(kept, ", ") + ")"
	}
	c.readOptions(stmt.Options)
	s.Kind, s.Target, s.Copy = CopyTo, nameOf(stmt.Relation), c
	inside, _ := s.Tokens[:direction].Group()
	switch {
	case stmt.IsFrom:
		s.Kind = CopyFrom
		return nil
	case stmt.Query != nil:
		return s.wrap(inside)
	}
	var err error
	s.Inner, err = Parse("SELECT " + cmp.Or(inside.In(s.SQL), "*") + " FROM ONLY " + s.Target.String())
	return err
}

// readOptions leaves it to the engine to refuse bad ones.
func (c *Copy) readOptions(list []*pg.Node) {
	values := options(list)
	c.Binary, c.csv, c.Encoding = values["format"] == "binary", values["format"] == "csv", values["encoding"]
	delimiter, null := "\t", `\N`
	if c.csv {
		delimiter, null = ",", ""
	}
	if given, ok := values["null"]; ok {
		null = given
	}
	c.null, c.delimiter = null, cmp.Or(values["delimiter"], delimiter)[0]
	c.quote, c.escape = cmp.Or(values["quote"], `"`)[0], cmp.Or(values["escape"], values["quote"], `"`)[0]
	c.header = slices.Contains([]string{"true", "on", "match"}, values["header"])
	plain := len(values) == len(list) && (c.header || slices.Contains([]string{"", "false", "off"}, values["header"]))
	delete(values, "freeze")
	for name := range values {
		plain = plain && slices.Contains([]string{"format", "delimiter", "null", "header", "quote", "escape", "encoding"}, name)
	}
	if plain {
		c.Plain = values
	}
	for _, n := range list {
		if option := n.GetDefElem(); option.Defname == "force_quote" {
			c.quoteAll, c.quoted = option.Arg.GetAStar() != nil, Strings(option.Arg.GetList().GetItems())
		}
	}
}

// AppendRow appends a row as COPY TO writes it, with its line end. The values
// are in text format, or in binary if c.Binary; nil is NULL.
func (c *Copy) AppendRow(dst []byte, columns []string, values [][]byte) []byte {
	if c.Binary {
		return appendBinaryRow(dst, values)
	}
	for i, value := range values {
		if i > 0 {
			dst = append(dst, c.delimiter)
		}
		switch {
		case value == nil:
			dst = append(dst, c.null...)
		case !c.csv:
			dst = c.appendText(dst, value)
		case c.quoteAll || slices.Contains(c.quoted, columns[i]) && slices.Index(columns, columns[i]) == i || c.needsQuotes(value, len(values) == 1):
			dst = c.appendQuoted(dst, value)
		default:
			dst = append(dst, value...)
		}
	}
	return append(dst, '\n')
}

func appendBinaryRow(dst []byte, values [][]byte) []byte {
	dst = binary.BigEndian.AppendUint16(dst, uint16(len(values)))
	for _, value := range values {
		length := int32(len(value))
		if value == nil {
			length = -1
		}
		dst = append(binary.BigEndian.AppendUint32(dst, uint32(length)), value...)
	}
	return dst
}

func (c *Copy) appendText(dst, value []byte) []byte {
	for _, b := range value {
		if '\b' <= b && b <= '\r' {
			dst = append(dst, '\\', "btnvfr"[b-'\b'])
		} else if b == '\\' || b == c.delimiter {
			dst = append(dst, '\\', b)
		} else {
			dst = append(dst, b)
		}
	}
	return dst
}

// needsQuotes reports whether a bare value would be read as something else.
func (c *Copy) needsQuotes(value []byte, alone bool) bool {
	return string(value) == c.null || alone && string(value) == `\.` ||
		bytes.ContainsAny(value, string([]byte{c.delimiter, c.quote, '\n', '\r'}))
}

func (c *Copy) appendQuoted(dst, value []byte) []byte {
	dst = append(dst, c.quote)
	for _, b := range value {
		if b == c.quote || b == c.escape {
			dst = append(dst, c.escape)
		}
		dst = append(dst, b)
	}
	return append(dst, c.quote)
}
