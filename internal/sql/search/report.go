package search

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/pgslrq/pgslrq/internal/sql/audit"
	"github.com/pgslrq/pgslrq/internal/sql/channel"
	"github.com/pgslrq/pgslrq/slrq"
)

// An Outcome is how one search ran, or would run.
type Outcome struct {
	Search *Search
	Stats  slrq.Stats
	// Index is the SQL name of the index that is read.
	Index     string
	Oblivious bool
}

// Report describes a scan's searches for EXPLAIN. first has the earliest of the total
// searches, and ran says whether they ran or were only planned.
//
// Searches with the same strategy and index make up one entry. The extension's explain_output.c
// reads a Count of entries, each with these fields:
//
//	String  the strategy
//	Uint64  the number of reads
//	String  what the DSP learns of such a read
//	String  what the DAP learns
//	Count   facts, each a String name, a Byte kind and a value
func Report(e *channel.Encoder, first []Outcome, total int, ran bool) {
	entries := groupOutcomes(first)
	e.Uint32(uint32(len(entries)))
	for _, outcomes := range entries {
		reads := len(outcomes)
		if alike(outcomes[0], unlisted(first)) {
			reads += max(total-len(first), 0)
		}
		dsp, dap := learns(outcomes[0], ran)
		facts := planFacts(outcomes[0])
		switch {
		case ran:
			facts = append(facts, runFacts(outcomes, reads)...)
		case outcomes[0].Stats.Strategy != slrq.None:
			facts = append(facts, fact{"DSP Learns", dsp}, fact{"DAP Learns", dap})
		}
		e.String(string(outcomes[0].Stats.Strategy))
		e.Uint64(uint64(reads))
		e.String(dsp)
		e.String(dap)
		e.Uint32(uint32(len(facts)))
		for _, f := range facts {
			f.encode(e)
		}
	}
}

// maxListed is the most outcomes that a report is given.
const maxListed = 100

// unlisted returns an outcome like those of the searches that the report was not given.
// Until the list is full, only searches that asked no cloud are left out. After that,
// any search may have asked a cloud, and so all are counted as if they had.
func unlisted(first []Outcome) Outcome {
	for _, o := range slices.Backward(first) {
		askedCloud := o.Stats.Strategy != slrq.None
		if askedCloud == (len(first) >= maxListed) {
			return o
		}
	}
	return first[len(first)-1]
}

func alike(a, b Outcome) bool { return a.Stats.Strategy == b.Stats.Strategy && a.Index == b.Index }

func groupOutcomes(outcomes []Outcome) (groups [][]Outcome) {
	for _, o := range outcomes {
		i := slices.IndexFunc(groups, func(group []Outcome) bool { return alike(group[0], o) })
		if i < 0 {
			groups = append(groups, []Outcome{o})
		} else {
			groups[i] = append(groups[i], o)
		}
	}
	return groups
}

// A fact is one line of EXPLAIN's output.
type fact struct {
	name  string
	value any
}

func (f fact) encode(e *channel.Encoder) {
	e.String(f.name)
	switch v := f.value.(type) {
	case string:
		e.Byte('s')
		e.String(v)
	case []string:
		e.Byte('l')
		e.Uint32(uint32(len(v)))
		for _, item := range v {
			e.String(item)
		}
	case bool:
		e.Byte('b')
		e.Bool(v)
	case time.Duration:
		e.Byte('t')
		e.Float64(float64(v.Microseconds()) / 1000)
	case int:
		e.Byte('i')
		e.Uint64(uint64(v))
	case int64:
		e.Byte('i')
		e.Uint64(uint64(v))
	}
}

// varies reports whether the run may make reads that EXPLAIN cannot plan beforehand.
func (s *Search) varies() bool {
	return s != nil && s.request != nil && (s.request.repeats || len(s.request.pendingColumns()) > 0)
}

// learns says what each cloud learns. Of a plan whose reads vary, it names all that any of
// those reads may show.
func learns(o Outcome, ran bool) (dsp, dap string) {
	strategy := o.Stats.Strategy
	dsp, dap = audit.Learned(strategy)
	if ran || !o.Search.varies() {
		return dsp, dap
	}
	if o.Search.Strategy == slrq.Auto && (strategy == slrq.ByIndex || strategy == slrq.ByFetch) {
		paths, hits := audit.Learned(slrq.ByIndex)
		leaves, _ := audit.Learned(slrq.ByFetch)
		dsp, dap = leaves+", or "+paths, hits
	}
	const number = "; and the number of reads"
	if dap != "nothing" {
		dap += number
	}
	return dsp + number, dap
}

func planFacts(o Outcome) []fact {
	strategy := o.Stats.Strategy
	facts := []fact{{"Strategy", string(strategy)}, {"Reason", o.Stats.Reason}}
	if strategy != slrq.None && strategy != slrq.ByScan {
		facts = append(facts, fact{"Index", o.Index})
	}
	if o.Search == nil || o.Search.request == nil {
		return facts
	}
	r := o.Search.request
	boxes := r.describeBoxes()
	if len(boxes) > 0 {
		facts = append(facts, fact{"Box", boxes})
	}
	if r.window != nil {
		facts = append(facts, fact{"Widened From", []string{r.describeWindows()}})
	}
	return facts
}

// runFacts adds up the figures of searches that have the same strategy.
func runFacts(outcomes []Outcome, reads int) []fact {
	var sum slrq.Stats
	var dspSaw, dapSaw []string
	for _, o := range outcomes {
		addStats(&sum, o.Stats)
		dspSaw = append(dspSaw, o.Stats.DSPSaw)
		dapSaw = append(dapSaw, o.Stats.DAPSaw)
	}
	byIndex := outcomes[0].Stats.Strategy == slrq.ByIndex
	facts := []fact{{"Reads", reads}}
	if reads > len(outcomes) {
		facts = append(facts, fact{"Reads Measured", len(outcomes)})
	}
	facts = append(facts, fact{"Buckets Scanned", sum.Buckets})
	if byIndex {
		facts = append(facts, fact{"Buckets Hit", sum.Hit}, fact{"Buckets Picked", sum.Picked},
			fact{"Candidates", sum.Candidates}, fact{"Cells Fetched", sum.Cells})
	}
	facts = append(facts, fact{"Rows", sum.Rows}, fact{"Stopped Early", sum.Stopped})
	if byIndex {
		facts = append(facts, fact{"Trapdoor Time", sum.Trapdoor}, fact{"SBP Time", sum.SBP},
			fact{"SPE Time", sum.SPE}, fact{"Filter Time", sum.Filter})
	}
	return append(facts,
		fact{"Return Time", sum.Return}, fact{"Round Trips", sum.RoundTrips},
		fact{"Bytes Between Clouds", sum.BytesBetween}, fact{"Bytes From DSP", sum.BytesFromDSP}, fact{"Bytes From DAP", sum.BytesFromDAP},
		fact{"DSP Saw", summarize(dspSaw, reads)}, fact{"DAP Saw", summarize(dapSaw, reads)})
}

func addStats(sum *slrq.Stats, s slrq.Stats) {
	sum.Buckets += s.Buckets
	sum.Hit += s.Hit
	sum.Picked += s.Picked
	sum.Candidates += s.Candidates
	sum.Cells += s.Cells
	sum.Rows += s.Rows
	sum.Stopped = sum.Stopped || s.Stopped
	sum.Trapdoor += s.Trapdoor
	sum.SBP += s.SBP
	sum.SPE += s.SPE
	sum.Filter += s.Filter
	sum.Return += s.Return
	sum.RoundTrips += s.RoundTrips
	sum.BytesBetween += s.BytesBetween
	sum.BytesFromDSP += s.BytesFromDSP
	sum.BytesFromDAP += s.BytesFromDAP
}

// maxQuoted is the most reads of one entry whose view is spelled out.
const maxQuoted = 3

// summarize joins what a cloud saw of each read.
func summarize(saw []string, reads int) string {
	saw = slices.DeleteFunc(saw, func(s string) bool { return s == "nothing" || s == "" })
	if len(saw) == 0 {
		return "nothing"
	}
	text := strings.Join(saw[:min(len(saw), maxQuoted)], "; then ")
	if reads > maxQuoted {
		text += fmt.Sprintf("; and the like for up to %d reads in all", reads)
	}
	return text
}
