// Package dump copies an engine to files, and from them to an engine of the same
// major version or a later one. It goes straight to the engine, in a mode in which an
// encrypted table is empty. So a dump has the rows of plaintext tables, and no protected row.
//
// A dump is a folder: cluster.json has the roles and what lies outside the databases,
// and 0.dump, 1.dump and so on are pg_dump's archives of the databases. pg_dumpall
// would not do for the first: it cannot share a snapshot, its script overwrites the
// proxy's own role, and version 16 refuses the grants of roles that 15's writes.
package dump

import (
	"context"
	_ "embed"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/jackc/pgx/v5"

	"github.com/pgslrq/pgslrq/internal/host/disk"
	"github.com/pgslrq/pgslrq/internal/sql/engine"
)

const (
	clusterName = "cluster.json"
	// Version 1 had no registry, so the proxy matches its encrypted tables by name.
	formatVersion = 2
)

//go:embed cluster.sql
var clusterSQL string

// A cluster is all that pg_dump leaves out.
type cluster struct {
	Format  int  `json:"format"`
	Major   int  `json:"major"`   // of the server
	Dumper  int  `json:"dumper"`  // of pg_dump
	Private bool `json:"private"` // the engine was pgslrq's own

	Roles      []role       `json:"roles"`
	Members    []membership `json:"members"`
	Parameters []privilege  `json:"parameters"`
	Databases  []database   `json:"databases"` // the one that the proxy serves is first
	System     []setting    `json:"system"`    // from ALTER SYSTEM
	Views      []string     `json:"views"`     // the first database's populated plaintext materialized views, in SQL
	// Registry links the first database's encrypted tables to the tables that the DSP stores.
	Registry json.RawMessage `json:"registry,omitempty"`
	// Omitted names what the dump lacks.
	Omitted []string `json:"omitted"`
}

type role struct {
	Name       string    `json:"name"`
	Attributes string    `json:"attributes"` // as ALTER ROLE takes them
	Comment    string    `json:"comment"`
	Settings   []setting `json:"settings"`
}

type membership struct {
	Role    string `json:"role"`
	Member  string `json:"member"`
	Grantor string `json:"grantor"`
	Options string `json:"options"` // as GRANT takes them
}

type privilege struct {
	Name      string `json:"name"`
	On        string `json:"on,omitempty"` // a parameter's name
	Grantee   string `json:"grantee"`      // empty for PUBLIC
	Grantable bool   `json:"grantable"`
}

type database struct {
	Name       string      `json:"name"`
	Owner      string      `json:"owner"`
	Locale     string      `json:"locale"`     // as CREATE DATABASE takes it
	Attributes string      `json:"attributes"` // as ALTER DATABASE takes them
	Comment    string      `json:"comment"`
	Privileges []privilege `json:"privileges"`
	Settings   []setting   `json:"settings"`
}

type setting struct {
	Role  string `json:"role,omitempty"` // in a database's settings
	Name  string `json:"name"`
	Value string `json:"value"`
}

func archivePath(dir string, i int) string { return filepath.Join(dir, fmt.Sprint(i, ".dump")) }

// A Source is an engine that is being dumped.
type Source struct {
	server Server
	// reader keeps the snapshot, and watcher looks past it.
	reader, watcher *pgx.Conn
	pgDump          string
	dumper          int
	snapshot        string
}

// Open connects to an engine, and finds a pg_dump for it.
func Open(ctx context.Context, server Server) (_ *Source, err error) {
	s := &Source{server: server}
	if s.reader, err = server.connect(ctx); err != nil {
		return nil, err
	}
	if s.watcher, err = server.connect(ctx); err == nil {
		s.pgDump, s.dumper, err = engine.ProgramFor("pg_dump", majorOf(s.reader), server.Bin)
	}
	if err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// Close ends the connections.
func (s *Source) Close() {
	for _, conn := range []*pgx.Conn{s.reader, s.watcher} {
		if conn != nil {
			conn.Close(context.Background())
		}
	}
}

// Conn returns a connection that is outside the snapshot.
func (s *Source) Conn() *pgx.Conn { return s.watcher }

// Fix makes this instant the one that Write saves of the database that the proxy serves.
func (s *Source) Fix(ctx context.Context) error {
	begin := "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"
	if s.reader.PgConn().TxStatus() != 'I' {
		begin = "ROLLBACK; " + begin
	}
	if _, err := s.reader.Exec(ctx, begin); err != nil {
		return err
	}
	return s.reader.QueryRow(ctx, "SELECT pg_export_snapshot()").Scan(&s.snapshot)
}

// Instant returns a text that changes with every commit.
func (s *Source) Instant(ctx context.Context) (now string, err error) {
	err = s.watcher.QueryRow(ctx, "SELECT pg_current_snapshot()::text").Scan(&now)
	return now, err
}

// Write makes the dump in a new folder, and returns what it lacks. Fix comes first.
func (s *Source) Write(ctx context.Context, dir string) (omitted []string, _ error) {
	c := cluster{Format: formatVersion, Major: majorOf(s.reader), Dumper: s.dumper, Private: s.server.Private}
	var text []byte
	if err := s.reader.QueryRow(ctx, clusterSQL, s.server.Private).Scan(&text); err != nil {
		return nil, fmt.Errorf("read the engine's roles: %w", err)
	}
	if err := errors.Join(json.Unmarshal(text, &c), os.Mkdir(dir, 0o700)); err != nil {
		return nil, err
	}
	if err := s.readRegistry(ctx, &c); err != nil {
		return nil, fmt.Errorf("read the engine's list of encrypted tables: %w", err)
	}
	for i, db := range c.Databases {
		// A later version may have made a keyword of a name.
		args := []string{"--format=custom", "--quote-all-identifiers", "--no-tablespaces"}
		if i == 0 {
			args = append(args, "--snapshot="+s.snapshot)
		}
		file, err := os.OpenFile(archivePath(dir, i), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
		if err != nil {
			return nil, err
		}
		err = s.server.run(ctx, db.Name, nil, file, s.pgDump, args...)
		if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
			return nil, err
		}
	}
	text, err := json.MarshalIndent(c, "", " ")
	if err != nil {
		return nil, err
	}
	return c.Omitted, disk.WriteFile(filepath.Join(dir, clusterName), text)
}

// readRegistry finds nothing in an engine that a proxy of an older release is using.
func (s *Source) readRegistry(ctx context.Context, c *cluster) error {
	var present bool
	err := s.reader.QueryRow(ctx, `SELECT EXISTS (SELECT FROM pg_proc JOIN pg_authid a ON a.oid = proowner
		WHERE proname = 'export_registry' AND pronamespace = to_regnamespace('slrq') AND rolsuper)`).Scan(&present)
	if err != nil || !present {
		return err
	}
	return s.reader.QueryRow(ctx, "SELECT slrq.export_registry()").Scan(&c.Registry)
}

func readCluster(dir string) (*cluster, error) {
	path := filepath.Join(dir, clusterName)
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	c := new(cluster)
	switch err := json.Unmarshal(text, c); {
	case c.Format > formatVersion:
		return nil, fmt.Errorf("%s has format version %d, and this pgslrq reads version %d", path, c.Format, formatVersion)
	case err != nil || len(c.Databases) == 0:
		return nil, fmt.Errorf("%s is damaged", path)
	}
	return c, nil
}
