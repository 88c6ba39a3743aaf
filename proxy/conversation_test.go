package proxy_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
	"github.com/pgslrq/pgslrq/proxy"
)

var conversations = flag.Int("conversations", 25, "how many random conversations to play")

// repertoire works on t, which the proxy has encrypted, and on o. No answer
// depends on the order of rows.
var repertoire = []string{
	"BEGIN", "BEGIN", "COMMIT", "COMMIT", "ROLLBACK", "COMMIT AND CHAIN", "ROLLBACK AND CHAIN",
	"SAVEPOINT a", "SAVEPOINT b", "ROLLBACK TO a", "ROLLBACK TO b", "RELEASE a",
	"INSERT INTO t VALUES (1), (2)", "INSERT INTO t VALUES (3) RETURNING n", "INSERT INTO o VALUES (1)", "INSERT INTO t TABLE o",
	"UPDATE t SET n = n + 1", "DELETE FROM t WHERE n > 3", "INSERT INTO t VALUES (4), (NULL)",
	"SELECT 0 FROM t", "SELECT n FROM t ORDER BY n", "SELECT count(*) FROM t, o", "SELECT 1", "SELECT 1 / count(*) FROM o",
	"COPY (SELECT sum(n) FROM t) TO STDOUT", "DECLARE c NO SCROLL CURSOR FOR SELECT 0 FROM t", "FETCH c", "CLOSE c",
	"PREPARE q AS SELECT sum(n) FROM t", "EXECUTE q", "DEALLOCATE ALL", "",
}

func randomConversation(r *rand.Rand) (messages []pgproto3.FrontendMessage) {
	pick := func(from ...string) string { return from[r.IntN(len(from))] }
	add := func(more ...pgproto3.FrontendMessage) { messages = append(messages, more...) }
	for range 40 {
		statement, portal, rows := pick("", "", "", "s"), pick("", "", "", "p"), 2*r.Uint32N(2)
		run := func() {
			add(&pgproto3.Close{ObjectType: 'P', Name: portal}, &pgproto3.Bind{DestinationPortal: portal, PreparedStatement: statement},
				&pgproto3.Describe{ObjectType: 'P', Name: portal}, &pgproto3.Execute{Portal: portal, MaxRows: rows})
		}
		switch r.IntN(10) {
		case 0, 1:
			add(&pgproto3.Sync{}, &pgproto3.Query{String: pick(repertoire...)})
		case 2:
			add(&pgproto3.Sync{}, &pgproto3.Query{String: pick(repertoire...) + ";" + pick(repertoire...) + ";" + pick(repertoire...)})
		case 3, 4, 5:
			add(&pgproto3.Parse{Name: statement, Query: pick(repertoire...)})
			run()
		case 6:
			statement = pick("s", "q")
			run()
		case 7:
			add(&pgproto3.Parse{Name: statement, Query: pick(repertoire...)})
			run()
			add(&pgproto3.Execute{Portal: portal, MaxRows: rows})
		case 8:
			add(&pgproto3.Close{ObjectType: pick("S", "P")[0], Name: pick("s", "p")})
		case 9:
			add(&pgproto3.Sync{})
		}
	}
	return append(messages, &pgproto3.Sync{}, &pgproto3.Query{String: "COMMIT"},
		&pgproto3.Query{String: "SELECT n FROM t ORDER BY n; TABLE o; TRUNCATE t; TRUNCATE o; INSERT INTO t VALUES (1), (1), (2)"})
}

// play sends all the messages at once, and returns a line for each answer.
func play(t *testing.T, url string, messages []pgproto3.FrontendMessage) (answers []string) {
	conn := pgtest.Connect(t, url).PgConn()
	if err := conn.Conn().SetDeadline(time.Now().Add(time.Minute)); err != nil {
		t.Fatal(err)
	}
	pending, failed := 0, false
	for _, m := range messages {
		switch conn.Frontend().Send(m); m.(type) {
		case *pgproto3.Sync, *pgproto3.Query:
			pending++
		}
	}
	err := conn.Frontend().Flush()
	for pending > 0 && err == nil {
		var m pgproto3.BackendMessage
		m, err = conn.Frontend().Receive()
		line := fmt.Sprintf("%T", m)
		switch m := m.(type) {
		case *pgproto3.ErrorResponse:
			if !failed { // in a failed block, several errors may apply
				line += " " + m.Code
			}
		case *pgproto3.NoticeResponse:
			line += " " + m.Code
		case *pgproto3.DataRow, *pgproto3.CommandComplete, *pgproto3.CopyData:
			line += fmt.Sprintf(" %s", m)
		case *pgproto3.ReadyForQuery:
			line += " " + string(m.TxStatus)
			pending, failed = pending-1, m.TxStatus == 'E'
		}
		answers = append(answers, line)
	}
	if err != nil {
		t.Errorf("after %d answers: %v", len(answers), err)
	}
	return answers
}

// TestRandomConversations looks for a state of the transaction, statements or portals
// in which an encrypted table answers otherwise than a heap.
func TestRandomConversations(t *testing.T) {
	p, plain := startProxy(t, startClouds(t), proxy.Config{}), pgtest.Database(t)
	pgtest.Exec(t, p.url, "CREATE TABLE t (n int NOT NULL) USING slrq WITH (range_columns = 'n'); CREATE TABLE o (n int)")
	pgtest.Exec(t, plain, "CREATE TABLE t (n int NOT NULL); CREATE TABLE o (n int)")
	for seed := range uint64(*conversations) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			messages := randomConversation(rand.New(rand.NewPCG(seed, 0)))
			got, want := play(t, p.url+"&slrq.strategy=scan", messages), play(t, plain, messages)
			if strings.Join(got, "\n") == strings.Join(want, "\n") {
				return
			}
			same, syncs := 0, 0
			for ; same < min(len(got), len(want)) && got[same] == want[same]; same++ {
				if strings.Contains(got[same], "ReadyForQuery") {
					syncs++
				}
			}
			for _, m := range messages {
				if syncs < 0 {
					break
				}
				switch t.Logf("%T%[1]v", m); m.(type) {
				case *pgproto3.Sync, *pgproto3.Query:
					syncs--
				}
			}
			from := max(0, same-4)
			t.Errorf("\n got: %v\nwant: %v", got[from:min(len(got), same+3)], want[from:min(len(want), same+3)])
		})
	}
}
