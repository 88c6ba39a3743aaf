package planner

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
)

// Random joins of three relations, under random planner settings, agree with PostgreSQL.
func TestRandomJoins(t *testing.T) {
	p := newPair(t)
	p.must(`CREATE TABLE big AS SELECT nullif(n, 9) AS k, nullif(n * 7 % 311, 3) AS v FROM generate_series(1, 1500) n`,
		`CREATE TABLE small USING heap AS SELECT nullif(n * 3, 6) AS k, nullif(n % 4, 0) AS v FROM generate_series(1, 8) n`,
		"CREATE INDEX ON big (k)", "CREATE INDEX ON big (v)", "ANALYZE big, small")
	random := rand.New(rand.NewPCG(1, 2))
	pick := func(choices ...string) string { return choices[random.IntN(len(choices))] }
	relation := func() string {
		return pick("big", "big", "big", "small", "small", "(SELECT k, 1 AS v FROM small)", "(SELECT k, coalesce(v, 3) AS v FROM big)",
			"(SELECT * FROM big ORDER BY k DESC NULLS LAST LIMIT 9)", "(TABLE small UNION ALL SELECT k + 1, v FROM big WHERE v = 7)",
			"(SELECT * FROM small WHERE false)", "(SELECT v AS k, min(k) AS v FROM small GROUP BY 1)")
	}
	condition := func(left, right string) string {
		return strings.NewReplacer("L", left, "R", right).Replace(pick("L.k = R.k", "L.k = R.v", "L.k = coalesce(R.v, 4)", "L.k = R.k + 1") +
			pick("", "", " and L.v > R.v", " and (L.v < 50 or R.v is null)", " and L.v is not distinct from R.v", " and L.v = any (array[R.k, 21])"))
	}
	join := func() string { return pick("JOIN", "JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN") }
	for range 200 {
		p.encrypted.must(fmt.Sprintf("SET enable_hashjoin = %s; SET enable_mergejoin = %s; SET geqo_threshold = %s",
			pick("on", "off"), pick("on", "off"), pick("2", "12")))
		from := fmt.Sprintf("%s a %s %s b ON %s", relation(), join(), relation(), condition("a", "b"))
		third := condition("c", pick("a", "b"))
		from += pick(
			fmt.Sprintf(" %s %s c ON %s", join(), relation(), third),
			fmt.Sprintf(" %s %s c ON %s WHERE c.v IS NULL OR c.v = a.v", join(), relation(), third),
			fmt.Sprintf(" WHERE %s (SELECT FROM %s c WHERE %s)", pick("EXISTS", "NOT EXISTS"), relation(), third),
			fmt.Sprintf(" JOIN small s ON s.k = a.k LEFT JOIN LATERAL (SELECT c.k, a.v FROM %s c JOIN small d ON d.k = c.k WHERE %s) x ON true", relation(), third))
		p.same("SELECT count(*), count(a.k), sum(a.k), sum(a.v), count(b.k), sum(b.k), sum(b.v) FROM " + from)
	}
}
