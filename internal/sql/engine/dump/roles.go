package dump

import (
	"cmp"
	"context"
	"errors"
	"regexp"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pgslrq/pgslrq/internal/sql/engine"
)

// roles makes the dump's roles, and their memberships.
func (l *load) roles(ctx context.Context, tx pgx.Tx) error {
	present, err := names(ctx, tx.Conn(), "SELECT rolname FROM pg_authid")
	if err != nil {
		return err
	}
	for _, r := range l.Roles {
		verb := "CREATE"
		switch {
		case !slices.Contains(present, r.Name):
		case l.mirrors() && r.Name == engine.AdminRole:
			verb = "ALTER"
		case l.mirrors(): // the proxy's
			continue
		default:
			l.note("role %q was there already, and keeps its own password and attributes", r.Name)
			continue
		}
		l.ours[r.Name] = true
		name := " ROLE " + ident(r.Name)
		if _, err := tx.Exec(ctx, verb+name+" "+r.Attributes+"; COMMENT ON"+name+" IS "+literal(r.Comment)); err != nil {
			return err
		}
	}
	return grantAll(ctx, tx, slices.DeleteFunc(l.Members, func(m membership) bool { return !l.ours[m.Role] && !l.ours[m.Member] }))
}

// grantAll keeps each grantor that it can. From version 16 on, a grantor must hold
// the role with ADMIN OPTION, which another of the grants may bring.
func grantAll(ctx context.Context, tx pgx.Tx, grants []membership) error {
	// When no more can be made, those that bring the option give up their grantors first.
	slices.SortStableFunc(grants, func(a, b membership) int { return cmp.Compare(b.rank(), a.rank()) })
	for len(grants) > 0 {
		var left []membership
		for _, m := range grants {
			err := pgx.BeginFunc(ctx, tx, func(tx pgx.Tx) error {
				_, err := tx.Exec(ctx, m.sql())
				return err
			})
			if refusal, ok := errors.AsType[*pgconn.PgError](err); ok && isRefusal(refusal) && m.Grantor != "" {
				left = append(left, m)
			} else if err != nil {
				return err
			}
		}
		for i := range left {
			if len(left) == len(grants) && left[i].rank() == left[0].rank() {
				left[i].Grantor = ""
			}
		}
		grants = left
	}
	return nil
}

func (m membership) rank() int { return strings.Count(m.Options, "ADMIN") }

func (m membership) sql() string {
	sql := "GRANT " + ident(m.Role) + " TO " + ident(m.Member)
	if m.Options != "" {
		sql += " WITH " + m.Options
	}
	if m.Grantor != "" {
		sql += " GRANTED BY " + ident(m.Grantor)
	}
	return sql
}

func (p privilege) sql(object string) string {
	sql := "GRANT " + p.Name + " ON " + object + " TO "
	switch {
	case p.Grantee == "":
		return sql + "PUBLIC"
	case p.Grantable:
		return sql + ident(p.Grantee) + " WITH GRANT OPTION"
	}
	return sql + ident(p.Grantee)
}

// listSettings are those whose value PostgreSQL stores as a list of quoted names.
var listSettings = []string{"search_path", "temp_tablespaces", "unix_socket_directories",
	"local_preload_libraries", "session_preload_libraries", "shared_preload_libraries", "oauth_validator_libraries"}

var listItem = regexp.MustCompile(`"(?:[^"]|"")*"|[^,\s]+`)

func (s setting) sql() string {
	items := []string{s.Value}
	if found := listItem.FindAllString(s.Value, -1); found != nil && slices.Contains(listSettings, strings.ToLower(s.Name)) {
		items = found
		for i, item := range items {
			if len(item) > 1 && item[0] == '"' {
				items[i] = strings.ReplaceAll(item[1:len(item)-1], `""`, `"`)
			}
		}
	}
	for i := range items {
		items[i] = literal(items[i])
	}
	return pgx.Identifier(strings.Split(s.Name, ".")).Sanitize() + " = " + strings.Join(items, ", ")
}

func ident(name string) string { return pgx.Identifier{name}.Sanitize() }

// literal relies on standard_conforming_strings, which the session sets.
func literal(text string) string { return "'" + strings.ReplaceAll(text, "'", "''") + "'" }
