package proxy

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/pgslrq/pgslrq/internal/sql/sqlrewrite"
	"github.com/pgslrq/pgslrq/slrq"
)

// utility runs any statement but a query, a COPY and a CREATE, whose names may be
// of encrypted tables.
func (s *session) utility(ctx context.Context, cmd *command) (string, error) {
	stmt := cmd.stmt
	env, err := s.lookup(cmd, stmt.Names...)
	if err != nil {
		return "", err
	}
	var tables []*relation
	var others []string
	for i, r := range env.Relations {
		if !r.encrypted() {
			others = append(others, stmt.Names[i].String())
		} else if !slices.ContainsFunc(tables, func(t *relation) bool { return t.OID == r.OID }) {
			tables = append(tables, r)
		}
	}
	if len(tables) == 0 || stmt.Kind == sqlrewrite.Harmless {
		if len(tables) > 0 || slices.ContainsFunc(env.Relations, func(r *relation) bool { return r != nil && r.View != "" }) {
			s.begin().reshaped = true // it may make or rename a view over a stub
			return s.passDDL(cmd)
		}
		return cmd.relay()
	}
	if err := env.usable(); err != nil {
		return "", err
	}

	switch stmt.Kind {
	case sqlrewrite.Drop:
		return "DROP TABLE", s.dropTables(ctx, stmt, env, tables, others)
	case sqlrewrite.RenameTable, sqlrewrite.SetSchema:
		return s.moveTable(ctx, cmd, env, tables[0])
	case sqlrewrite.Reindex:
		return "REINDEX", s.reindex(ctx, env, tables[0])
	case sqlrewrite.Truncate, sqlrewrite.Vacuum:
		if len(others) > 0 {
			return "", sqlrewrite.Unsupported(cmd.trace.command+" together with other relations", "Give it a statement of its own.")
		}
		if stmt.Kind == sqlrewrite.Truncate {
			return "TRUNCATE TABLE", s.truncate(ctx, env, tables)
		}
		if stmt.Node.GetVacuumStmt().IsVacuumcmd {
			return "VACUUM", s.server.catalog.sync(ctx, true)
		}
		return "ANALYZE", s.server.catalog.sync(ctx, true)
	}
	return "", stmt.Refusal()
}

// passDDL runs a statement unchanged, but leaves its commit to the proxy.
func (s *session) passDDL(cmd *command) (string, error) {
	r := &reply{onNotice: s.client.write}
	err := s.run(r, cmd.call)
	return r.tag, err
}

// comment runs COMMENT ON TABLE, which the engine refuses for a foreign table.
func (s *session) comment(_ context.Context, cmd *command) (string, error) {
	node := cmd.stmt.Node.GetCommentStmt()
	parts := []string{"", ""}
	for _, part := range node.GetObject().GetList().GetItems() {
		parts = append(parts, part.GetString_().GetSval())
	}
	parts = parts[len(parts)-3:]
	env, err := s.lookup(cmd, sqlrewrite.Name{Database: parts[0], Schema: parts[1], Relation: parts[2]})
	if err != nil {
		return "", err
	}
	t := env.Relations[0]
	if !t.encrypted() {
		return cmd.relay()
	}
	if err := env.usable(); err != nil {
		return "", err
	}
	return "COMMENT", s.exec("COMMENT ON FOREIGN TABLE " + qualified(t.Schema, t.Name) + " IS " + quoteLiteral(node.Comment))
}

func (s *session) dropTables(ctx context.Context, stmt *sqlrewrite.Statement, env *environment, tables []*relation, others []string) error {
	if err := env.writable("DROP TABLE"); err != nil {
		return err
	}
	var stubs []string
	for _, t := range tables {
		if err := s.register(t.OID, "", nil); err != nil {
			return err
		}
		stubs = append(stubs, qualified(t.Schema, t.Name))
	}
	list := func(names []string) string {
		text := strings.Join(names, ", ")
		if stmt.IfExists {
			text = "IF EXISTS " + text
		}
		if stmt.Cascade {
			text += " CASCADE"
		}
		return text
	}
	// The engine checks ownership, and what depends on the stubs.
	if err := s.execAloud("DROP FOREIGN TABLE " + list(stubs)); err != nil {
		return rename(err, "foreign table ", "table ")
	}
	if len(others) > 0 {
		if err := s.execAloud("DROP TABLE " + list(others)); err != nil {
			return err
		}
	}
	tx := s.snapshot(env)
	tx.wrote, tx.reshaped = true, true
	for _, t := range tables {
		if err := tx.confirm(ctx, t); err != nil {
			return err
		}
		if err := tx.DropTable(ctx, t.tableName()); err != nil {
			return err
		}
	}
	return nil
}

// moveTable runs ALTER TABLE … RENAME TO or SET SCHEMA.
func (s *session) moveTable(ctx context.Context, cmd *command, env *environment, t *relation) (string, error) {
	if err := env.writable("ALTER TABLE"); err != nil {
		return "", err
	}
	if err := s.register(t.OID, "", nil); err != nil {
		return "", err
	}
	tag, err := s.passDDL(cmd)
	if err != nil {
		return "", err
	}
	meta := *t.meta
	if cmd.stmt.Kind == sqlrewrite.RenameTable {
		meta.Name = cmd.stmt.Label
	} else {
		meta.Schema = cmd.stmt.Label
	}
	tx := s.snapshot(env)
	tx.wrote, tx.reshaped = true, true
	if err := tx.confirm(ctx, t); err != nil {
		return "", err
	}
	if err := tx.AlterTable(ctx, t.tableName(), tableName(meta.Schema, meta.Name), meta.marshal()); err != nil {
		return "", err
	}
	return tag, s.register(t.OID, t.TableID, meta.marshal())
}

func (s *session) truncate(ctx context.Context, env *environment, tables []*relation) error {
	if err := env.writable("TRUNCATE TABLE"); err != nil {
		return err
	}
	for _, t := range tables {
		if err := s.require(t, "TRUNCATE", nil); err != nil {
			return err
		}
	}
	tx := s.snapshot(env)
	tx.wrote, tx.resized = true, true
	for _, t := range tables {
		if err := tx.confirm(ctx, t); err != nil {
			return err
		}
		if err := tx.Truncate(ctx, t.tableName()); err != nil {
			return err
		}
	}
	return nil
}

// reindex rebuilds the index of the committed rows. It changes no row, so it
// stands outside the transaction.
func (s *session) reindex(ctx context.Context, env *environment, t *relation) error {
	if !t.Owned {
		return newError(codeNoPrivilege, "must be owner of table %s", t.Name)
	}
	if err := s.snapshot(env).confirm(ctx, t); err != nil {
		return err
	}
	if err := s.server.cfg.Client.Rebuild(ctx, t.tableName()); !errors.Is(err, slrq.ErrNoTable) {
		return err
	}
	return nil // this transaction made the table, and its commit builds the index
}
