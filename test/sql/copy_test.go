package sql

import (
	"slices"
	"strconv"
	"strings"
	"testing"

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
		{"BEGIN; COPY t (k) FROM STDIN; SELECT count(*) FROM t WHERE k > 5; ROLLBACK", "7\n"},
	} {
		p.same(copyIn(c[0], c[1])...)
		p.run("SELECT * FROM t WHERE k > 0")
	}
}

func TestBadCopyChangesNothing(t *testing.T) {
	p := inSchema(t)
	p.must(copyTable, "INSERT INTO t VALUES (0)")
	good := strings.Repeat("1,1,a\n", 500)
	for bad, column := range map[string]string{
		"x,1,a": "k", "1,1000,a": "price", "1,1,far too long a note": "note", "1,1": "", "1,1,a,b": "", "1,1,\xff": "", ",1,a": "", "1,-1,a": "", `1,1,"open`: "",
	} {
		p.same(copyIn("COPY t FROM STDIN CSV", good+bad+"\n"+strings.Repeat("1,1,a\n", min(len(column), 1)))...)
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
	p.same(&pgproto3.Query{String: "COPY t FROM STDIN CSV"}, await("CopyInResponse"), &pgproto3.CopyData{Data: []byte(good)}, &pgproto3.CopyFail{Message: "no"}, ready)
	p.same(copyIn("COPY t FROM STDIN BINARY", "not binary")...)
	p.run("COPY t (nope) FROM STDIN", "COPY t (k, k) FROM STDIN", "TABLE t")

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
		"(FORMAT csv, QUOTE '''', DELIMITER '|')", `CSV ESCAPE '\'`, "(ENCODING 'UTF8')", "(FORMAT csv, FORCE_QUOTE (nope))", "(DELIMITER 'ab')",
	} {
		p.run("COPY (SELECT * FROM t ORDER BY k) TO STDOUT "+options, "COPY (SELECT note FROM t WHERE k = 3) TO STDOUT "+options,
			"COPY (SELECT * FROM t WHERE false) TO STDOUT "+options)
	}
	p.run("COPY one TO STDOUT", "COPY one (b, a) TO STDOUT CSV HEADER", "COPY BINARY one TO STDOUT", "COPY BINARY one TO STDOUT (HEADER false)", "COPY one (nope) TO STDOUT",
		"COPY (SELECT a AS x, b AS x FROM one) TO STDOUT (FORMAT csv, FORCE_QUOTE (x))",
		"COPY (DELETE FROM one RETURNING b) TO STDOUT", "TABLE one")
}
