package slrq

import (
	"fmt"
	"strings"
	"time"
)

// Stats says what a query cost, and with that what each cloud saw of it.
type Stats struct {
	Scan       bool // the scan strategy was used, and only Rows, Buckets, BytesFromDSP and Return apply
	Boxes      int  // boxes in the trapdoor
	Buckets    int  // buckets of the β ranges that were scanned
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

// Stats returns the figures so far. They are final once the Rows are closed.
func (r *Rows) Stats() Stats {
	s := r.stats
	s.DSPSaw, s.DAPSaw = "nothing", "nothing"
	switch {
	case s.Scan && s.Buckets > 0:
		s.DSPSaw = "the table"
	case s.Boxes > 0:
		v := r.stored
		var ranges []string
		for _, beta := range r.ranges {
			ranges = append(ranges, fmt.Sprintf("%d-%d", beta.From, beta.To-1))
		}
		s.DSPSaw = fmt.Sprintf("the table; boxes: %d; their corners' paths; buckets %s of %d; padded count of picked buckets: %d",
			s.Boxes, strings.Join(ranges, ", "), v.Root.Buckets, s.Picked)
		s.DAPSaw = fmt.Sprintf("boxes: %d; range columns: %d; tree depth: %d; %d cells of %d bytes in a bucket; buckets in range: %d, of them hit: %d; padded count of cells fetched: %d",
			s.Boxes, v.Dims, v.Root.Height, v.BucketSize, v.CellSize, s.Buckets, s.Hit, s.Cells)
	}
	if s.Stopped {
		if s.DSPSaw += "; an early stop"; !s.Scan {
			s.DAPSaw += "; an early stop"
		}
	}
	return s
}
