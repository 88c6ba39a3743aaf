// Package write runs INSERT, UPDATE, DELETE, MERGE and COPY FROM on encrypted tables.
// The engine computes and checks each row, and the proxy puts it in the transaction.
package write

import (
	"context"
	"fmt"
	"slices"

	"github.com/pgslrq/pgslrq/internal/host/spill"
	"github.com/pgslrq/pgslrq/internal/sql/audit"
	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/link"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/internal/sql/plan"
	"github.com/pgslrq/pgslrq/internal/sql/splice"
	"github.com/pgslrq/pgslrq/internal/sql/statement"
	"github.com/pgslrq/pgslrq/internal/sql/stubs"
	"github.com/pgslrq/pgslrq/internal/sql/supply"
	"github.com/pgslrq/pgslrq/internal/sql/txn"
	"github.com/pgslrq/pgslrq/internal/sql/wire"
	"github.com/pgslrq/pgslrq/slrq"
)

// A Runner serves one session.
type Runner struct {
	Engine   *link.Engine
	Stubs    *stubs.Session
	Planner  plan.Planner
	Supplier *supply.Supplier
	Tx       *txn.Manager
	Spill    *spill.Pool
}

// A run is one write under way.
type run struct {
	*Writer
	plan    *plan.Plan
	out     link.RowFunc
	changed []uint64 // a bit for each row of the target's read
	count   int64
}

// Run runs a plan that writes. view is the tables as they were before it. out gets RETURNING's rows.
func (r *Runner) Run(ctx context.Context, tx *txn.Transaction, view *slrq.Tx, p *plan.Plan, rows *supply.Supplied, trace *audit.Trace, out link.RowFunc) (tag string, err error) {
	q := rows.Query
	x := &run{Writer: r.NewWriter(tx, q.Write.Relation), plan: p, out: out}
	defer x.Close()
	tx.Upserted = tx.Upserted || q.Write.Conflict != nil || p.Stmt.Kind == statement.Merge
	call := rows.Call
	if q.Write.Old >= 0 {
		call = call.With(call.SQL, rows.Refs)
	}
	if q.Write.Conflict != nil {
		err = (&upsert{run: x, view: view, rows: rows, trace: trace}).all(ctx)
	} else {
		err = x.apply(ctx, q.Rewritten, call)
	}
	if err == nil {
		err = x.Finish(ctx)
	}
	if p.Stmt.Kind == statement.Insert {
		return fmt.Sprintf("INSERT 0 %d", x.count), x.Reword(err)
	}
	return fmt.Sprintf("%s %d", p.Stmt.Verb(), x.count), x.Reword(err)
}

// apply runs a rewritten write, and makes the change that each of its rows stands for.
func (x *run) apply(ctx context.Context, text lex.Text, call link.Call) error {
	p := x.plan
	call.Results = slices.Repeat(wire.AllBinary, splice.WriteColumns)
	if p.Fields != nil {
		call.Results = append(call.Results, wire.Formats(p.Results, len(p.Fields.Fields))...)
	}
	engine := x.runner.Engine
	return p.Locate(text, engine.Run(&link.Reply{OnNotice: engine.Client().Write, OnRow: func(row []byte) error {
		values, err := wire.SplitRow(row)
		if err != nil {
			return err
		}
		if ref := values[splice.OldColumn]; ref != nil {
			if first, err := x.delete(ctx, ref); !first || err != nil {
				return err
			}
		}
		if record := values[splice.NewColumn]; record != nil {
			if err := x.InsertRecord(ctx, record, values[splice.ExtrasColumn]); err != nil {
				return err
			}
		}
		if x.count++; p.Fields == nil {
			return nil
		}
		return x.out(wire.JoinRow(values[splice.WriteColumns:]...))
	}}, call))
}

// delete reports false if a join has given the row before.
func (x *run) delete(ctx context.Context, ref []byte) (first bool, err error) {
	place, row, err := supply.SplitRef(ref)
	if err != nil {
		return false, err
	}
	if place > 0 {
		word, bit := int(place/64), uint64(1)<<(place%64)
		if word >= len(x.changed) {
			x.changed = append(x.changed, make([]uint64, word+1-len(x.changed))...)
		}
		if x.changed[word]&bit != 0 && x.plan.Stmt.Kind == statement.Merge {
			return false, pgerr.New(pgerr.Cardinality, "MERGE command cannot affect row a second time").
				WithHint("Ensure that not more than one source row matches any one target row.")
		} else if x.changed[word]&bit != 0 {
			return false, nil
		}
		x.changed[word] |= bit
	}
	return true, x.Delete(ctx, row)
}

// Refill inserts the rows of a call whose SQL [splice.Refill] made.
func (w *Writer) Refill(ctx context.Context, call link.Call) error {
	call.Results = wire.AllBinary
	engine := w.runner.Engine
	return w.Reword(pgerr.Unplaced(engine.Run(&link.Reply{Err: engine.SpeakUTF8(), OnNotice: engine.Client().Write, OnRow: func(row []byte) error {
		values, err := wire.SplitRow(row)
		if err != nil {
			return err
		}
		return w.InsertRecord(ctx, values[0], values[1])
	}}, call)))
}
