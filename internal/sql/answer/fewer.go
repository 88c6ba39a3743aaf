package answer

import (
	"bytes"
	"cmp"
	"context"
	"maps"
	"slices"

	pg "github.com/pganalyze/pg_query_go/v5"

	"github.com/pgslrq/pgslrq/internal/sql/fewer"
	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/link"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/plan"
	"github.com/pgslrq/pgslrq/internal/sql/sqltype"
	"github.com/pgslrq/pgslrq/internal/sql/statement"
	"github.com/pgslrq/pgslrq/internal/sql/supply"
	"github.com/pgslrq/pgslrq/internal/sql/wire"
	"github.com/pgslrq/pgslrq/slrq"
)

// needFewer evaluates first what lets a query need fewer rows, at its version. It returns
// the query to run, which may have parameters in the place of some sub-selects.
func (a *Answerer) needFewer(ctx context.Context, q *query) (*query, error) {
	p := q.plan
	// A chosen scan shows the clouds nothing, and so must not be made twice.
	if p.Env.Strategy == slrq.ByScan || a.Engine.Foreign() || !q.Alone && a.Engine.Link.State().Status != link.InBlock ||
		!p.Stmt.Uses.Nodes["SubLink"] && len(p.Stmt.Uses.Joined) == 0 && !slices.ContainsFunc(p.Stmt.Uses.Selects, joins) {
		return q, nil
	}
	large, err := a.large(ctx, q)
	if len(large) == 0 || err != nil {
		return q, err
	}
	if hoist := fewer.SubSelects(p, large); hoist != nil {
		rows, ok, err := a.try(ctx, q, hoist.Select)
		if err != nil {
			return nil, err
		}
		if ok {
			if q, err = a.replan(q, hoist, rows[0]); err == nil {
				large, err = a.large(ctx, q)
			}
		}
		if err != nil {
			return nil, err
		}
	}
	for _, x := range large {
		join := fewer.Joins(q.plan, x)
		if join == nil {
			continue
		}
		rows, ok, err := a.try(ctx, q, join.Select)
		if ok && join.Text {
			err = a.Planner.AskCollations(q.plan)
		}
		if err != nil {
			return nil, err
		}
		if ok {
			join.Apply(rows)
		}
	}
	return q, nil
}

func joins(n *pg.SelectStmt) bool {
	return len(n.FromClause) > 1 || len(n.FromClause) == 1 && n.FromClause[0].GetJoinExpr() != nil
}

// large lists the searches that are worth narrowing.
func (a *Answerer) large(ctx context.Context, q *query) (large []*plan.Search, err error) {
	for _, x := range q.plan.Searches {
		if len(x.Boxes) == 0 || len(x.Layout.Keys) == 0 {
			continue
		}
		view, err := q.version.View()
		if err == nil {
			err = q.plan.Stubs[x.Relation].Confirm(ctx, view)
		}
		if err != nil {
			return nil, err
		}
		boxes := x.Boxes
		if x.Table.Oblivious { // whether more reads follow must not depend on where the boxes lie
			boxes = []slrq.Box{make(slrq.Box, len(x.Layout.Keys))}
		}
		if rows, err := supply.Estimate(ctx, view, x, boxes); err != nil {
			return nil, err
		} else if rows > supply.FewRows {
			large = append(large, x)
		}
	}
	return large, nil
}

// replan returns q as it is if the values cannot be put in it. Planning folds them into
// expressions that the engine might never have evaluated, so that too may fail.
func (a *Answerer) replan(q *query, hoist *fewer.Hoist, values []sqltype.Value) (*query, error) {
	req, ok := hoist.Apply(values)
	if !ok {
		return q, nil
	}
	var p *plan.Plan
	ok, err := a.attempt(q, func() (err error) {
		p, err = a.Planner.Plan(req)
		return err
	})
	if !ok || p == nil {
		return q, err
	}
	return &query{Command: q.with(req), plan: p, ticks: a.Ticks, version: q.version}, nil
}

// try runs a SELECT that has been made from a query, and reports false if it failed, or
// must not be run more often than the query would run it.
func (a *Answerer) try(ctx context.Context, q *query, stmt *statement.Statement) (rows [][]sqltype.Value, ok bool, err error) {
	cmd := q.with(q.Derive(stmt, pgerr.Nowhere))
	cmd.Results, cmd.internal = wire.AllBinary, true
	words, steady := map[string]bool{}, false
	for _, text := range append([]*statement.Statement{stmt}, q.plan.Query.Texts[1:]...) {
		lex.Mentions(text.SQL, func(word string) bool { words[word] = true; return false })
	}
	call := link.TextCall("SELECT pg_catalog.to_json(slrq.is_steady($1, $2))", link.TextArray(slices.Collect(maps.Keys(words))), stmt.SQL)
	if err := a.Engine.QueryJSON(&steady, call); !steady || err != nil {
		return nil, false, err
	}
	ok, err = a.attempt(q, func() error {
		inner, err := a.plan(ctx, cmd)
		if inner == nil {
			if err == nil {
				rows, err = a.Engine.Evaluate(cmd.Call)
			}
			return err
		}
		inner.version = q.version
		p := a.openPlan(inner)
		defer a.Release(p)
		_, err = p.runner.run(ctx, 0, func(body []byte) error {
			values, err := wire.SplitRow(bytes.Clone(body))
			row := make([]sqltype.Value, len(values))
			for i, data := range values {
				row[i] = sqltype.Value{Type: p.Fields.Fields[i].DataTypeOID, Data: data}
			}
			rows = append(rows, row)
			return err
		})
		return err
	})
	return rows, ok, err
}

// attempt runs f so that an error in what it evaluates leaves the transaction as it was:
// PostgreSQL might never have come to it. Outside a block, the query is the whole transaction.
func (a *Answerer) attempt(q *query, f func() error) (ok bool, err error) {
	const savepoint = `SAVEPOINT "pgslrq attempt"`
	e, inBlock := a.Engine, a.Engine.Link.State().Status == link.InBlock
	if inBlock {
		if err := e.Exec(savepoint); err != nil {
			return false, err
		}
	}
	switch err = f(); {
	case err == nil && inBlock:
		return true, e.Exec("RELEASE " + savepoint)
	case err == nil:
		return true, nil
	case pgerr.IsFatal(err) || !slices.Contains([]string{"0A", "21", "22", "42", "54"}, pgerr.From(err).Code[:2]):
		return false, err
	}
	e.Link.Abort()
	e.Untidy()
	if err := cmp.Or(e.Link.Wait(), e.Sync()); err != nil || !inBlock {
		q.ticks = -2 // its locks have gone, so its plan is checked again
		return false, err
	}
	e.Link.SetStatus(link.InBlock)
	return false, e.Exec("ROLLBACK TO "+savepoint, "RELEASE "+savepoint)
}
