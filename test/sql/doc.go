// Package sql holds the differential tests: each plays the same messages to the
// whole product and to a plain PostgreSQL with the same rows, and compares the answers.
package sql
