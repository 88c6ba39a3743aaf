package slrq

import "time"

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
