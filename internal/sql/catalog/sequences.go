package catalog

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/pgslrq/pgslrq/internal/sql/schema"
)

// Counter names the highest value that this engine's sessions have put in a column
// that has a sequence, or minus the lowest if that descends.
func (c *Catalog) Counter(column schema.Column) string { return fmt.Sprint(column.ID, " ", c.in.id) }

// syncSequences moves each sequence past the values that were written through other
// engines. Those of this one's own sessions move it no more than in PostgreSQL, unless
// the sequence had to be made again.
func (c *Catalog) syncSequences(ctx context.Context) error {
	var failures []error
	for _, s := range c.stored {
		if !s.isShownBy(c.in.id) {
			continue
		}
		rebuilt := s.rebuilt
		s.rebuilt = false
		for counter, value := range s.counters {
			column, engine, _ := strings.Cut(counter, " ")
			passed, known := s.passed[counter]
			if !rebuilt && (engine == c.in.id || known && passed == value) {
				continue
			}
			found, err := c.passValue(ctx, s, column, value)
			if found && err == nil {
				s.passed[counter] = value
			}
			if err != nil {
				s.rebuilt = rebuilt
				failures = append(failures, err)
			}
		}
	}
	return errors.Join(failures...)
}

// passValue moves the sequences of the column with an ID. It reports false if the engine
// has yet to follow the table's definition, since their names may still mean other sequences.
func (c *Catalog) passValue(ctx context.Context, s *storedTable, columnID string, value int64) (bool, error) {
	t := s.definition
	for _, sequence := range t.Sequences {
		if strconv.Itoa(t.Columns[t.Column(sequence.Column)].ID) != columnID {
			continue
		}
		result, err := c.admin.Exec(ctx, `SELECT CASE WHEN $2 >= sign(seqincrement) * COALESCE(pg_sequence_last_value(seqrelid), seqstart)
				THEN setval(seqrelid, LEAST(GREATEST(used, seqmin), seqmax)) END
			FROM pg_sequence, LATERAL (SELECT sign(seqincrement)::bigint * $2::bigint) counter (used)
			WHERE seqrelid = to_regclass($1) AND EXISTS (SELECT FROM slrq.registry WHERE table_id = $3 AND meta = $4)`,
			schema.Qualified(sequence.Schema, sequence.Name), value, s.id, string(s.meta))
		if err != nil || result.RowsAffected() == 0 {
			return false, err
		}
	}
	return true, nil
}
