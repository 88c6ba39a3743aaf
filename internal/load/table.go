package load

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pgslrq/pgslrq/internal/load/source"
)

// A tableColumn is a column of the table that is appended to.
type tableColumn struct {
	Name, Type string
}

// lookUp checks that the table is there only if it is to be appended to, and
// then returns its columns.
func lookUp(ctx context.Context, conn *pgx.Conn, opts Options) ([]tableColumn, error) {
	name := sqlTable(opts.Table)
	var proxy, exists, encrypted bool
	err := conn.QueryRow(ctx, `
		SELECT EXISTS (SELECT FROM pg_catalog.pg_foreign_server WHERE srvname = 'slrq'),
		pg_catalog.to_regclass($1) IS NOT NULL, EXISTS (
			SELECT FROM pg_catalog.pg_foreign_table t JOIN pg_catalog.pg_foreign_server s ON s.oid = t.ftserver
			WHERE t.ftrelid = pg_catalog.to_regclass($1) AND s.srvname = 'slrq')`, name).Scan(&proxy, &exists, &encrypted)
	switch {
	case err != nil:
		return nil, fmt.Errorf("looking up table %s: %w", name, err)
	case !proxy:
		return nil, errors.New("--dsn leads to a plain PostgreSQL, not to a pgslrq proxy")
	case !exists && opts.Append:
		return nil, fmt.Errorf("there is no table %s: leave out --append to create it", name)
	case !exists:
		return nil, nil
	case !encrypted:
		return nil, fmt.Errorf("%s exists and is not an encrypted table: choose another --table", name)
	case !opts.Append:
		return nil, fmt.Errorf("table %s exists: give --append to add to it, or choose another --table", name)
	}
	rows, _ := conn.Query(ctx, `
		SELECT attname::text, pg_catalog.format_type(atttypid, atttypmod) FROM pg_catalog.pg_attribute
		WHERE attrelid = pg_catalog.to_regclass($1) AND attnum > 0 AND NOT attisdropped ORDER BY attnum`, name)
	return pgx.CollectRows(rows, pgx.RowToStructByPos[tableColumn]) // it reports Query's error too
}

// matchNamed gives the file's columns the names and types of the table's. A
// file with no header is matched by position.
func (p *Plan) matchNamed(target []tableColumn) error {
	free := slices.Clone(target)
	for _, same := range []func(*column, tableColumn) bool{
		func(c *column, t tableColumn) bool {
			return p.opts.Source.NoHeader && c.index < len(target) && target[c.index] == t
		},
		func(c *column, t tableColumn) bool { return c.name == t.Name },
		func(c *column, t tableColumn) bool { return c.header == t.Name },
		func(c *column, t tableColumn) bool { return c.name == plainName(t.Name) },
	} {
		for _, c := range p.columns {
			if i := slices.IndexFunc(free, func(t tableColumn) bool { return same(c, t) }); i >= 0 && c.origin != fromTable {
				c.name, c.typ, c.origin = free[i].Name, parseType(free[i].Type), fromTable
				free = slices.Delete(free, i, i+1)
			}
		}
	}
	return p.refuseUnmatched(target, func(c *column) bool { return c.header != "" })
}

func (p *Plan) refuseUnmatched(target []tableColumn, counts func(*column) bool) error {
	for _, c := range p.columns {
		if c.origin != fromTable && counts(c) {
			return fmt.Errorf("the file's column %d (%s) is not in table %s, whose columns are %s",
				c.index+1, source.Quote(c.header), p.table(), strings.Join(namesOf(target), ", "))
		}
	}
	return nil
}

// checkMatch accounts for the columns that only the file or the table has, now
// that it is known which of the nameless ones hold values.
func (p *Plan) checkMatch(target []tableColumn) error {
	if err := p.refuseUnmatched(target, func(*column) bool { return true }); err != nil {
		return err
	}
	absent := namesOf(filter(target, func(t tableColumn) bool {
		return !slices.ContainsFunc(p.columns, func(c *column) bool { return c.name == t.Name })
	}))
	switch {
	case len(absent) == 0:
	case p.opts.Source.NoHeader:
		return errors.New("with --no-header the file must have all of the table's columns, in order; it lacks " + strings.Join(absent, ", "))
	default:
		p.note("the file lacks %s, which will be NULL or the column's default", strings.Join(absent, ", "))
	}
	return nil
}

func namesOf(columns []tableColumn) []string {
	names := make([]string, len(columns))
	for i, c := range columns {
		names[i] = c.Name
	}
	return names
}
