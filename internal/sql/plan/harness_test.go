package sqlrewrite_test

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgslrq/pgslrq/internal/sql/sqlrewrite"
	"github.com/pgslrq/pgslrq/internal/sql/sqltype"
	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
	"github.com/pgslrq/pgslrq/internal/testkit/sqltest"
	"github.com/pgslrq/pgslrq/slrq"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

// A harness runs rewritten statements with a filter in the index's place. One
// database has the plain tables, and the other their stubs.
type harness struct {
	t             testing.TB
	ctx           context.Context
	plain, engine *pgx.Conn
	tables        map[uint32]*storedTable // by the stub's OID
	catalog       sqlrewrite.Catalog
}

type storedTable struct {
	rangeColumns       []string
	rowType, arrayType uint32
	notNull            []bool
	rows               [][]sqltype.Value
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// newHarness takes statements that create encrypted tables.
func newHarness(t testing.TB, setup []string) *harness {
	h := &harness{t: t, ctx: t.Context(), tables: map[uint32]*storedTable{}, catalog: sqlrewrite.Catalog{}}
	h.plain, h.engine = pgtest.Connect(t, pgtest.Database(t)), pgtest.Connect(t, pgtest.Database(t))
	must(h.engine.Exec(h.ctx, "CREATE EXTENSION file_fdw; CREATE SERVER slrq FOREIGN DATA WRAPPER file_fdw"))
	for _, sql := range setup {
		must(h.plain.Exec(h.ctx, sqltest.Plain(sql)))
		switch s := must(sqlrewrite.Parse(sql)); {
		case s.Kind == sqlrewrite.CreateEncrypted:
			must(h.engine.Exec(h.ctx, s.Create.StubSQL+" OPTIONS (filename '/nonexistent')"))
			h.tables[h.oid(s.Target)] = &storedTable{rangeColumns: s.Create.RangeColumns}
		case s.Kind == sqlrewrite.Insert && h.tables[h.oid(s.Target)] != nil:
			h.tables[h.oid(s.Target)].rows = h.plainRows(s.Target)
		default:
			must(h.engine.Exec(h.ctx, sql))
		}
	}
	return h
}

// both runs a statement that names no encrypted table in both databases.
func (h *harness) both(sql string) {
	must(h.plain.Exec(h.ctx, sql))
	must(h.engine.Exec(h.ctx, sql))
}

func (h *harness) oid(name sqlrewrite.Name) (oid uint32) {
	must(0, h.engine.QueryRow(h.ctx, "SELECT coalesce(to_regclass($1)::oid, 0)", name.String()).Scan(&oid))
	return oid
}

func (h *harness) plainRows(name sqlrewrite.Name) (rows [][]sqltype.Value) {
	result := h.plain.PgConn().ExecParams(h.ctx, `SELECT "r" FROM `+name.String()+` "r"`, nil, nil, nil, []int16{1}).Read()
	for _, row := range must(result.Rows, result.Err) {
		rows = append(rows, must(sqltype.Fields(row[0])))
	}
	return rows
}

func (h *harness) resolve(s *sqlrewrite.Statement) {
	for _, name := range s.Names {
		if h.catalog[name] != nil || h.oid(name) == 0 {
			continue
		}
		r, table, view := &sqlrewrite.Relation{}, h.tables[h.oid(name)], ""
		h.catalog[name] = r
		must(0, h.engine.QueryRow(h.ctx, `SELECT relnamespace::regnamespace::text, relname, coalesce(pg_get_viewdef(oid), ''),
			reloptions IS NOT NULL, ARRAY(SELECT pg_get_expr(conbin, conrelid) FROM pg_constraint WHERE conrelid = c.oid)
			FROM pg_class c WHERE oid = $1`, h.oid(name)).Scan(&r.Schema, &r.Name, &view, &r.Barrier, &r.Checks))
		if view != "" {
			r.View = must(sqlrewrite.Parse(view))
			h.resolve(r.View)
		}
		if r.Encrypted = table != nil; r.Encrypted {
			h.describe(r, table, h.oid(name))
		}
	}
}

func (h *harness) describe(r *sqlrewrite.Relation, table *storedTable, oid uint32) {
	r.Columns = must(pgx.CollectRows(must(h.engine.Query(h.ctx, `SELECT attname, atttypid, atttypmod, format_type(atttypid, -1),
		coalesce(pg_get_expr(adbin, adrelid), ''), attcollation = 100
		FROM pg_attribute LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
		WHERE attrelid = $1 AND attnum > 0 ORDER BY attnum`, oid)), pgx.RowToStructByPos[sqlrewrite.Column]))
	must(0, h.engine.QueryRow(h.ctx, `SELECT oid, typarray, ARRAY(SELECT attnotnull FROM pg_attribute WHERE attrelid = $1 AND attnum > 0 ORDER BY attnum)
		FROM pg_type WHERE typrelid = $1`, oid).Scan(&table.rowType, &table.arrayType, &table.notNull))
	for _, name := range table.rangeColumns {
		r.RangeColumns = append(r.RangeColumns, slices.IndexFunc(r.Columns, func(c sqlrewrite.Column) bool { return c.Name == name }))
	}
}

func (h *harness) stored(r *sqlrewrite.Relation) *storedTable {
	return h.tables[h.oid(sqlrewrite.Name{Schema: r.Schema, Relation: r.Name})]
}

func (h *harness) eval(sql string) ([]sqltype.Value, error) {
	result := h.engine.PgConn().ExecParams(h.ctx, sql, nil, nil, nil, []int16{1}).Read()
	if result.Err != nil {
		return nil, result.Err
	}
	var row []sqltype.Value
	for i, f := range result.FieldDescriptions {
		row = append(row, sqltype.Value{Type: f.DataTypeOID, Data: result.Rows[0][i]})
	}
	return row, nil
}

func (h *harness) plan(sql string) (*sqlrewrite.Query, *sqlrewrite.Plan, error) {
	if _, err := h.engine.PgConn().Prepare(h.ctx, "", sql, nil); err != nil {
		return nil, nil, err
	}
	s := must(sqlrewrite.Parse(sql))
	h.resolve(s)
	q, err := s.Bind(h.catalog, 0)
	if err != nil || q.Probe.SQL == "" {
		return q, &sqlrewrite.Plan{}, err
	}
	explained, err := h.eval("EXPLAIN (VERBOSE, FORMAT JSON) " + q.Probe.SQL)
	if err != nil {
		return nil, nil, err
	}
	plan, err := q.Plan(explained[0].Data, h.eval)
	return q, plan, err
}

// find returns the indices of exactly the rows that a search asks for.
func find(r *sqlrewrite.Relation, rows [][]sqltype.Value, search sqlrewrite.Search) (found []int) {
	for i, row := range rows {
		if search.Scan || slices.ContainsFunc(search.Boxes, func(box slrq.Box) bool {
			for d, c := range r.RangeColumns {
				if !box[d].Contains(must(sqltype.Key(row[c].Type, row[c].Data))) {
					return false
				}
			}
			return true
		}) {
			found = append(found, i)
		}
	}
	return found
}

// run executes rewritten SQL over the given rows of each table, with NULL in
// the columns that are not needed.
func (h *harness) run(q *sqlrewrite.Query, sql string, found [][]int, formats []int16) *pgconn.Result {
	var params [][]byte
	var types []uint32
	for i, t := range q.Tables {
		table := h.stored(t.Relation)
		array := sqltype.NewRowArray(table.rowType)
		for _, n := range found[i] {
			row := slices.Clone(table.rows[n])
			for c, needed := range t.Needs {
				if !needed {
					row[c].Data = nil
				}
			}
			array.Append(row)
		}
		params, types = append(params, array.Bytes()), append(types, table.arrayType)
	}
	return read(h.engine.PgConn().ExecParams(h.ctx, sql, params, types, []int16{1}, formats))
}

// read keeps the columns of a result with no rows.
func read(reader *pgconn.ResultReader) *pgconn.Result {
	fields := slices.Clone(reader.FieldDescriptions())
	result := reader.Read()
	result.FieldDescriptions = fields
	return result
}

// stream runs a query over a few rows at a time.
func (h *harness) stream(q *sqlrewrite.Query, s *sqlrewrite.Stream, found []int) *pgconn.Result {
	all := h.run(q, s.Batch.SQL, [][]int{nil}, nil)
	for batch := range slices.Chunk(found, 25) {
		result := h.run(q, s.Batch.SQL, [][]int{batch}, nil)
		all.Rows, all.Err = append(all.Rows, result.Rows...), errors.Join(all.Err, result.Err)
	}
	if s.Limits.SQL != "" {
		limit, offset := new(len(all.Rows)), new(0)
		must(0, h.engine.QueryRow(h.ctx, "SELECT coalesce(l, 1e9)::int, coalesce(o, 0) FROM ("+s.Limits.SQL+") x (l, o)").Scan(limit, offset))
		if *limit < 0 {
			return &pgconn.Result{Err: &pgconn.PgError{Code: "2201W"}}
		}
		all.Rows = all.Rows[min(*offset, len(all.Rows)):min(*offset+*limit, len(all.Rows))]
	}
	return all
}

// write returns RETURNING's result, and the table's rows afterwards.
func (h *harness) write(q *sqlrewrite.Query, found [][]int, returning int) (*pgconn.Result, [][]sqltype.Value) {
	result := h.run(q, q.Rewritten.SQL, found, append([]int16{1, 1, 1}, make([]int16, returning)...))
	if result.Err != nil {
		return result, nil
	}
	table, changed := h.stored(q.Write.Relation), map[int]bool{}
	out := &pgconn.Result{FieldDescriptions: result.FieldDescriptions[sqlrewrite.WriteColumns:]}
	var after [][]sqltype.Value
	for _, row := range result.Rows {
		if old := row[sqlrewrite.OldColumn]; old != nil {
			n := found[q.Write.Old][binary.BigEndian.Uint64(old)-1]
			if changed[n] {
				continue
			}
			changed[n] = true
		}
		if row[sqlrewrite.NewColumn] != nil {
			after = append(after, must(sqltype.Fields(row[sqlrewrite.NewColumn])))
			for c, field := range after[len(after)-1] {
				if field.Data == nil && table.notNull[c] {
					out.Err = &pgconn.PgError{Code: "23502"}
				}
			}
		}
		if row[sqlrewrite.CheckColumn] != nil {
			out.Err = &pgconn.PgError{Code: "23514"}
		}
		if q.Write.Returning {
			out.Rows = append(out.Rows, row[sqlrewrite.WriteColumns:])
		}
	}
	for n, row := range table.rows {
		if !changed[n] {
			after = append(after, row)
		}
	}
	return out, after
}

func lines(result *pgconn.Result) []string {
	if result.Err != nil {
		return []string{sqltest.Code(result.Err)}
	}
	for i, f := range result.FieldDescriptions {
		if f.DataTypeOID >= 16384 { // a row type, whose OID each database picks
			result.FieldDescriptions[i].DataTypeOID = 0
		}
	}
	return sqltest.Lines(result.FieldDescriptions, result.Rows, false)
}

func dump(rows [][]sqltype.Value) (out []string) {
	for _, row := range rows {
		var values [][]byte
		for _, field := range row {
			values = append(values, field.Data)
		}
		out = append(out, sqltest.Row(values))
	}
	slices.Sort(out)
	return out
}

// An outcome says how a statement's rows were found.
type outcome struct {
	strategy string // none, index or scan
	fetched  int
	streamed bool
	code     string
}

// check compares a statement's result, and the table that it writes, with plain
// PostgreSQL's. It changes nothing.
func (h *harness) check(sql string) outcome {
	h.t.Helper()
	must(h.plain.Exec(h.ctx, "BEGIN"))
	defer func() { must(h.plain.Exec(h.ctx, "ROLLBACK")) }()
	want := read(h.plain.PgConn().ExecParams(h.ctx, sql, nil, nil, nil, nil))
	o := outcome{strategy: "none", code: sqltest.Code(want.Err)}

	q, plan, err := h.plan(sql)
	got := &pgconn.Result{Err: err}
	if err == nil {
		var found [][]int
		for i, search := range plan.Searches {
			found = append(found, find(q.Tables[i].Relation, h.stored(q.Tables[i].Relation).rows, search))
			if o.fetched += len(found[i]); search.Scan {
				o.strategy = "scan"
			} else if len(search.Boxes) > 0 && o.strategy == "none" {
				o.strategy = "index"
			}
		}
		switch o.streamed = plan.Stream != nil; {
		case o.streamed:
			got = h.stream(q, plan.Stream, found[0])
		case q.Write == nil:
			got = h.run(q, q.Rewritten.SQL, found, nil)
		default:
			var after [][]sqltype.Value
			if got, after = h.write(q, found, len(want.FieldDescriptions)); got.Err == nil && want.Err == nil {
				if diff := sqltest.Diff(dump(after), dump(h.plainRows(sqlrewrite.Name{Schema: q.Write.Schema, Relation: q.Write.Name}))); diff != "" {
					h.t.Errorf("%s\nleaves another table: %s", sql, diff)
				}
			}
		}
	}
	if diff := sqltest.Diff(lines(got), lines(want)); diff != "" {
		h.t.Errorf("%s\n%s\nerrors: %v, want %v", sql, diff, got.Err, want.Err)
	}
	return o
}

func integers(n int, format, separator string) string {
	var out []byte
	for i := range n {
		if i > 0 {
			out = append(out, separator...)
		}
		out = fmt.Appendf(out, format, strconv.Itoa(i))
	}
	return string(out)
}
