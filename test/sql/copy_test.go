package sql

import (
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"
)

// copyIn sends data in pieces that end anywhere.
func copyIn(sql, data string) []step {
	steps := []step{&pgproto3.Query{String: sql}, await("CopyInResponse")}
	for piece := range slices.Chunk([]byte(data), 7+len(data)/50) {
		steps = append(steps, &pgproto3.CopyData{Data: piece})
	}
	return append(steps, &pgproto3.CopyDone{}, ready)
}

// copied returns the output of a COPY TO.
func (s *session) copied(sql string) (data string) {
	for _, line := range s.play(query(sql)...) {
		if quoted, ok := strings.CutPrefix(line, "CopyData "); ok {
			piece, _ := strconv.Unquote(quoted) // show quoted it
			data += piece
		}
	}
	return data
}

const copyTable = `CREATE TABLE t (k integer NOT NULL, price numeric(5,2) CHECK (price > 0) DEFAULT 9, note varchar(12))
	USING slrq WITH (range_columns = 'k, price')`

func TestCopyFrom(t *testing.T) {
	p := inSchema(t)
	p.must(copyTable)
	for _, c := range [][2]string{
		{"COPY t FROM STDIN", "1\t1.005\ta\\tb\n2\t\\N\t\\N\n\\.\n"},
		{"COPY t FROM STDIN CSV HEADER", "k,price,note\r\n3,1,\"two\r\nlines\"\r\n4,,\"\""},
		{"COPY t (note, k) FROM STDIN (FORMAT csv, DELIMITER ';', NULL 'NA', FORCE_NULL (note), HEADER match)", "note;k\n\"NA\";5\n"},
		{"COPY t FROM STDIN (ENCODING 'LATIN1')", "6\t1\t\xe9\n"},
		{"COPY t FROM STDIN", ""},
		{"COPY t FROM STDIN", "8\t1\ta\n\\.\n" + strings.Repeat("not data\n", 100_000)},
		{"COPY t FROM STDIN CSV", "9,1,\"\\.\"\n10,1,a\n"},
		{`COPY t FROM STDIN (FORMAT csv, QUOTE '''', ESCAPE '\', NULL '%s$(x)')`, "11,%s$(x),'a\\'b'\n"},
		{"BEGIN; COPY t (k) FROM STDIN; SELECT count(*) FROM t WHERE k > 5; ROLLBACK", "7\n"},
	} {
		p.same(copyIn(c[0], c[1])...)
		p.run("SELECT * FROM t WHERE k > 0")
	}
}

func TestCopyFinishesRowsAsInsertDoes(t *testing.T) {
	p := inSchema(t)
	p.must("CREATE DOMAIN code AS varchar(3) DEFAULT 'dom' CHECK (VALUE <> 'bad')",
		`CREATE TABLE t (id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, s serial, n integer, name text, "a ""b" varchar(2)[], c code,
			twice integer GENERATED ALWAYS AS (2 * n) STORED CHECK (twice < 100), bits bit(3), pad char(4) DEFAULT 'x', at timestamp(0))
			USING slrq WITH (range_columns = 'n')`)
	for _, c := range [][2]string{
		{"COPY t (n, name) FROM STDIN CSV", "1,a\n2,b\n"},
		{`COPY t (id, "a ""b", bits, pad, at) FROM STDIN`, "50\t[2:3]={ab,NULL}\t101\tab\t2026-01-01 00:00:00.6\n"},
		{"COPY t FROM STDIN", "51\t7\t3\tc\t{}\tabc\t\\N\t\\N\t\\N\n"},
		{"COPY t (id, c) FROM STDIN -- 23514", "60\tbad\n"},
		{`COPY t (id, "a ""b") FROM STDIN -- 22001`, "61\t{abc}\n"},
		{"COPY t (id, n) FROM STDIN -- 23514", "62\t50\n"},
		{"COPY t (id) FROM STDIN -- 23505", "63\n50\n"},
	} {
		p.same(copyIn(c[0], c[1])...)
		p.run(`SELECT id, n, name, "a ""b", c, twice, bits, pad, at FROM t`)
	}
}

func TestCopyNamesTheLineOfARefusedRow(t *testing.T) {
	p := inSchema(t)
	p.must(copyTable)
	for _, c := range [][2]string{
		{"COPY t FROM STDIN -- 23502", "1\t1\ta\\nb\n\\N\t1\ta\n"},
		{"COPY t FROM STDIN CSV HEADER -- 23514", "k,price,note\n1,1,a\n1,-1,a\n"},
		{"COPY t FROM STDIN CSV HEADER -- 23502", "k,price,note\n" + strings.Repeat("1,1,\"a\n\"\"b\"\n", 20_000) + ",1,\"a\nb\"\n1,1,\"c\nd\"\n"},
		{"COPY t FROM STDIN CSV -- 23514", "1,1,a\r\n1,1,\"a\r\nb\"\r\n1,-1,a\r\n"},
		{`COPY t FROM STDIN (FORMAT csv, ESCAPE '\') -- 23514`, "1,1,a\n1,1,\"a\\\"\nb\"\n1,-1,a\n"},
	} {
		p.same(copyIn(c[0], c[1])...)
		got, _, _ := strings.Cut(p.proxy.last.Where, ":")
		want, _, _ := strings.Cut(p.plain.last.Where, ":")
		if got != want || want == "" {
			t.Errorf("%s of %.40q fails at %q, want %q", c[0], c[1], got, want)
		}
	}
}

func TestCopyEndsAtATimeout(t *testing.T) {
	p := inSchema(t)
	p.must(copyTable)
	p.proxy.play(query("SET statement_timeout = 200")...)
	p.proxy.play(&pgproto3.Query{String: "COPY t FROM STDIN CSV"}, await("CopyInResponse"))
	time.Sleep(400 * time.Millisecond)
	p.proxy.play(&pgproto3.CopyData{Data: []byte("1,1,a\n")}, &pgproto3.CopyDone{}, ready)
	if got := p.proxy.last; got.Code != "57014" {
		t.Errorf("a COPY whose data came late gave %s %q", got.Code, got.Message)
	}
	p.proxy.play(query("RESET statement_timeout")...)
	p.same(copyIn("COPY t FROM STDIN CSV", "3,1,a\n")...)
	p.run("TABLE t")
}

func TestBadCopyChangesNothing(t *testing.T) {
	p := inSchema(t)
	p.must(copyTable, "INSERT INTO t VALUES (0)")
	good := strings.Repeat("1,1,a\n", 500)
	for _, c := range [][3]string{
		{"x,1,a", "k", "22P02"}, {"1,1000,a", "price", "22003"}, {"1,1,far too long a note", "note", "22001"}, {"1,1", "", "22P04"}, {"1,1,a,b", "", "22P04"},
		{"1,1,\xff", "", "22021"}, {",1,a", "", "23502"}, {"1,-1,a", "", "23514"}, {`1,1,"open`, "", "22P04"},
	} {
		bad, column, code := c[0], c[1], c[2]
		p.same(copyIn("COPY t FROM STDIN CSV -- "+code, good+bad+"\n"+strings.Repeat("1,1,a\n", min(len(column), 1)))...)
		want := "COPY t, line 501"
		if column != "" {
			want += ", column " + column
		} else if strings.HasSuffix(bad, "open") {
			want = "COPY t, line 50"
		}
		if !strings.HasPrefix(p.proxy.last.Where, want) {
			t.Errorf("%q is reported at %q, want %q", bad, p.proxy.last.Where, want)
		}
	}
	p.same(&pgproto3.Query{String: "COPY t FROM STDIN CSV"}, await("CopyInResponse"), &pgproto3.CopyData{Data: []byte(good)}, &pgproto3.CopyFail{Message: "no"}, ready, failsWith("57014"))
	p.same(copyIn("COPY t FROM STDIN BINARY -- 22P04", "not binary")...)
	p.run("COPY t (nope) FROM STDIN -- 42703", "COPY t (k, k) FROM STDIN -- 42701", "TABLE t")
	for _, options := range []string{"FORMAT nope", "DELIMITER 'ab'", "DELIMITER ''", "QUOTE 'a'", "FORMAT binary, NULL ''", "ENCODING 'nope'", "program 'true'", "HEADER, HEADER"} {
		for _, s := range []*session{p.proxy, p.plain} {
			s.play(query("COPY t FROM STDIN (" + options + ")")...)
		}
		if got, want := p.proxy.last, p.plain.last; got.Code != want.Code || got.Message != want.Message || want.Code == "" {
			t.Errorf("%s gives %s %q, want %s %q", options, got.Code, got.Message, want.Code, want.Message)
		}
	}

	// A client that goes away in the middle has committed nothing.
	gone := open(t, product.DSN)
	gone.play(&pgproto3.Query{String: "COPY " + t.Name() + ".t FROM STDIN CSV"}, await("CopyInResponse"))
	gone.wire.Frontend.Send(&pgproto3.CopyData{Data: []byte(good)})
	if err := gone.wire.Frontend.Flush(); err != nil {
		t.Fatal(err)
	}
	gone.wire.Conn.Close()
	p.run("TABLE t")
}

func TestCopyTo(t *testing.T) {
	p := inSchema(t)
	p.must(copyTable, `INSERT INTO t VALUES (1, 1, E'\b\t\n\x0b\f\r\x01\\'), (2, NULL, ''), (3, 1, '\.'), (4, 1, 'NA'), (5, 1, 'a,"b''|é'), (6, 1, NULL)`,
		"CREATE TABLE one (a integer, b text) USING slrq WITH (range_columns = 'a')", "INSERT INTO one VALUES (1, 'x')")
	for _, options := range []string{
		"", "BINARY", "CSV", "(HEADER, DELIMITER '|', NULL 'NA')", "CSV HEADER FORCE QUOTE *", "(FORMAT csv, FORCE_QUOTE (note), NULL 'NA')",
		"(FORMAT csv, QUOTE '''', DELIMITER '|')", `CSV ESCAPE '\'`, "(ENCODING 'UTF8')", "(FORMAT csv, FORCE_QUOTE (nope)) -- 42703", "(DELIMITER 'ab') -- 0A000",
	} {
		p.run("COPY (SELECT * FROM t ORDER BY k) TO STDOUT "+options, "COPY (SELECT note FROM t WHERE k = 3) TO STDOUT "+options,
			"COPY (SELECT * FROM t WHERE false) TO STDOUT "+options)
	}
	p.run("COPY one TO STDOUT", "COPY one (b, a) TO STDOUT CSV HEADER", "COPY BINARY one TO STDOUT", "COPY BINARY one TO STDOUT (HEADER false)", "COPY one (nope) TO STDOUT -- 42703",
		"COPY (SELECT a AS x, b AS x FROM one) TO STDOUT (FORMAT csv, FORCE_QUOTE (x))",
		"COPY (DELETE FROM one RETURNING b) TO STDOUT", "TABLE one")
}
