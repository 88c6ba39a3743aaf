package catalog

import (
	"context"

	"github.com/jackc/pgx/v5"
)

// listCommitNotes finds the notes of this database. The
// extension's half_commit.c writes them. A note may vanish while the query runs.
// pg_xact_status refuses an id from the future, as a note has after a recovery to an earlier time.
const listCommitNotes = `
SELECT xid, coalesce(CASE WHEN age(xid::xid8::xid) > 0 THEN pg_xact_status(xid::xid8) END, 'unknown'),
	coalesce(pg_read_file('slrq_commits/' || file, 0, 65536, true), '')
FROM pg_ls_dir('slrq_commits', true, false) AS file, split_part(file, '-', 2) AS xid
WHERE split_part(file, '-', 1) = (SELECT oid::text FROM pg_database WHERE datname = current_database())`

// A commitNote stands for a transaction that wrote both encrypted and plaintext tables.
type commitNote struct {
	XID    string
	Status string // as pg_xact_status gives it
	Text   string
}

// reportHalfCommits logs each transaction that the DSP may have committed, although
// the engine has not. It reports each once.
func (c *Catalog) reportHalfCommits(ctx context.Context) error {
	rows, _ := c.admin.Query(ctx, listCommitNotes)
	notes, err := pgx.CollectRows(rows, pgx.RowToStructByPos[commitNote])
	if err != nil {
		return err
	}
	for _, note := range notes {
		if note.Status == "in progress" {
			continue
		}
		// The DSP is asked only after the note has been written, so an empty note is harmless.
		if note.Status != "committed" && note.Text != "" {
			c.log.Warn("a transaction may be half committed", "xid", note.XID, "transaction", note.Text,
				"hint", "Its plaintext writes are gone. Check whether its encrypted tables have its writes.")
		}
		if _, err := c.admin.Exec(ctx, "SELECT slrq.remove_commit_note($1::text::xid8)", note.XID); err != nil {
			return err
		}
	}
	return nil
}
