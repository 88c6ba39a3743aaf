package write

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pgslrq/pgslrq/internal/host/spill"
	"github.com/pgslrq/pgslrq/internal/sql/link"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/schema"
	"github.com/pgslrq/pgslrq/internal/sql/splice"
	"github.com/pgslrq/pgslrq/internal/sql/sqltype"
	"github.com/pgslrq/pgslrq/internal/sql/stubs"
	"github.com/pgslrq/pgslrq/internal/sql/txn"
	"github.com/pgslrq/pgslrq/slrq"
)

// The library takes rows in batches of about this many, or this many bytes.
const (
	batchRows  = 1000
	batchBytes = 1 << 20
	// bulkRows is how many rows a statement must write for its commit to wait
	// until the planner's row counts are updated.
	bulkRows = 100
)

// A Writer checks one statement's rows, and writes them to one table. Its methods run
// no statement, apart from Finish, so they may be called while the engine sends rows.
type Writer struct {
	runner *Runner
	tx     *txn.Transaction
	target *splice.Relation
	name   string
	work   stubs.Work
	hide   func()

	inserts, deletes []slrq.Row
	data             []byte // of inserts
	keys             []slrq.Key
	values           [][]byte
	inserted         bool
	highest          map[int]int64 // by the place of a column that has a sequence

	arena   *spill.Arena
	fragile spill.Log // the values whose binary form has yet to be tried
}

// NewWriter returns one that must be closed.
func (r *Runner) NewWriter(tx *txn.Transaction, target *splice.Relation) *Writer {
	tx.Writes(target.Table, target.Layout)
	w := &Writer{runner: r, tx: tx, target: target, name: target.Table.StoredName(), highest: map[int]int64{}}
	w.work.PID, w.work.Tables, w.work.Phase = r.Tx.PID, []string{w.name}, "writing rows"
	w.hide = r.Stubs.Catalog.Show(&w.work)
	return w
}

// Close releases it.
func (w *Writer) Close() {
	if w.hide(); w.arena != nil {
		w.arena.Release()
	}
}

// Expect says how many rows there will be.
func (w *Writer) Expect(rows int64) { w.work.Total.Store(rows) }

// Rows returns how many have been inserted.
func (w *Writer) Rows() int64 { return w.work.Done.Load() }

// InsertRecord takes a value of the table's row type, and what [splice.Verify] gave for it.
func (w *Writer) InsertRecord(ctx context.Context, record, extras []byte) error {
	values, verified, err := w.split(record, extras)
	if err != nil {
		return err
	}
	return w.Insert(ctx, values, verified)
}

// split returns values that are valid until the next call.
func (w *Writer) split(record, extras []byte) (values [][]byte, verified []sqltype.Value, err error) {
	fields, err := sqltype.Fields(record)
	if err == nil && extras != nil {
		verified, err = sqltype.Fields(extras)
	}
	if err != nil {
		return nil, nil, err
	}
	if !slices.EqualFunc(fields, w.target.Table.Columns, func(f sqltype.Value, c schema.Column) bool { return f.Type == c.Local.OID }) {
		return nil, nil, errors.New("the engine gave a row of another type than the table's")
	}
	w.values = w.values[:0]
	for _, f := range fields {
		w.values = append(w.values, f.Data)
	}
	return w.values, verified, nil
}

// Insert takes a binary value for each column, and for each of the layout's Extras.
func (w *Writer) Insert(ctx context.Context, values [][]byte, extras []sqltype.Value) error {
	row, err := w.prepare(values, extras)
	if err != nil {
		return err
	}
	w.inserts, w.inserted = append(w.inserts, row), true
	w.work.Done.Add(1)
	if len(w.inserts) < batchRows && len(w.data) < batchBytes {
		return nil
	}
	return w.flush(ctx)
}

// prepare checks a row, and returns its stored form, which is valid until the next flush.
func (w *Writer) prepare(values [][]byte, extras []sqltype.Value) (slrq.Row, error) {
	t, layout := w.target.Table, w.target.Layout
	if len(extras) != len(layout.Extras) {
		return slrq.Row{}, errors.New("the engine gave a row without what its keys are made of")
	}
	for i := range t.Columns {
		switch c := &t.Columns[i]; {
		case values[i] == nil && c.NotNull:
			return slrq.Row{}, w.violation(i + 1)
		case !sqltype.Readable(c.TypeOID, values[i]):
			return slrq.Row{}, w.unreadable(i)
		}
	}
	for n, i := range layout.Fragile {
		text := extras[len(extras)-len(layout.Fragile)+n].Data
		if text == nil {
			continue
		}
		if t.Columns[i].TypeOID == pgtype.XMLOID { // sending it changes its declaration, but it is received as it is
			values[i] = text
		}
		if w.arena == nil {
			w.arena = w.runner.Spill.NewArena()
		}
		sum := sha256.Sum256(text)
		if err := w.fragile.Append(w.arena, binary.BigEndian.AppendUint16(nil, uint16(i)), sum[:], values[i]); err != nil {
			return slrq.Row{}, err
		}
	}
	for _, s := range t.Sequences {
		i := t.Column(s.Column)
		if n, ok := sqltype.Integer(t.Columns[i].TypeOID, values[i]); ok {
			if s.Descends {
				n = -max(n, -math.MaxInt64)
			}
			if old, seen := w.highest[i]; !seen || n > old {
				w.highest[i] = n
			}
		}
	}
	data, keys := len(w.data), len(w.keys)
	w.data, w.keys = schema.AppendRow(w.data, values), append(w.keys, make([]slrq.Key, len(layout.Keys))...)
	row := slrq.Row{Keys: w.keys[keys:], Data: w.data[data:]}
	return row, layout.FillKeys(row.Keys, values, extras)
}

// Delete takes a row that a read returned.
func (w *Writer) Delete(ctx context.Context, row slrq.Row) error {
	if w.deletes = append(w.deletes, row); len(w.deletes) < batchRows {
		return nil
	}
	return w.flush(ctx)
}

func (w *Writer) flush(ctx context.Context) error {
	err := errors.Join(w.tx.Delete(ctx, w.name, w.deletes...), w.tx.Insert(ctx, w.name, w.inserts...))
	w.tx.Resized = w.tx.Resized || len(w.inserts)+len(w.deletes) >= bulkRows
	w.inserts, w.deletes, w.data, w.keys = w.inserts[:0], w.deletes[:0], w.data[:0], w.keys[:0]
	return err
}

// Finish ends the statement's writes, and checks its keys.
func (w *Writer) Finish(ctx context.Context) error {
	if err := w.flush(ctx); err != nil {
		return err
	}
	for i, n := range w.highest {
		if err := w.tx.Raise(ctx, w.name, w.runner.Stubs.Catalog.Counter(w.target.Table.Columns[i]), n); err != nil {
			return err
		}
	}
	if err := w.tryFragile(); err != nil {
		return err
	}
	if !w.inserted || !slices.ContainsFunc(w.target.Layout.Indexes, func(index slrq.Index) bool { return index.Unique }) {
		return nil
	}
	w.hide()
	defer w.runner.Stubs.Catalog.Show(&stubs.Work{PID: w.work.PID, Tables: w.work.Tables})()
	err := w.tx.CheckUnique(ctx, w.name)
	if duplicate, ok := errors.AsType[*slrq.DuplicateError](err); ok {
		return w.duplicate(duplicate)
	}
	return err
}

// duplicate words the error as PostgreSQL does: with the key, if the role may read it.
func (w *Writer) duplicate(d *slrq.DuplicateError) error {
	t, e := w.target.Table, w.target.Layout.Violation(d.Index)
	values := make([][]byte, len(t.Columns))
	if schema.DecodeRow(values, nil, d.Row.Data) != nil {
		return e
	}
	var names, texts, tests []string
	var params []sqltype.Value
	for n, part := range w.target.Layout.Source(d.Index).Parts {
		i := t.Column(part.Column)
		if i < 0 {
			return e
		}
		c := t.Columns[i]
		names, params = append(names, strings.TrimPrefix(schema.Label("t", c.Name), "t.")), append(params, sqltype.Value{Type: c.Local.OID, Data: values[i]})
		texts = append(texts, fmt.Sprintf("CASE WHEN $%d IS NULL THEN 'null' ELSE pg_catalog.concat($%[1]d) END", n+1))
		tests = append(tests, fmt.Sprintf("pg_catalog.has_column_privilege(%d::pg_catalog.oid, %d::pg_catalog.int2, 'SELECT'::pg_catalog.text)", w.target.OID, c.Local.Number))
	}
	rows, err := w.runner.Engine.Evaluate(link.Call{}.With("SELECT pg_catalog.concat_ws(', ', "+strings.Join(texts, ", ")+") WHERE "+strings.Join(tests, " AND "), params...))
	if err == nil && len(rows) == 1 {
		e.Detail = fmt.Sprintf("Key (%s)=(%s) already exists.", strings.Join(names, ", "), rows[0][0].Data)
	}
	return e
}

// tryFragile has the engine read back the values of fragile columns, and compares their text.
func (w *Writer) tryFragile() error {
	for reader := w.fragile.Read(spill.Mark{}); ; {
		records, err := reader.Next()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		for chunk := range slices.Chunk(records, batchRows) {
			var casts []string
			var params []sqltype.Value
			for n, record := range chunk {
				casts = append(casts, fmt.Sprintf("$%d::pg_catalog.text", n+1))
				params = append(params, sqltype.Value{Type: w.target.Table.Columns[binary.BigEndian.Uint16(record)].Local.OID, Data: record[2+sha256.Size:]})
			}
			rows, err := w.runner.Engine.Evaluate(link.Call{}.With("SELECT "+strings.Join(casts, ", "), params...))
			if pgerr.IsFatal(err) || err != nil && pgerr.From(err).Code == pgerr.Canceled {
				return err
			} else if err != nil {
				n := 1
				_, _ = fmt.Sscanf(pgerr.From(err).Where[strings.LastIndexByte(pgerr.From(err).Where, '$')+1:], "%d", &n) // the context names the parameter
				return w.unreadable(int(binary.BigEndian.Uint16(chunk[min(max(n, 1), len(chunk))-1])))
			}
			for n, record := range chunk {
				if sha256.Sum256(rows[0][n].Data) != [sha256.Size]byte(record[2:]) {
					return w.unreadable(int(binary.BigEndian.Uint16(record)))
				}
			}
		}
	}
}

func (w *Writer) unreadable(column int) error {
	c := w.target.Table.Columns[column]
	return pgerr.Unsupported(fmt.Sprintf("this value of type %s, in column %q,", c.Type, c.Name),
		"PostgreSQL cannot read it back, unchanged, from the binary form in which rows are stored. Store it as text, or as NULL.")
}

// violation takes what slrq.violate is given.
func (w *Writer) violation(what int) *pgerr.Error {
	t := w.target.Table
	e := pgerr.New(pgerr.Internal, "the engine reported an unknown constraint")
	switch {
	case what > 0 && what <= len(t.Columns):
		e = pgerr.New(pgerr.NotNullViolation, "null value in column %q of relation %q violates not-null constraint", t.Columns[what-1].Name, t.Name)
		e.ColumnName = t.Columns[what-1].Name
	case what < 0 && -what <= len(t.Checks):
		e = pgerr.New(pgerr.CheckViolation, "new row for relation %q violates check constraint %q", t.Name, t.Checks[-what-1].Name)
		e.ConstraintName = t.Checks[-what-1].Name
	}
	e.SchemaName, e.TableName = t.Schema, t.Name
	return e
}

// Reword turns the engine's report of a violation into PostgreSQL's error for it.
func (w *Writer) Reword(err error) error {
	if err == nil || pgerr.From(err).Code != splice.Violation {
		return err
	}
	what, _ := strconv.Atoi(pgerr.From(err).Message)
	e := w.violation(what)
	e.Where = copyContext(pgerr.From(err).Where)
	return e
}

// copyContext keeps, of an error's context, the line that names COPY's line.
func copyContext(where string) string {
	if at := strings.Index("\n"+where, "\nCOPY "); at >= 0 {
		return where[at:]
	}
	return ""
}
