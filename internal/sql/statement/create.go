package sqlrewrite

import (
	"slices"
	"strconv"

	pg "github.com/pganalyze/pg_query_go/v5"

	"github.com/pgslrq/pgslrq/slrq"
)

// accessMethod is the word after USING that makes a table encrypted.
const accessMethod = "slrq"

const rangeColumnsHint = "Write USING slrq WITH (range_columns = 'price, volume')."

// A Create holds the details of CREATE TABLE … USING slrq.
type Create struct {
	// StubSQL is CREATE FOREIGN TABLE name (…) SERVER slrq. Its columns have
	// DEFAULT, NOT NULL, COLLATE and CHECK at most. It is empty with AS.
	StubSQL string
	// Columns are the names given before AS, if any.
	Columns []string
	NoData  bool

	RangeColumns         []string // distinct; whether they exist is not checked
	BucketSize, LeafSize int      // 0 if not given
}

var refusedConstraints = map[pg.ConstrType]string{
	pg.ConstrType_CONSTR_PRIMARY:   "PRIMARY KEY",
	pg.ConstrType_CONSTR_UNIQUE:    "UNIQUE",
	pg.ConstrType_CONSTR_EXCLUSION: "EXCLUDE",
	pg.ConstrType_CONSTR_FOREIGN:   "FOREIGN KEY",
	pg.ConstrType_CONSTR_IDENTITY:  "GENERATED AS IDENTITY",
	pg.ConstrType_CONSTR_GENERATED: "GENERATED ALWAYS AS",
}

func (s *Statement) classifyCreate(c *pg.CreateStmt) error {
	s.Target = nameOf(c.Relation)
	if c.AccessMethod != accessMethod {
		if len(c.InhRelations) == 0 && !s.uses.foreignKey {
			s.Kind = Harmless
		}
		return nil
	}
	switch {
	case c.Partspec != nil || c.Partbound != nil:
		return Unsupported("PARTITION", "")
	case len(c.InhRelations) > 0:
		return Unsupported("INHERITS", "")
	case c.OfTypename != nil:
		return Unsupported("CREATE TABLE OF", "")
	}
	for _, element := range c.TableElts {
		if err := checkElement(element); err != nil {
			return err
		}
	}
	elements, _ := s.tokens.group()
	stub := "CREATE FOREIGN TABLE " + s.Target.String() + " (" + elements.in(s.SQL) + ") SERVER " + accessMethod
	s.Create, s.IfExists = &Create{StubSQL: stub}, c.IfNotExists
	return s.encrypt(&pg.IntoClause{Rel: c.Relation, Options: c.Options, OnCommit: c.Oncommit, TableSpaceName: c.Tablespacename})
}

func checkElement(element *pg.Node) error {
	if element.GetTableLikeClause() != nil {
		return Unsupported("LIKE", "Use CREATE TABLE ... USING slrq ... AS SELECT * FROM the other table WITH NO DATA.")
	}
	column := element.GetColumnDef()
	if names := strs(column.GetTypeName().GetNames()); len(names) == 1 &&
		slices.Contains([]string{"smallserial", "serial", "bigserial", "serial2", "serial4", "serial8"}, names[0]) {
		return Unsupported(names[0], "Use bigint, or uuid DEFAULT gen_random_uuid().")
	}
	for _, constraint := range append([]*pg.Node{element}, column.GetConstraints()...) {
		if feature, refused := refusedConstraints[constraint.GetConstraint().GetContype()]; refused {
			return Unsupported(feature, "A column may have DEFAULT, NOT NULL and CHECK.")
		}
	}
	return nil
}

func (s *Statement) classifyCreateAs(c *pg.CreateTableAsStmt) error {
	s.Target = nameOf(c.Into.Rel)
	if c.Objtype != pg.ObjectType_OBJECT_TABLE && c.Into.AccessMethod == accessMethod {
		return s.Refusal()
	} else if c.Objtype != pg.ObjectType_OBJECT_TABLE {
		return nil
	}
	s.Kind = TableAs
	_, query := s.tokens.cut("as")
	if n := len(query); query.at(n-1).is("data") && query.at(n-2).is("with") {
		query = query[:n-2]
	} else if c.Into.SkipData {
		query = query[:max(0, n-3)] // WITH NO DATA
	}
	if err := s.wrap(query); err != nil || c.Into.AccessMethod != accessMethod {
		return err
	}
	s.Create, s.IfExists = &Create{Columns: strs(c.Into.ColNames), NoData: c.Into.SkipData}, c.IfNotExists
	return s.encrypt(c.Into)
}

// encrypt reads what both forms of CREATE TABLE … USING slrq have in common.
func (s *Statement) encrypt(into *pg.IntoClause) error {
	switch {
	case into.Rel.Relpersistence == "t" || into.Rel.Schemaname == "pg_temp":
		return Unsupported("TEMPORARY", "")
	case into.Rel.Relpersistence == "u":
		return Unsupported("UNLOGGED", "")
	case into.OnCommit != pg.OnCommitAction_ONCOMMIT_NOOP:
		return Unsupported("ON COMMIT", "")
	case into.TableSpaceName != "":
		return Unsupported("TABLESPACE", "")
	}
	s.Kind = CreateEncrypted
	seen := map[string]bool{}
	for _, n := range into.Options {
		name := n.GetDefElem().GetDefname()
		if space := n.GetDefElem().GetDefnamespace(); space != "" {
			name = space + "." + name
		}
		if seen[name] {
			return errorf(codeParameter, "parameter %q specified more than once", name)
		}
		seen[name] = true
		if err := s.Create.set(name, optionValue(n.GetDefElem().GetArg())); err != nil {
			return err
		}
	}
	if s.Create.RangeColumns == nil {
		return &Error{Code: codeParameter, Message: "an encrypted table needs range_columns", Hint: rangeColumnsHint}
	}
	return nil
}

func (c *Create) set(name, value string) (err error) {
	switch name {
	case "range_columns":
		c.RangeColumns, err = rangeColumns(value)
	case "bucket_size":
		c.BucketSize, err = positive(name, value)
	case "leaf_size":
		c.LeafSize, err = positive(name, value)
	default:
		refusal := errorf(codeParameter, "unrecognized parameter %q", name)
		refusal.Hint = "An encrypted table takes range_columns, bucket_size and leaf_size."
		return refusal
	}
	return err
}

func positive(name, value string) (int, error) {
	n, err := strconv.Atoi(value)
	if err != nil || n <= 0 {
		return 0, errorf(codeParameter, "%s must be a positive integer, not %q", name, value)
	}
	return n, nil
}

// rangeColumns reads a list of identifiers, spelled as in SQL.
func rangeColumns(list string) ([]string, error) {
	var names []string
	for _, item := range tokens(slices.Collect(lex(list))).split(",") {
		if len(item) != 1 || item[0].kind != wordToken && item[0].kind != quotedToken {
			return nil, &Error{Code: codeParameter, Message: "range_columns must be a list of column names", Hint: rangeColumnsHint}
		}
		name := item[0].name()
		if slices.Contains(names, name) {
			return nil, errorf(codeParameter, "range_columns names %q more than once", name)
		}
		if names = append(names, name); len(names) > slrq.MaxRangeColumns {
			return nil, errorf(codeParameter, "range_columns may name at most %d columns", slrq.MaxRangeColumns)
		}
	}
	return names, nil
}
