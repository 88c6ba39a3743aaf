package statistics

import (
	"cmp"
	"hash/maphash"
	"math"
	"math/bits"
	"math/rand/v2"
	"slices"

	"github.com/pgslrq/pgslrq/internal/sql/channel"
	"github.com/pgslrq/pgslrq/internal/sql/sqltype"
	"github.com/pgslrq/pgslrq/slrq"
)

const (
	// maxSampleRows and maxSampleValues bound the sample of a narrow table and of a wide table.
	maxSampleRows   = 20_000
	maxSampleValues = 400_000
	// maxValueSize is the size of the longest value that the statistics quote.
	maxValueSize = 64
	// These are as many as PostgreSQL keeps by default.
	maxCommonValues    = 100
	maxHistogramBounds = 101
)

// A collector goes through all rows of a table. It counts NULLs and distinct values in
// all rows, and takes the common values and the histogram from a uniform sample.
type collector struct {
	columns []tally
	rows    int64
	// sample has, for each sampled row, a Value for each quoted column.
	sample     []channel.Encoder
	sampleSize int
	random     *rand.Rand
	seed       maphash.Seed
}

// A tally is what has been counted in one column.
type tally struct {
	typ uint32
	// quoted says that the column's statistics include values.
	quoted        bool
	values, bytes int64
	distinct      sketch
}

// newCollector takes the type of each slot, which is 0 for a slot that has no column.
func newCollector(types []uint32, quoteValues bool) *collector {
	c := &collector{
		columns:    make([]tally, len(types)),
		sampleSize: min(maxSampleRows, maxSampleValues/max(len(types), 1)),
		// The sample need not be secret, and a fixed seed makes plans repeatable.
		random: rand.New(rand.NewPCG(1, 1)), //nolint:gosec // see above
		seed:   maphash.MakeSeed(),
	}
	for slot, typ := range types {
		c.columns[slot].typ = typ
		c.columns[slot].quoted = quoteValues && sqltype.Indexable(typ)
	}
	return c
}

// add takes a row's value for each slot. A nil value is NULL.
func (c *collector) add(values [][]byte) {
	c.rows++
	for slot, value := range values {
		if value != nil {
			t := &c.columns[slot]
			t.values++
			t.bytes += int64(len(value))
			t.distinct.add(maphash.Bytes(c.seed, value))
		}
	}

	place := int64(len(c.sample))
	if len(c.sample) < c.sampleSize {
		c.sample = append(c.sample, nil)
	} else {
		place = c.random.Int64N(c.rows)
	}
	if place >= int64(c.sampleSize) {
		return
	}
	row := &c.sample[place]
	*row = (*row)[:0]
	for slot, value := range values {
		switch {
		case !c.columns[slot].quoted:
		case len(value) > maxValueSize:
			row.Value(nil)
		default:
			row.Value(value)
		}
	}
}

// finish returns a column for each slot.
func (c *collector) finish() []Column {
	rows := make([]*channel.Decoder, len(c.sample))
	for i, row := range c.sample {
		rows[i] = channel.NewDecoder(row)
	}
	columns := make([]Column, len(c.columns))
	for slot := range c.columns {
		t := &c.columns[slot]
		columns[slot] = t.column(c.rows)
		if t.quoted {
			describeValues(&columns[slot], nextValues(rows, t.typ), len(rows), t.distinct.estimate())
		}
	}
	return columns
}

func (t *tally) column(rows int64) Column {
	c := Column{Type: t.typ, NullShare: 1}
	if t.values == 0 {
		return c
	}
	c.NullShare = 1 - float64(t.values)/float64(rows)
	c.Width = uint32(t.bytes / t.values)
	c.Distinct = math.Round(t.distinct.estimate())
	// The values may well be unique, given the sketch's error.
	if c.Distinct > 0.95*float64(t.values) {
		c.Distinct = float64(t.values)
	}
	// As PostgreSQL does, assume that so many distinct values grow with the table.
	if c.Distinct > 0.1*float64(rows) {
		c.Distinct /= -float64(rows)
	}
	return c
}

// A sampled value is a value that is not NULL, with its key.
type sampled struct {
	key  slrq.Key
	data []byte
}

// nextValues takes the next column from each row of the sample, and sorts its values.
func nextValues(rows []*channel.Decoder, typ uint32) []sampled {
	values := make([]sampled, 0, len(rows))
	for _, row := range rows {
		data := row.Value()
		key, err := sqltype.Key(typ, data)
		if err == nil && data != nil {
			values = append(values, sampled{key, data})
		}
	}
	slices.SortFunc(values, func(a, b sampled) int { return a.key.Compare(b.key) })
	return values
}

// describeValues finds the common values and the histogram in the sorted values of a
// sample of so many rows. distinct estimates the distinct values of the whole table.
func describeValues(c *Column, values []sampled, rows int, distinct float64) {
	var runs [][]sampled
	for rest := values; len(rest) > 0; {
		length := 1
		for length < len(rest) && rest[length].key == rest[0].key {
			length++
		}
		runs = append(runs, rest[:length])
		rest = rest[length:]
	}
	slices.SortStableFunc(runs, func(a, b []sampled) int { return cmp.Compare(len(b), len(a)) })

	// Unless all values fit in the list, a common value must stand out from chance.
	least := 2.0
	if len(runs) > maxCommonValues {
		mean := float64(len(values)) / max(distinct, 1)
		least = mean + 4*math.Sqrt(mean) + 3
	}
	common := map[slrq.Key]bool{}
	for _, run := range runs[:min(len(runs), maxCommonValues)] {
		if float64(len(run)) >= least {
			common[run[0].key] = true
			c.Common = append(c.Common, run[0].data)
			c.Frequencies = append(c.Frequencies, float64(len(run))/float64(rows))
		}
	}

	var others [][]byte
	for _, value := range values {
		if !common[value.key] {
			others = append(others, value.data)
		}
	}
	bounds := min(len(runs)-len(common), maxHistogramBounds)
	if bounds >= 2 {
		c.Histogram = spread(others, bounds)
	}
}

// spread picks n evenly spaced values, with the first and the last. n is at least 2.
func spread(values [][]byte, n int) [][]byte {
	picked := make([][]byte, n)
	for i := range picked {
		picked[i] = values[i*(len(values)-1)/(n-1)]
	}
	return picked
}

// sketchBits gives a sketch 4096 registers, and so a standard error of 1.6%.
const sketchBits = 12

// A sketch is a HyperLogLog estimate of the number of distinct hashes.
type sketch [1 << sketchBits]uint8

func (s *sketch) add(hash uint64) {
	register := &s[hash>>(64-sketchBits)]
	*register = max(*register, uint8(bits.LeadingZeros64(hash<<sketchBits)+1))
}

func (s *sketch) estimate() float64 {
	const m = float64(len(s))
	sum, empty := 0.0, 0.0
	for _, register := range s {
		sum += math.Ldexp(1, -int(register))
		if register == 0 {
			empty++
		}
	}
	raw := 0.7213 / (1 + 1.079/m) * m * m / sum
	// While many registers are empty, their number is the better estimate.
	if raw <= 2.5*m && empty > 0 {
		return m * math.Log(m/empty)
	}
	return raw
}
