package slrq

import (
	"time"

	"github.com/pgslrq/pgslrq/internal/scheme/retrieve"
)

// Stats says what a query cost, and with that what each cloud saw of it.
type Stats struct {
	// Strategy is the way that the read runs, and Reason says why. It is never Auto.
	Strategy Strategy
	Reason   string
	Index    string // the name of the index that is read
	Estimate int64  // a guess at the number of rows, made beforehand

	// With ByFetch and ByScan, only Leaves, Buckets, Rows, BytesFromDSP and Return count.
	// So it is with an oblivious table, where Buckets counts blocks, and BytesFromDAP counts too.
	Scan       bool // Strategy is ByScan
	Leaves     int  // leaves that the boxes meet
	Boxes      int  // boxes in the trapdoor
	Buckets    int  // buckets that were downloaded, or scanned in the β ranges
	Hit        int  // buckets whose MBR met a box
	Picked     int  // buckets that the DAP picked: Hit, padded
	Candidates int  // points that SQP tested
	Cells      int  // cells fetched from the DAP, with padding
	Rows       int  // rows returned
	Stopped    bool // the query was closed before its end

	// Time by phase. The first is the client's, the next three are the DSP's,
	// and Return is the client's fetching and unsealing. Phases overlap.
	Trapdoor, SBP, SPE, Filter, Return time.Duration

	RoundTrips   int   // between the DSP and the DAP
	BytesBetween int64 // between the DSP and the DAP, both ways
	BytesFromDSP int64
	BytesFromDAP int64

	// DSPSaw and DAPSaw put in words all that each cloud learned.
	DSPSaw, DAPSaw string
}

func planStats(p retrieve.Plan) Stats {
	return Stats{
		Strategy: Strategy(p.Strategy), Reason: p.Reason, Index: p.Index.Name, Estimate: p.Estimate,
		Scan: p.Strategy == retrieve.ByScan, Leaves: p.Leaves, DSPSaw: "nothing", DAPSaw: "nothing",
	}
}

// Stats returns the figures so far. They are final once the Rows are closed.
func (r *Rows) Stats() Stats {
	s := statsOf(r.plan, r.cost, r.stopped && !r.toEnd)
	s.Rows, s.Stopped = r.count, r.stopped
	return s
}

// statsOf describes a read. stopSeen says that the clouds saw it end early.
func statsOf(plan retrieve.Plan, c retrieve.Cost, stopSeen bool) Stats {
	s := planStats(plan)
	s.Boxes, s.Buckets, s.Hit, s.Picked, s.Cells = c.Boxes, c.Buckets, c.Hit, c.Picked, c.Cells
	s.Trapdoor, s.SBP, s.SPE, s.Filter, s.Return = c.Trapdoor, c.SBP, c.SPE, c.Filter, c.Return
	s.RoundTrips, s.BytesBetween, s.BytesFromDSP, s.BytesFromDAP = c.RoundTrips, c.BytesBetween, c.BytesFromDSP, c.BytesFromDAP
	if s.Strategy == ByIndex {
		s.Candidates = c.Picked * plan.Index.SLS.BucketSize
	}
	s.DSPSaw, s.DAPSaw = plan.Saw(c, stopSeen)
	return s
}
