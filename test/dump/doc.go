// Package dump runs pg_dump, pg_restore and pg_dumpall against the product, and
// compares what they restore with the same schema in plain PostgreSQL.
package dump
