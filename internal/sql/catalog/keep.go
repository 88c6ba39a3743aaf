package catalog

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/schema"
	"github.com/pgslrq/pgslrq/slrq"
)

// keepRepair brings back a leaving table whose drop the engine never committed. The
// transaction may have copied its rows to a plaintext table, and that copy is lost.
func (c *Catalog) keepRepair(s *storedTable) repair {
	return repair{s.name, func(ctx context.Context, conn *pgx.Conn, _ bool) error {
		kept, err := schema.Parse(s.meta)
		if err != nil {
			return err
		}
		kept.Leaving = ""
		yieldNames(kept, s.id, c.takenNames())
		if kept.Name != s.definition.Name {
			c.log.Warn("a commit was cut short, so a table that it dropped is kept under another name",
				"table", s.definition.Label(), "name", kept.Label())
		}
		meta, err := registeredMetaOr(ctx, conn, s.id, kept)
		if err != nil {
			return err
		}
		return c.changeStored(ctx, s, func(tx *slrq.Tx) error { return tx.AlterTable(ctx, s.name, kept.StoredName(), meta) })
	}}
}

// takenNames has the labels of the DSP's tables, and of their indexes and sequences.
func (c *Catalog) takenNames() map[string]bool {
	taken := map[string]bool{}
	for _, s := range c.stored {
		if !s.isShownBy(c.in.id) {
			continue
		}
		t := s.definition
		taken[t.Label()] = true
		for _, index := range t.Indexes {
			taken[schema.Label(t.Schema, index.Name)] = true
		}
		for _, sequence := range t.Sequences {
			if sequence.Owned {
				taken[schema.Label(sequence.Schema, sequence.Name)] = true
			}
		}
	}
	return taken
}

// yieldNames renames a table, its indexes and its own sequences where the transaction
// that dropped it has given their names to new objects. A table that has been replaced
// gives up all of its names, since the user expects them to be free.
func yieldNames(t *schema.Table, id string, taken map[string]bool) {
	prefix := "slrq_kept_" + id
	replaced := taken[t.Label()]
	if replaced {
		t.Name = prefix
	}
	for i := range t.Indexes {
		index := &t.Indexes[i]
		if !replaced && !taken[schema.Label(t.Schema, index.Name)] {
			continue
		}
		name := fmt.Sprint(prefix, "_index", i+1)
		if at := slices.Index(t.Needs, "index "+index.Name); at >= 0 {
			t.Needs[at] = "index " + name
		}
		index.Name = name
	}
	for i := range t.Sequences {
		sequence := &t.Sequences[i]
		if !sequence.Owned || !replaced && !taken[schema.Label(sequence.Schema, sequence.Name)] {
			continue
		}
		sequence.Name = fmt.Sprint(prefix, "_sequence", i+1)
		column := &t.Columns[t.Column(sequence.Column)]
		if strings.HasPrefix(column.Default, "nextval(") {
			column.Default = "nextval(" + lex.QuoteLiteral(schema.Label(sequence.Schema, sequence.Name)) + "::regclass)"
		}
	}
}

// registeredMetaOr returns t's stored form. If the registry has the same definition in
// the form of an older version, it returns that, so that the two agree again.
func registeredMetaOr(ctx context.Context, conn *pgx.Conn, id string, t *schema.Table) ([]byte, error) {
	var meta []byte
	if err := conn.QueryRow(ctx, "SELECT meta FROM slrq.registry WHERE table_id = $1", id).Scan(&meta); err != nil {
		return nil, err
	}
	registered, err := schema.Parse(meta)
	if err == nil && bytes.Equal(registered.Marshal(), t.Marshal()) {
		return meta, nil
	}
	return t.Marshal(), nil
}
