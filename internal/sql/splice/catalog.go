package sqlrewrite

// A Catalog says what the names of a statement, and of the views that it
// reaches, mean in the session. A name that means nothing is left out.
type Catalog map[Name]*Relation

// A Relation is an encrypted table, a view, or anything else, of which only
// Schema, Name and RowSecurity matter.
type Relation struct {
	Schema, Name string

	Encrypted    bool
	Columns      []Column // in order, dropped ones left out
	RangeColumns []int    // indices into Columns, in the index's order
	Checks       []string // CHECK expressions, as pg_get_expr prints them

	// View is the parsed pg_get_viewdef. It may be nil for a view that reaches
	// no encrypted table.
	View    *Statement
	Barrier bool // security_barrier
	// AsCaller says that a view reads its tables as the session's role would:
	// it is that role's own, or has security_invoker.
	AsCaller bool
	// RowSecurity says that an ordinary table has row security enabled.
	RowSecurity bool
}

// A Column describes a column of an encrypted table.
type Column struct {
	Name     string
	Type     uint32 // not a domain
	Typmod   int32
	TypeName string // format_type(Type, -1)
	// Default is as pg_get_expr prints it; empty for none.
	Default string
	// ByteOrder says that the column's collation is C or POSIX, or is the
	// default one in a database where that is.
	ByteOrder bool
}

func (r *Relation) qualified() Name { return Name{Schema: r.Schema, Relation: r.Name} }

// column returns the index of the named column, or -1.
func (r *Relation) column(name string) int {
	for i := range r.Columns {
		if r.Columns[i].Name == name {
			return i
		}
	}
	return -1
}

// reaches reports whether the name is an encrypted table, or a view over one.
func (c Catalog) reaches(name Name) bool { return c.search(c[name], map[*Relation]bool{}) }

func (c Catalog) search(r *Relation, seen map[*Relation]bool) bool {
	if r == nil || seen[r] {
		return false
	}
	if seen[r] = true; r.View != nil {
		for _, name := range r.View.Names {
			if c.search(c[name], seen) {
				return true
			}
		}
	}
	return r.Encrypted
}

func (c Catalog) hasRowSecurity(name Name) bool { return c[name] != nil && c[name].RowSecurity }
