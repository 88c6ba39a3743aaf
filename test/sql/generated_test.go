package sql

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/pgslrq/pgslrq/internal/testkit/sqltest"
)

// generated makes the generator's tables in the test's schema.
func generated(t *testing.T, seed uint64) (*sqltest.Generator, pair) {
	p, g := inSchema(t), sqltest.NewGenerator(seed, schemaOf(t))
	p.dropAtEnd(g.Twin())
	p.must(g.Setup(60)...)
	return g, p
}

// A tally counts generated statements. A refusal is an error that says that a statement
// is not supported; any other difference from PostgreSQL is wrong.
type tally struct{ statements, failing, refused, wrong atomic.Int64 }

// maxReports ends a run, since one wrong write makes many later answers differ.
const maxReports = 10

// TestGenerated makes random reads and writes, in and out of transactions, in two sessions.
func TestGenerated(t *testing.T) {
	var n tally
	var running sync.RWMutex // a session drops its tables alone, since that can fail another's DDL
	t.Run("in", func(t *testing.T) {
		for i := range uint64(2) {
			t.Run(fmt.Sprint(i), func(t *testing.T) {
				t.Parallel()
				running.RLock()
				t.Cleanup(running.Unlock)
				defer running.Lock()
				defer running.RUnlock()
				g, p := generated(t, *seed*2+i)
				p.proxy.must("SET slrq.strategy = 'fetch'")
				w := walk{p, g, rand.New(rand.NewPCG(*seed, i)), &n, 0}
				for w.done < *steps/2 && n.wrong.Load() < maxReports {
					w.step()
				}
				w.follow("COMMIT")
				for _, table := range append(sqltest.Tables(), sqltest.LinkedTables()...) {
					p.run("TABLE " + schemaOf(t) + "." + table)
					if err := product.Client.Verify(t.Context(), schemaOf(t)+"."+table); err != nil {
						t.Error(err)
					}
				}
			})
		}
	})
	t.Logf("PostgreSQL %s: %d statements, %d wrong, %d refused; %d fail in plain PostgreSQL too",
		open(t, plainURL).must("SHOW server_version"), n.statements.Load(), n.wrong.Load(), n.refused.Load(), n.failing.Load())
	if n.failing.Load() > n.statements.Load()/5 {
		t.Error("too many of the statements fail to test much")
	}
}

// A walk is one session's course.
type walk struct {
	pair
	g    *sqltest.Generator
	rand *rand.Rand
	*tally
	done int
}

func (w *walk) step() {
	table, savepoint := sqltest.Tables()[w.rand.IntN(len(sqltest.Tables()))], fmt.Sprint("s", w.rand.IntN(2))
	switch n := w.rand.IntN(400); {
	case n < 210:
		w.ask(w.g.Query())
	case n < 300:
		w.ask(w.g.Linked())
	case n < 345:
		w.ask(w.g.Write())
	case n < 360:
		w.must(w.g.Setting())
	case n < 366: // SLRQ is by far the dearest way to read so few rows
		w.proxy.must("SET slrq.strategy = '" + []string{"index", "auto", "scan", "fetch"}[min(w.rand.IntN(12), 3)] + "'")
	case n < 376:
		w.follow("COMMIT")
	case n < 378:
		w.follow("ROLLBACK")
	case n < 386:
		w.follow("BEGIN; SAVEPOINT " + savepoint)
		w.ask(w.g.Write(), w.g.Linked())
	case n < 389:
		w.follow([]string{"ROLLBACK TO ", "ROLLBACK TO ", "RELEASE "}[w.rand.IntN(3)] + savepoint)
	case n < 393:
		w.follow("BEGIN")
		w.ask(w.g.Cursor()...)
	case n < 394:
		w.must("REINDEX TABLE " + table)
	case n < 395:
		w.follow("BEGIN; SAVEPOINT emptied", "TRUNCATE "+table)
		w.ask(w.g.Write(), w.g.Query(), "SELECT count(*) FROM "+table)
		w.follow("ROLLBACK TO emptied")
	case n < 396:
		w.ask(w.g.Write() + "; SELECT 1 / 0")
	default:
		w.ask("TABLE " + table)
	}
	if w.plain.last.Code != "" { // a transaction may have failed
		w.follow("ROLLBACK TO "+savepoint, "COMMIT", "CLOSE ALL")
	}
}

// follow compares statements that control the transaction, which may have failed.
func (w *walk) follow(statements ...string) {
	for _, sql := range statements {
		w.alike(query(sql)...)
	}
}

// ask compares and counts statements, up to the first that fails.
func (w *walk) ask(statements ...string) {
	for _, sql := range statements {
		steps := query(sql)
		if format := int16(w.rand.IntN(4)); format < 2 && !strings.Contains(sql, "; ") && !strings.Contains(sql, "SELECT a FROM") && !strings.HasSuffix(sql, "RETURNING a") {
			steps = extended(sql, format) // a row in binary has its type's OID
		}
		w.done++
		w.statements.Add(1)
		got := w.proxy.play(steps...)
		if w.proxy.last.Code == "0A000" && !strings.HasPrefix(w.proxy.last.Message, "FULL JOIN") {
			if w.refused.Add(1) <= maxReports {
				w.t.Errorf("%s\nis refused: %s", sql, w.proxy.last.Message)
			}
			w.plain.play(query("SELECT 1 / 0")...)
			return
		}
		want := w.plain.play(steps...)
		if w.plain.last.Code != "" { // what came before an error is no answer
			got, want = got[max(0, len(got)-2):], want[len(want)-2:]
			if w.plain.last.Code == "23505" && w.proxy.last.Code == "23505" { // a row may break several keys
				got, want = got[1:], want[1:]
			}
			w.failing.Add(1)
			if code := w.plain.last.Code; strings.HasPrefix(code, "42") && code != "42803" && code != denied {
				w.t.Errorf("%s\nis not SQL: %s", sql, w.plain.last.Message)
			}
		}
		if diff := sqltest.Diff(got, want); diff != "" {
			w.wrong.Add(1)
			w.t.Errorf("statement %d: %s\n%s\nerrors: %q, want %q", w.done, sql, diff, w.proxy.last.Message, w.plain.last.Message)
		}
		if w.plain.last.Code != "" || w.proxy.last.Code != "" {
			w.plain.play(query("SELECT 1 / 0")...)
			w.proxy.play(query("SELECT 1 / 0")...)
			return
		}
	}
}
