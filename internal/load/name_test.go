package load

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
)

func TestColumnNames(t *testing.T) {
	long := strings.Repeat("я", 40)
	got := columnNames([]string{"Order", "Größe (cm)", "2024 %", "名前", "a", "A", "a_2", "", "?", `x"; DROP`, long, long, "Ｉｄ", "किताब"})
	want := []string{"order_", "grosse_cm", "_2024_pct", "名前", "a", "a_3", "a_2", "column_8", "column_9", "x_drop", long[:62], long[:60] + "_2", "id", "किताब"}
	if !slices.Equal(got, want) {
		t.Errorf("got  %q\nwant %q", got, want)
	}
}

// Each of PostgreSQL's keywords, as a header, must give a name that reads its column.
func TestNamesNeedNoQuotes(t *testing.T) {
	conn := pgtest.Connect(t, pgtest.Database(t))
	rows, _ := conn.Query(t.Context(), `SELECT word FROM pg_get_keywords()
		UNION SELECT attname::text FROM pg_attribute WHERE attnum < 0 UNION VALUES ('名前'), ('1st')`)
	headers, err := pgx.CollectRows(rows, pgx.RowTo[string])
	must(t, err)
	names := columnNames(headers)
	_, err = conn.Exec(t.Context(), fmt.Sprintf("CREATE TABLE t (%s int DEFAULT 7); INSERT INTO t DEFAULT VALUES", strings.Join(names, " int DEFAULT 7, ")))
	must(t, err)
	var sum int
	must(t, conn.QueryRow(t.Context(), "SELECT "+strings.Join(names, " + ")+" FROM t").Scan(&sum))
	if sum != 7*len(names) {
		t.Errorf("the sum of %d columns of 7 is %d", len(names), sum)
	}
}

func TestParseTable(t *testing.T) {
	for in, want := range map[string]string{
		"Trades": "trades", "hr.Pay": "hr.pay", `"A.b"."c""d"`: `"A.b"."c""d"`, "user": `"user"`, "x; drop": `"x; drop"`,
		"": "", "a.b.c": "", `a"b`: "", strings.Repeat("x", 64): "",
	} {
		if id, err := ParseTable(in); (err != nil) != (want == "") || sqlTable(id) != want {
			t.Errorf("ParseTable(%q) = %s, %v; want %s", in, sqlTable(id), err, want)
		}
	}
}
