package load

import (
	"strings"
	"testing"

	"github.com/pgslrq/pgslrq/internal/testkit/pgtest"
	"github.com/pgslrq/pgslrq/internal/testkit/stacktest"
)

func TestModesThroughTheProxy(t *testing.T) {
	dsn := stacktest.Start(t).DSN
	testModes(t, dsn)

	t.Run("a key beside range columns", func(t *testing.T) {
		opts := Options{Mode: Upsert, PrimaryKey: []string{"id"}, RangeColumns: []string{"v"}}
		must(t, loadFile(t.Context(), dsn, "both_kinds", "id,v\n1,10\n2,20\n", opts))
		must(t, loadFile(t.Context(), dsn, "both_kinds", "id,v\n1,30\n3,5\n", opts))
		wantRows(t, dsn, "SELECT b::text FROM both_kinds b WHERE v >= 10 ORDER BY id", "(1,30)", "(2,20)")
	})

	t.Run("headers that make one name, and no index", func(t *testing.T) {
		must(t, loadFile(t.Context(), dsn, "twins", sample(t, "append_swap_first.csv"), Options{}))
		must(t, loadFile(t.Context(), dsn, "twins", sample(t, "append_swap_second.csv"), appending))
		wantRows(t, dsn, "SELECT r::text FROM twins r ORDER BY id", "(1,10,20)", "(2,10,20)")
	})

	t.Run("a role that may only insert", func(t *testing.T) {
		pgtest.Exec(t, dsn, "CREATE TABLE inbox (a int) USING slrq", "CREATE ROLE feeder LOGIN PASSWORD 'pw'", "GRANT INSERT ON inbox TO feeder")
		must(t, loadFile(t.Context(), pgtest.As(t, dsn, "feeder", "pw"), "inbox", "a\n1\n", appending))
		wantRows(t, dsn, "SELECT a::text FROM inbox", "1")
	})

	t.Run("the view of progress has what the loader asks for", func(t *testing.T) {
		pgtest.Exec(t, dsn, strings.NewReplacer("$1", "0", "$2", "-1").Replace(progressQuery))
	})
}
