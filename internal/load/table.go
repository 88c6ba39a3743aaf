package load

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pgslrq/pgslrq/internal/load/value"
)

// A target is the existing table that a file is loaded into.
type target struct {
	columns   []tableColumn
	ranges    []string
	keys      []tableKey // the primary key first
	oblivious bool
}

type tableColumn struct {
	Name, Type string
	// Header is the one that a file had for it, if that was not its name.
	Header              string
	Identity, Generated bool // ALWAYS

	place                            int
	stem, nameEssence, headerEssence string
}

// A tableKey is a primary key or a unique constraint.
type tableKey struct {
	Primary bool
	Columns []string
}

// headerComment starts the comment in which a column keeps its header.
const headerComment = "Header: "

// lookUp returns the table, or nil if it is to be made.
func lookUp(ctx context.Context, conn *pgx.Conn, opts Options) (*target, error) {
	name := sqlTable(opts.Table)
	var proxy, exists bool
	err := conn.QueryRow(ctx, `SELECT pg_catalog.to_regclass('slrq.tables') IS NOT NULL, pg_catalog.to_regclass($1) IS NOT NULL`, name).Scan(&proxy, &exists)
	switch {
	case err != nil:
		return nil, fmt.Errorf("looking up table %s: %w", name, err)
	case !proxy:
		return nil, errors.New("--dsn leads to a plain PostgreSQL, not to a pgslrq proxy")
	case !exists && opts.Mode == Append:
		return nil, fmt.Errorf("there is no table %s: leave out --append to create it", name)
	case !exists && opts.Mode == Upsert && len(opts.PrimaryKey) == 0:
		return nil, fmt.Errorf("there is no table %s: to create it, name its key with --primary-key", name)
	case !exists:
		return nil, nil
	}
	t, err := findEncrypted(ctx, conn, name)
	if err == nil && opts.Mode == Create {
		err = fmt.Errorf("table %s exists: give --append, --upsert or --replace to load into it, or choose another --table", name)
	}
	if err != nil {
		return nil, err
	}
	// CollectRows reports Query's error too.
	rows, _ := conn.Query(ctx, `
		SELECT attname::text, pg_catalog.format_type(atttypid, atttypmod),
			coalesce(substring(pg_catalog.col_description(attrelid, attnum) FROM $2::text), ''), attidentity = 'a', attgenerated <> ''
		FROM pg_catalog.pg_attribute
		WHERE attrelid = pg_catalog.to_regclass($1) AND attnum > 0 AND NOT attisdropped ORDER BY attnum`, name, "^"+headerComment+"(.*)")
	if t.columns, err = pgx.CollectRows(rows, pgx.RowToStructByPos[tableColumn]); err != nil {
		return nil, err
	}
	for i := range t.columns {
		c := &t.columns[i]
		c.place, c.stem, c.nameEssence, c.headerEssence = i, plainName(c.Name), essence(c.Name), essence(c.Header)
	}
	rows, _ = conn.Query(ctx, `
		SELECT indisprimary, ARRAY(
			SELECT attname::text FROM pg_catalog.pg_attribute
			WHERE attrelid = indrelid AND attnum = ANY ((indkey::int2[])[0:indnkeyatts - 1]) ORDER BY attnum)
		FROM pg_catalog.pg_index
		WHERE indrelid = pg_catalog.to_regclass($1) AND indisunique AND indpred IS NULL AND indexprs IS NULL
		ORDER BY indisprimary DESC`, name)
	t.keys, err = pgx.CollectRows(rows, pgx.RowToStructByPos[tableKey])
	return t, err
}

// findEncrypted fails unless the table is encrypted, so that no row is sent to a plaintext
// table. A table that this transaction has made is not yet in slrq.tables.
func findEncrypted(ctx context.Context, conn *pgx.Conn, name string) (*target, error) {
	var t target
	err := conn.QueryRow(ctx, `
		SELECT t.range_columns::text[], m.amname = 'slrq_oblivious'
		FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = c.relnamespace
			JOIN pg_catalog.pg_am m ON m.oid = c.relam
			LEFT JOIN slrq.tables t ON t.table_schema = n.nspname AND t.table_name = c.relname
		WHERE c.oid = pg_catalog.to_regclass($1) AND c.relkind = 'r' AND m.amname IN ('slrq', 'slrq_oblivious')`, name).Scan(&t.ranges, &t.oblivious)
	if errors.Is(err, pgx.ErrNoRows) {
		return nil, fmt.Errorf("%s is not an encrypted table: choose another --table", name)
	}
	return &t, err
}

// resolveTypes has the server confirm each type that a flag gives, and say what
// each domain is based on, since that decides how its values are read.
func (p *Plan) resolveTypes(ctx context.Context, conn *pgx.Conn) error {
	for _, c := range p.columns {
		if c.asked == "" && (c.origin != fromTable || c.typ.family != otherFamily) {
			continue
		}
		var base string
		var agrees bool
		err := conn.QueryRow(ctx, `
			WITH RECURSIVE based (type, modifier, depth) AS (
				SELECT pg_catalog.to_regtype($1)::oid, -1, 0
				UNION ALL
				SELECT typbasetype, typtypmod, depth + 1 FROM based JOIN pg_catalog.pg_type t ON t.oid = type WHERE typtype = 'd')
			SELECT CASE depth WHEN 0 THEN $1 ELSE pg_catalog.format_type(type, modifier) END,
				coalesce(pg_catalog.to_regtype($1) = pg_catalog.to_regtype($2), false)
			FROM based ORDER BY depth DESC LIMIT 1`, c.typ.name, cmp.Or(c.asked, c.typ.name)).Scan(&base, &agrees)
		switch {
		case err != nil:
			return fmt.Errorf("the type of %s: %w", c.name, err)
		case !agrees && c.origin == fromTable:
			return fmt.Errorf("%s is %s in table %s, not %s: leave out its --type", c.name, c.typ.name, p.table(), c.asked)
		case !agrees:
			return fmt.Errorf("--type: the server has no type %s", c.asked)
		}
		name := c.typ.name
		c.typ = parseType(base)
		c.typ.name = name
	}
	return nil
}

// checkTarget refuses the flags that describe another table than the one that
// exists. Those that agree with it let one command make a table and refresh it.
func (p *Plan) checkTarget() error {
	t := p.target
	if p.opts.Oblivious && !t.oblivious {
		return fmt.Errorf("table %s is not oblivious: leave out --oblivious, or choose another --table", p.table())
	}
	if len(p.ranges) > 0 && !isSet(p.ranges, t.ranges) {
		return fmt.Errorf("table %s has the range columns (%s): leave out --range-columns", p.table(), strings.Join(t.ranges, ", "))
	}
	if len(p.key) > 0 && !slices.ContainsFunc(t.keys, func(k tableKey) bool { return isSet(p.key, k.Columns) }) {
		return fmt.Errorf("table %s has no key (%s): leave out --primary-key, or add the key with ALTER TABLE", p.table(), joinNames(p.key))
	}
	if p.opts.Mode != Upsert || len(p.key) > 0 {
		return nil
	}
	switch {
	case len(t.keys) == 0:
		return fmt.Errorf("table %s has no key to find its rows by: add one with ALTER TABLE, or give --append or --replace in place of --upsert", p.table())
	case len(t.keys) > 1 && !t.keys[0].Primary:
		return fmt.Errorf("table %s has several unique keys: say which finds its rows, as in --primary-key %s", p.table(), value.Argument(strings.Join(t.keys[0].Columns, ",")))
	}
	p.key = filter(p.columns, func(c *column) bool { return slices.Contains(t.keys[0].Columns, c.name) })
	if !isSet(p.key, t.keys[0].Columns) {
		return fmt.Errorf("--upsert finds the rows of %s by (%s), which the file must have", p.table(), strings.Join(t.keys[0].Columns, ", "))
	}
	return nil
}

func isSet(columns []*column, names []string) bool {
	return len(columns) == len(names) && !slices.ContainsFunc(columns, func(c *column) bool { return !slices.Contains(names, c.name) })
}
