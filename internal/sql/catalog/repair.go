package catalog

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pgslrq/pgslrq/internal/sql/schema"
	"github.com/pgslrq/pgslrq/slrq"
)

// dropPatience is how long the sync leaves a leaving table to the session that is dropping it.
const dropPatience = 900 * time.Millisecond

// A storedTable is one version of the definition of a table at the DSP.
type storedTable struct {
	id         string
	meta       []byte
	digest     string        // of meta, as in [relation]
	definition *schema.Table // nil if meta is not one
	firstSeen  time.Time

	// These follow each listing.
	name     string
	rows     int64
	counters map[string]int64

	// rebuilt says that the sync has just made the table, so its sequences are new.
	rebuilt bool
	passed  map[string]int64 // the counters that this engine's sequences have been moved past
}

// parseStored returns a table even with an error.
func parseStored(id string, meta []byte) (s *storedTable, err error) {
	digest := sha256.Sum256(meta)
	s = &storedTable{id: id, meta: meta, digest: string(digest[:]), firstSeen: time.Now(), passed: map[string]int64{}}
	s.definition, err = schema.Parse(meta)
	return s, err
}

// isShownBy reports whether an engine should have the table.
func (s *storedTable) isShownBy(engineID string) bool {
	t := s.definition
	return t != nil && t.Leaving == "" && (t.Temporary == "" || strings.HasPrefix(t.Temporary, engineID+"."))
}

// A repair is one step that brings the engine and the DSP closer. With lastResort, it may
// set a table aside, or make a stand-in for a missing row type.
type repair struct {
	table string
	apply func(ctx context.Context, conn *pgx.Conn, lastResort bool) error
}

// finishDrops drops the stored tables that this engine has committed to dropping, and the
// temporary tables of sessions that have ended. That needs no lock, because nothing can
// bring such a table back.
func (c *Catalog) finishDrops(ctx context.Context, relations []*relation) error {
	var finished []*relation
	for _, r := range relations {
		s := c.stored[r.ID]
		switch {
		case r.Name != "":
		case !r.mustDrop(s):
			finished = append(finished, r)
		case c.settled == nil || time.Since(s.firstSeen) > dropPatience:
			err := c.dropStored(ctx, s)
			if err != nil && !errors.Is(err, slrq.ErrConflict) {
				return err
			}
		}
	}
	if len(finished) == 0 {
		return nil
	}
	// A table may have been marked as leaving since the list was read.
	if err := c.refreshStored(ctx); err != nil {
		return err
	}
	var ids []string
	for _, r := range finished {
		if !r.mustDrop(c.stored[r.ID]) {
			ids = append(ids, r.ID)
		}
	}
	_, err := c.admin.Exec(ctx, "DELETE FROM slrq.registry WHERE table_id = ANY ($1)", ids)
	return err
}

// mustDrop reports whether the stored table of a relation that is gone must go too. A
// departed table that is not leaving has come back with an older store, and must stay.
func (r *relation) mustDrop(s *storedTable) bool {
	if s == nil || s.definition == nil {
		return false
	}
	return s.definition.Temporary != "" || r.Departed && (r.Unmarked || s.definition.Leaving != "")
}

func (c *Catalog) dropStored(ctx context.Context, s *storedTable) error {
	return c.changeStored(ctx, s, func(tx *slrq.Tx) error { return tx.DropTable(ctx, s.name) })
}

// findRepairs compares the engine's tables with the DSP's. In the engine, the steps that
// free a name come before those that take one.
func (c *Catalog) findRepairs(relations []*relation) (atDSP, inEngine []repair) {
	// A relation goes by its id, or by its name if it is not registered.
	unmatched := make(map[string]*relation, len(relations))
	for _, r := range relations {
		unmatched[cmp.Or(r.ID, r.label())] = r
	}
	var free, take []repair
	for _, id := range slices.Sorted(maps.Keys(c.stored)) {
		s, r := c.stored[id], unmatched[id]
		t := s.definition
		present := r != nil && r.Name != ""
		leavingHere := t != nil && (t.Leaving == c.in.id || present && slices.Contains(c.in.formerIDs, t.Leaving))
		if t != nil && !leavingHere && !s.isShownBy(c.in.id) {
			continue // it is another engine's temporary table, or another engine is dropping it
		}
		delete(unmatched, id)
		switch {
		case t == nil, present && r.Digest == s.digest:
		case r != nil && !present && r.mustDrop(s): // finishDrops sees to it
		case !present && (t.Leaving != "" || t.Temporary != ""):
			atDSP = append(atDSP, c.dropRepair(s))
		case t.Leaving != "":
			atDSP = append(atDSP, c.keepRepair(s))
		case t.Temporary != "": // only its own session can alter it
		case present:
			take = append(take, repair{s.name, r.followRepair(s)})
		case unmatched[t.Label()] != nil:
			take = append(take, repair{s.name, unmatched[t.Label()].followRepair(s)})
			delete(unmatched, t.Label())
		default:
			take = append(take, repair{s.name, createRepair(s)})
		}
	}
	for _, key := range slices.Sorted(maps.Keys(unmatched)) {
		r := unmatched[key]
		if r.Name != "" && !r.SetAside {
			free = append(free, repair{r.label(), r.drop})
		}
	}
	return atDSP, append(free, take...)
}

// dropRepair drops a temporary or leaving table that the engine has no record of.
func (c *Catalog) dropRepair(s *storedTable) repair {
	return repair{s.name, func(ctx context.Context, _ *pgx.Conn, _ bool) error { return c.dropStored(ctx, s) }}
}
