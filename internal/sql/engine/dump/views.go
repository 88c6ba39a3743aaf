package dump

// A dump has no rows of a materialized view: pg_restore computes them again. No proxy
// runs during a load, so one that reads an encrypted table would come out silently
// empty. It is left unpopulated instead, which makes reading it an error.
// An encrypted materialized view is not refreshed: its rows are in the store.

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"regexp"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

var refreshEntry = regexp.MustCompile(`(?m)^\d+; \d+ \d+ MATERIALIZED VIEW DATA .*$`)

// allButRefreshes returns a list of an archive's entries for pg_restore.
func (l *load) allButRefreshes(ctx context.Context, archive string) (io.Reader, error) {
	list, err := exec.CommandContext(ctx, l.pgRestore, "--list", "--", archive).CombinedOutput()
	if err != nil {
		return nil, fmt.Errorf("pg_restore cannot read %s (%w): %.2000s", archive, err, list)
	}
	return bytes.NewReader(refreshEntry.ReplaceAll(list, nil)), nil
}

var errReadsEncrypted = errors.New("it reads an encrypted table")

// refreshViews goes round until no more can be filled, since one may read another.
func (l *load) refreshViews(ctx context.Context) error {
	for views := l.Views; len(views) > 0; {
		var left []string
		var causes []error
		for _, view := range views {
			err := pgx.BeginFunc(ctx, l.conn, func(tx pgx.Tx) error { return refresh(ctx, tx, view) })
			if _, refused := errors.AsType[*pgconn.PgError](err); refused || errors.Is(err, errReadsEncrypted) {
				left, causes = append(left, view), append(causes, err)
			} else if err != nil {
				return err
			}
		}
		if len(left) == len(views) {
			for i, view := range left {
				l.note("once the proxy runs, REFRESH MATERIALIZED VIEW %s: %v", view, causes[i])
			}
			break
		}
		views = left
	}
	return nil
}

// refresh tells by its locks what the view has read, through functions too.
func refresh(ctx context.Context, tx pgx.Tx, view string) error {
	if _, err := tx.Exec(ctx, "REFRESH MATERIALIZED VIEW "+view); err != nil {
		return err
	}
	var readEncrypted bool
	err := tx.QueryRow(ctx, `SELECT EXISTS (SELECT FROM pg_locks JOIN pg_class c ON c.oid = relation JOIN pg_am a ON a.oid = relam
		WHERE pid = pg_backend_pid() AND amname LIKE 'slrq%')`).Scan(&readEncrypted)
	if readEncrypted {
		return errReadsEncrypted
	}
	return err
}
