package statement

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	pg "github.com/pganalyze/pg_query_go/v5"

	"github.com/pgslrq/pgslrq/internal/sql/lex"
	"github.com/pgslrq/pgslrq/internal/sql/pgerr"
	"github.com/pgslrq/pgslrq/slrq"
)

// The access methods that make a table encrypted.
const (
	Searchable = "slrq"
	Oblivious  = "slrq_oblivious"
)

// Encrypts reports whether an access method is one of them.
func Encrypts(method string) bool { return method == Searchable || method == Oblivious }

const rangeColumnsHint = "Write USING slrq WITH (range_columns = 'price, volume')."

// A Create holds the details of a statement that makes an encrypted table.
type Create struct {
	// StubSQL makes the table in the engine, with no rows and without the options below.
	StubSQL string
	NoData  bool

	RangeColumns         []string // distinct; whether they exist is not checked
	BucketSize, LeafSize int      // 0 if not given
}

func (s *Statement) classifyCreateAs(c *pg.CreateTableAsStmt) error {
	if c.Objtype != pg.ObjectType_OBJECT_TABLE {
		return nil
	}
	s.Kind, s.Target, s.IfExists = TableAs, nameOf(c.Into.Rel), c.IfNotExists
	_, query := s.Tokens.Cut("as")
	if n := len(query); query.At(n-1).Is("data") && query.At(n-2).Is("with") {
		query = query[:n-2]
	} else if c.Into.SkipData {
		query = query[:max(0, n-3)] // WITH NO DATA
	}
	return s.wrap(query)
}

// classifyInto makes Inner the SELECT without its INTO.
func (s *Statement) classifyInto(into *pg.IntoClause) (err error) {
	s.Kind, s.Target = TableAs, nameOf(into.Rel)
	first := s.Tokens.Index(into.Rel.Location)
	end := s.Tokens.SkipName(first, len(s.Target.Parts()))
	for first > 0 && !s.Tokens[first].Is("into") {
		first--
	}
	s.Inner, err = Parse(lex.Apply(s.SQL, s.Tokens, lex.Replace(s.Tokens[first:end], " ")).SQL)
	return err
}

// into returns what all the ways to make a table have in common.
func (s *Statement) into() *pg.IntoClause {
	if c := s.Node.GetCreateStmt(); c != nil {
		return &pg.IntoClause{Rel: c.Relation, AccessMethod: c.AccessMethod, Options: c.Options, OnCommit: c.Oncommit}
	}
	return cmp.Or(s.Node.GetCreateTableAsStmt().GetInto(), s.Uses.into)
}

// Method returns the access method that a CreateTable or a TableAs names, if any.
func (s *Statement) Method() string { return s.into().GetAccessMethod() }

// NoData reports whether a TableAs leaves its query unrun.
func (s *Statement) NoData() bool { return s.Kind == TableAs && s.into().GetSkipData() }

// Temporary reports whether a CreateTable or a TableAs says TEMPORARY.
func (s *Statement) Temporary() bool { return s.into().GetRel().GetRelpersistence() == "t" }

// Encrypted reads a CreateTable or a TableAs as making an encrypted table.
func (s *Statement) Encrypted() (*Create, error) {
	into, table := s.into(), s.Node.GetCreateStmt()
	switch {
	case table.GetPartspec() != nil || table.GetPartbound() != nil:
		return nil, pgerr.Unsupported("PARTITION", "Make it one table: its indexes narrow a read as partitions would.")
	case len(table.GetInhRelations()) > 0:
		return nil, pgerr.Unsupported("INHERITS", "Use LIKE, and a view with UNION ALL.")
	case s.Uses.ForeignKey:
		return nil, ErrForeignKey
	case into.OnCommit == pg.OnCommitAction_ONCOMMIT_DELETE_ROWS:
		return nil, pgerr.Unsupported("ON COMMIT DELETE ROWS", "Use ON COMMIT DROP, or TRUNCATE.")
	}
	c := &Create{NoData: into.SkipData}
	if s.Uses.into != nil {
		persistence := map[string]string{"t": "TEMPORARY ", "u": "UNLOGGED "}[into.Rel.Relpersistence]
		c.StubSQL = "CREATE " + persistence + "TABLE " + s.Target.String() + " AS " + s.Inner.SQL + "\nWITH NO DATA"
		return c, nil
	}
	head, tail := s.Tokens, ""
	if s.Inner != nil {
		head, _ = s.Tokens.Cut("as")
		tail = " AS " + s.Inner.SQL + "\nWITH NO DATA"
	}
	if len(into.Options) == 0 {
		c.StubSQL = head.In(s.SQL) + tail
		return c, nil
	}
	before, rest := head.Cut("with")
	list, after := rest.Group()
	var kept []string // the engine's own options
	seen := map[string]bool{}
	for i, item := range list.Split(",") {
		option := into.Options[i].GetDefElem()
		if option.Defnamespace != "" || !slices.Contains([]string{"range_columns", "bucket_size", "leaf_size"}, option.Defname) {
			kept = append(kept, item.In(s.SQL))
			continue
		}
		if seen[option.Defname] {
			return nil, pgerr.New(pgerr.InvalidParameter, "parameter %q specified more than once", option.Defname)
		}
		seen[option.Defname] = true
		if err := c.set(option.Defname, optionValue(option.Arg)); err != nil {
			return nil, err
		}
	}
	if c.StubSQL = before.In(s.SQL); len(kept) > 0 {
		c.StubSQL += " WITH (" + strings.Join(kept, ", ") + ")"
	}
	c.StubSQL += " " + after.In(s.SQL) + tail
	return c, nil
}

// ErrForeignKey refuses a foreign key from or to an encrypted table.
var ErrForeignKey = pgerr.Unsupported("FOREIGN KEY", "It could not be enforced. Leave it out, and check the reference in the application.")

func (c *Create) set(name, value string) (err error) {
	switch name {
	case "range_columns":
		c.RangeColumns, err = rangeColumns(value)
	case "bucket_size":
		c.BucketSize, err = positive(name, value)
	case "leaf_size":
		c.LeafSize, err = positive(name, value)
	}
	return err
}

func positive(name, value string) (int, error) {
	n, err := strconv.Atoi(value)
	if err != nil || n <= 0 {
		return 0, pgerr.New(pgerr.InvalidParameter, "%s must be a positive integer, not %q", name, value)
	}
	return n, nil
}

var errNoList = pgerr.New(pgerr.InvalidParameter, "range_columns must be a list of column names").WithHint(rangeColumnsHint)

// rangeColumns reads a list of identifiers, spelled as in SQL.
func rangeColumns(list string) ([]string, error) {
	var names []string
	for _, item := range lex.All(list).Split(",") {
		if len(item) != 1 || !item[0].IsName() {
			return nil, errNoList
		}
		name := item[0].Name()
		if slices.Contains(names, name) {
			return nil, pgerr.New(pgerr.InvalidParameter, "range_columns names %q more than once", name)
		}
		if names = append(names, name); len(names) > slrq.MaxRangeColumns {
			return nil, pgerr.New(pgerr.InvalidParameter, "range_columns may name at most %d columns", slrq.MaxRangeColumns)
		}
	}
	if names == nil {
		return nil, errNoList
	}
	return names, nil
}
