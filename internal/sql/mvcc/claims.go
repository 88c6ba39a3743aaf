package mvcc

import "math"

// claims say what a transaction relies on that no lock of this engine can protect from
// other engines. Each is a generation of the table. The commit fails if another engine
// has committed to the table since a generation that the transaction claims.
type claims struct {
	// constraint is claimed by a constraint that the library cannot check.
	constraint int64
	// foreignKey is claimed by the last read, if that was for a foreign key. A parent's
	// check reads the child table and finds nothing, so its claim stays. A child's check
	// finds the parent and locks it. The library checks that lock, so the claim is dropped.
	foreignKey int64
	// serializable is claimed if the transaction writes anything.
	serializable int64
	// anyRead is claimed if the transaction changes the table's definition.
	anyRead int64
}

const unclaimed = math.MaxInt64

var noClaims = claims{unclaimed, unclaimed, unclaimed, unclaimed}

func (c *claims) noteRead(v version, scan Scan) {
	if v.table == nil {
		return
	}
	c.anyRead = min(c.anyRead, v.generation())
	if scan.Serializable {
		c.serializable = min(c.serializable, v.generation())
	}
	c.constraint, c.foreignKey = min(c.constraint, c.foreignKey), unclaimed
	if scan.ForeignKey {
		c.foreignKey = v.generation()
	}
}

func (c *claims) claimUnchanged(v version) {
	if v.table != nil {
		c.constraint = min(c.constraint, v.generation())
	}
}

// lockedRow notes a row lock. A foreign key's check takes KEY SHARE straight after its read.
func (c *claims) lockedRow(mode LockMode) {
	if mode == KeyShare {
		c.foreignKey = unclaimed
	}
}

// oldestClaim returns the oldest generation that a transaction with writes claims.
func (c *claims) oldestClaim(redefines bool) int64 {
	oldest := min(c.constraint, c.foreignKey, c.serializable)
	if redefines {
		oldest = min(oldest, c.anyRead)
	}
	return oldest
}
