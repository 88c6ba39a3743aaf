package proxy

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgslrq/pgslrq/internal/sql/sqlrewrite"
	"github.com/pgslrq/pgslrq/internal/sql/sqltype"
	"github.com/pgslrq/pgslrq/slrq"
)

const (
	// maxAttempts bounds the runs of a statement that keeps meeting conflicts.
	maxAttempts = 100
	// bulkRows is how many rows a statement must write for its commit to wait
	// until the planner's row counts are updated.
	bulkRows = 100
)

func (p *plan) verb() string {
	switch p.cmd.stmt.Kind {
	case sqlrewrite.Insert:
		return "INSERT"
	case sqlrewrite.Update:
		return "UPDATE"
	}
	return "DELETE"
}

// writeRetrying runs a write. One that is a whole READ COMMITTED transaction is
// committed here, and run again after a conflict: PostgreSQL would have waited
// for the other writer, so its clients expect no error.
func (s *session) writeRetrying(ctx context.Context, p *plan, out rowFunc) (string, error) {
	for attempt := 1; ; attempt++ {
		began := time.Now()
		tag, err := s.write(ctx, p, out)
		if err != nil || !p.cmd.alone || p.env.Isolation != "read committed" {
			return tag, err
		}
		if err = s.commit(s.syncEngine); !errors.Is(err, slrq.ErrConflict) || attempt == maxAttempts {
			return tag, err
		}
		_ = out(nil) // drops RETURNING's rows
		select {
		case <-time.After(rand.N(time.Since(began) * time.Duration(min(attempt, 4)))):
		case <-ctx.Done():
			return "", ctx.Err()
		}
		if p, err = s.plan(ctx, p.cmd); err != nil {
			return "", err
		}
		if p == nil || p.target == nil {
			return "", slrq.ErrConflict // the table is no longer what it was
		}
	}
}

// write runs an INSERT, an UPDATE or a DELETE, as a SELECT of the rows to change.
func (s *session) write(ctx context.Context, p *plan, out rowFunc) (string, error) {
	if err := p.env.writable(p.verb()); err != nil {
		return "", err
	}
	tx := s.snapshot(p.env)
	if err := tx.confirm(ctx, p.target); err != nil {
		return "", err
	}
	arrays, old, err := s.fetch(ctx, tx, p)
	if err != nil {
		return "", err
	}
	if err := s.recheck(p); err != nil {
		return "", err
	}
	w, changed, count := newWriter(tx, p.target.meta), make([]bool, len(old)), 0

	c := p.call(p.query.Rewritten, arrays...)
	c.results = slices.Repeat(allBinary, sqlrewrite.WriteColumns)
	if p.fields != nil {
		c.results = append(c.results, spell(p.cmd.results, len(p.fields.Fields))...)
	}
	r := &reply{onNotice: s.client.write, onRow: func(row []byte) error {
		values, err := splitRow(row)
		if err != nil {
			return err
		}
		if place := values[sqlrewrite.OldColumn]; place != nil {
			i := binary.BigEndian.Uint64(place) - 1
			if changed[i] { // a join gave the row again
				return nil
			}
			changed[i] = true
			if err := tx.Delete(ctx, w.table, old[i]); err != nil {
				return err
			}
		}
		if record := values[sqlrewrite.NewColumn]; record != nil {
			violated := -1
			if check := values[sqlrewrite.CheckColumn]; check != nil {
				violated = int(binary.BigEndian.Uint32(check))
			}
			if err := w.insertRecord(ctx, record, violated); err != nil {
				return err
			}
		}
		if count++; p.fields == nil {
			return nil
		}
		return out(encode(&pgproto3.DataRow{Values: values[sqlrewrite.WriteColumns:]}).body)
	}}
	if err := s.run(r, c); err != nil {
		return "", p.locate(p.query.Rewritten, err)
	}
	tx.resized = tx.resized || count >= bulkRows
	if p.cmd.stmt.Kind == sqlrewrite.Insert {
		return fmt.Sprintf("INSERT 0 %d", count), nil
	}
	return fmt.Sprintf("%s %d", p.verb(), count), nil
}

// A writer checks rows, and adds them to one table.
type writer struct {
	tx      *transaction
	table   string
	meta    *tableMeta
	ranges  []int
	values  [][]byte
	row     slrq.Row
	written int64
}

func newWriter(tx *transaction, meta *tableMeta) *writer {
	tx.wrote = true
	ranges := meta.rangeIndexes()
	return &writer{
		tx: tx, table: tableName(meta.Schema, meta.Name), meta: meta, ranges: ranges,
		row: slrq.Row{Keys: make([]slrq.Key, len(ranges))},
	}
}

// insertRecord takes a value of the table's row type, and the index of a check
// that it violates, or -1.
func (w *writer) insertRecord(ctx context.Context, record []byte, violated int) error {
	fields, err := sqltype.Fields(record)
	if err != nil {
		return err
	}
	if !slices.EqualFunc(fields, w.meta.Columns, func(f sqltype.Value, c column) bool { return f.Type == c.TypeOID }) {
		return errors.New("the engine gave a row of another type than the table's")
	}
	w.values = w.values[:0]
	for i, f := range fields {
		if c := w.meta.Columns[i]; f.Data == nil && c.NotNull {
			e := w.violation(codeNotNullViolation, "null value in column %q of relation %q violates not-null constraint", c.Name, w.meta.Name)
			e.ColumnName = c.Name
			return e
		}
		w.values = append(w.values, f.Data)
	}
	if violated >= 0 {
		name := w.meta.Checks[violated].Name
		e := w.violation(codeCheckViolation, "new row for relation %q violates check constraint %q", w.meta.Name, name)
		e.ConstraintName = name
		return e
	}
	return w.insert(ctx, w.values)
}

func (w *writer) violation(code, format string, args ...any) *sqlError {
	e := newError(code, format, args...)
	e.SchemaName, e.TableName = w.meta.Schema, w.meta.Name
	return e
}

// insert takes a binary value for each column.
func (w *writer) insert(ctx context.Context, values [][]byte) (err error) {
	for i, column := range w.ranges {
		if w.row.Keys[i], err = sqltype.Key(w.meta.Columns[column].TypeOID, values[column]); err != nil {
			return err
		}
	}
	w.row.Data = appendRow(w.row.Data[:0], values)
	w.written++
	return w.tx.Insert(ctx, w.table, w.row)
}
