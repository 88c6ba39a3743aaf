package sql

import (
	"slices"
	"testing"

	"github.com/jackc/pgx/v5/pgproto3"
	"github.com/jackc/pgx/v5/pgtype"
)

const (
	textFormat   = pgproto3.TextFormat
	binaryFormat = pgproto3.BinaryFormat
)

var (
	syncs = &pgproto3.Sync{}
	flush = &pgproto3.Flush{}
)

func parse(name, sql string, types ...uint32) step {
	return &pgproto3.Parse{Name: name, Query: sql, ParameterOIDs: types}
}

// bind sends parameters as text; "NULL" is NULL.
func bind(portal, statement string, params ...string) *pgproto3.Bind {
	m := &pgproto3.Bind{DestinationPortal: portal, PreparedStatement: statement, Parameters: make([][]byte, len(params))}
	for i, p := range params {
		if p != "NULL" {
			m.Parameters[i] = []byte(p)
		}
	}
	return m
}

func formats(m *pgproto3.Bind, params []int16, results ...int16) step {
	m.ParameterFormatCodes, m.ResultFormatCodes = params, results
	return m
}

func describeStatement(name string) step { return &pgproto3.Describe{ObjectType: 'S', Name: name} }
func describePortal(name string) step    { return &pgproto3.Describe{ObjectType: 'P', Name: name} }
func execute(portal string, rows uint32) step {
	return &pgproto3.Execute{Portal: portal, MaxRows: rows}
}
func closeObject(kind byte, name string) step { return &pgproto3.Close{ObjectType: kind, Name: name} }

// unsynced runs a statement in a pipeline.
func unsynced(sql string, params ...string) []step {
	return []step{parse("", sql), bind("", "", params...), describePortal(""), execute("", 0)}
}

func extended(sql string, format int16) []step {
	return []step{parse("", sql), formats(bind("", ""), nil, format), describePortal(""), execute("", 0), syncs, ready}
}

// talk joins steps and lists of steps.
func talk(parts ...any) (steps []step) {
	for _, part := range parts {
		if list, ok := part.([]step); ok {
			steps = append(steps, list...)
		} else {
			steps = append(steps, part)
		}
	}
	return steps
}

// These are the conversations that have broken other proxies.
func TestConversations(t *testing.T) {
	load(t, "shop")
	const (
		above  = "SELECT id, price, added, name FROM items WHERE price > $1"
		sorted = "SELECT id FROM items WHERE price > 23 ORDER BY id"
		alike  = "SELECT stock FROM items WHERE stock = 3" // it streams, in no order
		count  = "SELECT count(*) FROM items WHERE price > 23"
		insert = "INSERT INTO items (id, price) VALUES ($1, $2)"
	)
	end := []step{syncs, ready}
	twenty := "\x00\x00\x00\x14"
	for name, steps := range map[string][]step{
		"an error keeps its place in a pipeline": talk(
			failsWith("23502"), failsWith("22012"),
			unsynced("SELECT pg_sleep(0.05)"), unsynced(count), unsynced("INSERT INTO items (id) VALUES (NULL)"), unsynced(count), syncs,
			unsynced("SELECT 1 / 0"), unsynced(count), syncs, unsynced(count), syncs, ready, ready, ready),
		"NULL and empty parameters": talk(
			unsynced(above, "NULL"), unsynced("SELECT $1::text, $2::text, id FROM items WHERE price > 24 OR name = $1", "", "NULL"), end),
		"a batch": talk(
			query("BEGIN"), parse("i", insert), parse("u", "UPDATE items SET price = $1 WHERE price = $2"),
			bind("", "i", "500", "70"), execute("", 1), bind("", "u", "80", "70"), describePortal(""), execute("", 1),
			bind("", "i", "501", "NULL"), execute("", 1), unsynced(above, "60"), end, query("ROLLBACK")),
		"a failed batch is undone": talk(
			failsWith("23502"), failsWith("22012"),
			parse("i", insert), bind("", "i", "500", "70"), execute("", 0), bind("", "i", "NULL", "70"), execute("", 0), end, query(count),
			bind("", "i", "500", "70"), execute("", 0), unsynced("SELECT 1 / 0"), end, query(count)),
		"Flush": talk(
			failsWith("22P02"),
			parse("s", above), describeStatement("s"), flush, await("RowDescription"),
			bind("", "s", "24"), describePortal(""), flush, await("RowDescription"), execute("", 0), flush, await("CommandComplete"),
			bind("", "s", "x"), flush, await("ErrorResponse"), execute("", 0), end),
		"a pipeline that ends in Describe": talk(
			unsynced(count), parse("a", "SELECT 1"), describeStatement("a"), unsynced(count), parse("b", insert), describeStatement("b"), end,
			unsynced(count), bind("p", "b", "1", "1"), describePortal("p"), end),
		"row limits": talk(
			failsWith("34000"), failsWith("34000"),
			query("BEGIN"), parse("a", sorted), parse("b", alike), bind("p", "a"), bind("q", "b"),
			execute("p", 2), execute("q", 4), end, execute("q", 6), execute("p", 3), query(count), execute("q", 1), execute("q", 1),
			execute("p", 0), execute("p", 0), closeObject('P', "p"), execute("p", 0), end, query("ROLLBACK"),
			bind("q", "b"), execute("q", 1), end, execute("q", 1), end),
		"a row limit on RETURNING": talk(
			query("BEGIN"), parse("", "DELETE FROM items WHERE stock = 3 RETURNING stock"), bind("p", ""), execute("p", 4), end,
			query(alike), execute("p", 0), end, query("ROLLBACK")),
		"LIMIT as a parameter": talk(
			failsWith("2201X"),
			unsynced(alike+" LIMIT $1 OFFSET $2", "3", "8"), unsynced(alike+" LIMIT $1", "NULL"), unsynced(alike+" OFFSET $1", "-1"), end),
		"a format for each column": talk(
			failsWith("08P01"),
			parse("", above), formats(bind("", "", "24"), nil, 1, 0, 1, 0), describePortal(""), execute("", 0),
			parse("", "UPDATE items SET price = 1 WHERE price > 24 RETURNING id, price"), formats(bind("", ""), nil, 0, 1), describePortal(""), execute("", 0),
			parse("", above), formats(bind("", "", "24"), nil, 1, 0), end),
		"binary timestamps past the sixth execution": talk(
			query("SET TIME ZONE 'America/New_York'"), parse("s", "SELECT id, added FROM items WHERE added < $1 AND stock < $2"),
			slices.Repeat([]step{bind("", "s", "2026-03-02 12:00", "20"), execute("", 0)}, 6),
			slices.Repeat([]step{formats(bind("", "s", "\x00\x02\xef\x20\x00\x00\x00\x00", twenty), []int16{1}, 1), execute("", 0)}, 2), end),
		"parameter types": talk(
			failsWith("08P01"),
			parse("", above+" AND stock < $2", 0, pgtype.Float8OID), describeStatement(""), bind("", "", "22", "6.5"), execute("", 0),
			parse("", above, pgtype.Int4OID, pgtype.TextOID), describeStatement(""), formats(bind("", "", twenty, "unused"), []int16{1, 0}), execute("", 0),
			unsynced("SELECT id FROM items WHERE stock = ANY ($1) AND price > 20", "{1,2,NULL}"), end, unsynced(above), end),
		"several statements in Parse": talk(
			failsWith("42601"),
			parse("", "SELECT 1; "+count), end, unsynced(count+";"), unsynced(" -- items"), end),
		"DISCARD ALL": talk(
			failsWith("26000"),
			parse("s", count), end, unsynced("DISCARD ALL"), end, bind("", "s"), end,
			parse("s", "SELECT 1"), bind("", "s"), execute("", 0), unsynced(count), end),
		"names are reused": talk(
			failsWith("42P05"), failsWith("42P03"),
			parse("s", count), parse("s", "SELECT 1"), end, bind("", "s"), execute("", 0), closeObject('S', "s"),
			parse("s", "SELECT 2"), bind("", "s"), execute("", 0), closeObject('S', "s"), parse("s", sorted), end, query("EXECUTE s"),
			query("PREPARE q AS "+count), bind("", "q"), execute("", 0), bind("p", "q"), bind("p", "q"), end),
		"the unnamed statement lasts": talk(
			failsWith("26000"),
			parse("", above), end, bind("", "", "24"), execute("", 0), end, bind("", "", "24.5"), execute("", 0), end, query(count), bind("", ""), end),
		"a cursor with a parameter": talk(
			query("START TRANSACTION ISOLATION LEVEL REPEATABLE READ"), unsynced("DECLARE c CURSOR FOR SELECT stock FROM items WHERE stock = $1", "3"), end,
			describePortal("c"), execute("c", 2), end, extended("FETCH 2 FROM c", binaryFormat), query("FETCH 100 FROM c"), query("COMMIT")),
		"a failed transaction": talk(
			failsWith("22012"), failsWith("25P02"), failsWith("25P02"),
			parse("s", count), end, query("BEGIN; SELECT 1 / 0"), bind("", "s"), end, unsynced(count), end, unsynced("ROLLBACK"), unsynced(count), end),
		"transaction control in a pipeline": talk(
			unsynced("BEGIN"), unsynced(insert, "500", "70"), unsynced("SAVEPOINT s"), unsynced("DELETE FROM items"), unsynced("ROLLBACK TO s"),
			unsynced(count), unsynced("ROLLBACK"), unsynced(count), end),
		"COPY": talk(
			query("BEGIN"), unsynced("COPY items (id, price) FROM STDIN"), syncs, await("CopyInResponse"),
			&pgproto3.CopyData{Data: []byte("500\t70\n")}, &pgproto3.CopyDone{}, end, unsynced("COPY ("+sorted+") TO STDOUT"), end, query("ROLLBACK")),
	} {
		t.Run(name, func(t *testing.T) { connect(t).same(steps...) })
	}
}

func TestStatementsLeakNoMemory(t *testing.T) {
	load(t, "shop")
	s := open(t, product.DSN)
	heapAfter := func(rounds int) int64 {
		for range rounds {
			s.play(talk(parse("s", "SELECT id FROM items WHERE price > $1"), bind("p", "s", "NULL"), execute("p", 0), closeObject('S', "s"),
				unsynced("SELECT 1"), unsynced("SELECT nope FROM items"), syncs, ready)...)
		}
		return liveHeap()
	}
	// A leak shows in every stretch, and the clouds' precomputation in only some.
	const rounds, allowed = 300, 100 // bytes a round
	before := heapAfter(20)
	for range 5 {
		after := heapAfter(rounds)
		if after-before < rounds*allowed {
			return
		}
		before = after
	}
	t.Errorf("the heap grows by more than %d bytes a round", allowed)
}
