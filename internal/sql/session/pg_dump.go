package session

import (
	"context"

	"github.com/pgslrq/pgslrq/internal/sql/link"
	"github.com/pgslrq/pgslrq/internal/sql/statement"
)

// With this, pg_dump forbids itself views and foreign tables, lest one have taken a table's place.
const restriction = "restrict_nonsystem_relation_kind"

// allowingFeed allows foreign tables while pg_dump reads an encrypted table, since
// the rows come through one. If run fails, the rollback puts the setting back.
func (s *session) allowingFeed(stmt *statement.Statement, run func(context.Context) error) func(context.Context) error {
	dumps := stmt.Kind == statement.CopyTo && stmt.Target.Relation != "" || stmt.Kind == statement.Declare && stmt.Label == "_pg_dump_cursor"
	if !dumps || len(stmt.Names) != 1 || s.link.State().Status != link.InBlock {
		return run
	}
	set := func(kinds string) error {
		return s.engine.Run(new(link.Reply), link.TextCall("SELECT pg_catalog.set_config($1, $2, true)", restriction, kinds))
	}
	return func(ctx context.Context) error {
		var kinds string
		err := s.engine.QueryJSON(&kinds, link.TextCall("SELECT pg_catalog.to_json(COALESCE(pg_catalog.current_setting($1, true), ''))", restriction))
		if err != nil {
			return err
		}
		if kinds == "" {
			return run(ctx)
		}
		env, err := s.answers.Stubs.Lookup(stmt.Names...)
		if err != nil {
			return err
		}
		if !env.Relations[0].Encrypted() {
			return run(ctx)
		}
		if err := set("view"); err != nil {
			return err
		}
		if err := run(ctx); err != nil {
			return err
		}
		return set(kinds)
	}
}
