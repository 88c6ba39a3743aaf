package proxy

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgslrq/pgslrq/internal/sql/sqlrewrite"
	"github.com/pgslrq/pgslrq/internal/sql/sqltype"
	"github.com/pgslrq/pgslrq/slrq"
)

// shapeTable is an empty table that gives CREATE TABLE AS its columns.
var shapeTable = sqlrewrite.Name{Schema: "pg_temp", Relation: "pgslrq_shape"}

// createTable runs CREATE TABLE … USING slrq. The client's role makes the stub, so
// the engine checks the privilege and the definition.
func (s *session) createTable(ctx context.Context, cmd *command) (string, error) {
	stmt := cmd.stmt
	s.server.catalog.catchUp(ctx, false) // another proxy may have taken the name
	env, err := s.lookup(cmd)
	if err != nil {
		return "", err
	}
	tag := "CREATE TABLE"
	if stmt.Inner != nil {
		tag = "CREATE TABLE AS"
	}
	name := stmt.Target
	name.Schema = cmp.Or(name.Schema, env.Schema)
	cmd.trace.tables = append(cmd.trace.tables, tableName(name.Schema, name.Relation))
	if err := cmp.Or(env.usable(), env.writable(tag)); err != nil {
		return "", err
	}
	if name.Schema == "" {
		return "", newError(codeNoSchema, "no schema has been selected to create in")
	}
	if env, err = s.lookup(cmd, name); err != nil {
		return "", err
	}
	if env.Relations[0].encrypted() && stmt.IfExists {
		s.client.write(newError(codeDuplicateTable, "relation %q already exists, skipping", name.Relation).at("NOTICE"))
		return tag, nil
	}
	if env.Relations[0] != nil {
		taken := newError(codeDuplicateTable, "relation %q already exists", name.Relation)
		if stmt.IfExists { // the caller would go on to fill it with plaintext
			taken.Detail = "It is not an encrypted table."
		}
		return "", taken
	}

	if stmt.Inner != nil {
		return s.createTableAs(ctx, cmd, env, name)
	}
	if err := s.execAloud(stmt.Create.StubSQL); err != nil {
		return "", err
	}
	oid, meta, err := s.define(name)
	if err != nil {
		return "", err
	}
	id, err := s.createAtDSP(ctx, env, meta, stmt.Create)
	if err != nil {
		return "", err
	}
	return tag, s.register(oid, id, meta.marshal())
}

// createTableAs makes the stub last, so that it cannot hide a table that the
// query reads.
func (s *session) createTableAs(ctx context.Context, cmd *command, env *environment, name sqlrewrite.Name) (string, error) {
	create, inner := cmd.stmt.Create, cmd.inner(allBinary)
	shape := inner.call
	shape.sql = "CREATE TABLE " + shapeTable.String() + columnList(create.Columns) + " AS " + inner.sql + "\nWITH NO DATA"
	if err := s.run(new(reply), shape); err != nil {
		return "", unplaced(err)
	}
	_, meta, err := s.define(shapeTable)
	if err != nil {
		return "", err
	}
	meta.Schema, meta.Name = name.Schema, name.Relation
	// A trial of the stub finds a missing privilege before any search.
	if err := s.exec("DROP TABLE "+shapeTable.String(), meta.stubSQL(), "DROP FOREIGN TABLE "+name.String()); err != nil {
		return "", err
	}
	id, err := s.createAtDSP(ctx, env, meta, create)
	if err != nil {
		return "", err
	}
	tag := "CREATE TABLE AS"
	if !create.NoData {
		w := newWriter(s.tx, meta)
		if err := s.fill(ctx, w, inner); err != nil {
			return "", err
		}
		tag = "SELECT " + strconv.FormatInt(w.written, 10)
	}

	if err := s.exec(meta.stubSQL()); err != nil {
		return "", err
	}
	oid, made, err := s.define(name)
	if err != nil {
		return "", err
	}
	if !slices.Equal(made.Columns, meta.Columns) {
		return "", errors.New("the search_path changes the meaning of a column's type")
	}
	return tag, s.register(oid, id, meta.marshal())
}

// fill adds a query's rows to a new table.
func (s *session) fill(ctx context.Context, w *writer, query *command) error {
	insert := func(row []byte) error {
		values, err := splitRow(row)
		if err != nil {
			return err
		}
		return w.insert(ctx, values)
	}
	query.alone, query.internal = false, true
	fields, err := s.describe(query)
	if err != nil {
		return err
	}
	if !hasTypes(fields, w.meta.Columns) {
		return errors.New("the query's columns changed while the table was being made")
	}
	p, err := s.openQuery(ctx, query)
	if err != nil {
		return err
	}
	if p == nil {
		return reposition(s.run(&reply{err: s.speakUTF8(), onRow: insert, onNotice: s.client.write}, query.call), query.place)
	}
	defer s.release(p)
	_, err = p.run(ctx, 0, insert)
	return err
}

// define reads a table's schema from the engine, and refuses one that another
// engine could not make again.
func (s *session) define(name sqlrewrite.Name) (oid uint32, meta *tableMeta, err error) {
	var found struct {
		OID        uint32
		Definition *tableMeta
		Unportable string
	}
	err = s.queryJSON(&found, textCall(`SELECT pg_catalog.json_build_object('oid', rel::pg_catalog.oid::pg_catalog.int8,
		'definition', slrq.definition(rel), 'unportable', slrq.unportable(rel)) FROM pg_catalog.to_regclass($1) rel`, name.String()))
	switch {
	case err != nil:
		return 0, nil, err
	case found.Definition == nil:
		return 0, nil, newError(codeNoTable, "relation %q does not exist", name.Relation)
	case found.Unportable != "":
		return 0, nil, sqlrewrite.Unsupported(found.Unportable,
			"An encrypted table outlives its engine, so it may use only built-in types, functions and collations.")
	}
	meta = found.Definition
	meta.Version, meta.KeyVersion = metaVersion, sqltype.KeyVersion
	return found.OID, meta, nil
}

// createAtDSP completes meta, and adds the table to the transaction.
func (s *session) createAtDSP(ctx context.Context, env *environment, meta *tableMeta, create *sqlrewrite.Create) (id string, err error) {
	if strings.HasPrefix(meta.Schema, "pg_") || meta.Schema == "slrq" {
		return "", newError(sqlrewrite.CodeUnsupported, "an encrypted table cannot be in schema %q", meta.Schema)
	}
	meta.RangeColumns = create.RangeColumns
	for i, index := range meta.rangeIndexes() {
		if index < 0 {
			return "", newError(codeNoColumn, "column %q named in range_columns does not exist", meta.RangeColumns[i])
		}
		if c := meta.Columns[index]; !sqltype.Indexable(c.TypeOID) {
			return "", newError(sqlrewrite.CodeUnsupported, "column %q of type %s cannot be a range column", c.Name, c.Type).
				hint("A range column holds numbers, dates, times, booleans, UUIDs or text.")
		}
	}
	tx, name := s.snapshot(env), tableName(meta.Schema, meta.Name)
	tx.wrote, tx.reshaped, tx.resized = true, true, true
	err = tx.CreateTable(ctx, slrq.TableSpec{
		Name: name, RangeColumns: len(meta.RangeColumns), BucketSize: create.BucketSize, LeafSize: create.LeafSize, Meta: meta.marshal(),
	})
	if err != nil {
		return "", err
	}
	info, err := tx.Table(ctx, name)
	return info.ID, err
}

// register makes a foreign table the stub of the table with the given id. With an
// empty id it ends that, and the guard on it.
func (s *session) register(oid uint32, id string, meta []byte) error {
	token := `\x` + hex.EncodeToString(s.server.catalog.token(oid, id, meta))
	return unplaced(s.run(new(reply), textCall("SELECT slrq.register($1, $2, $3, $4)", token, strconv.FormatUint(uint64(oid), 10), id, string(meta))))
}

func hasTypes(fields *pgproto3.RowDescription, columns []column) bool {
	return fields != nil && slices.EqualFunc(fields.Fields, columns, func(f pgproto3.FieldDescription, c column) bool {
		return f.DataTypeOID == c.TypeOID
	})
}
