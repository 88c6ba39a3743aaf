package retrieve

import (
	"fmt"
	"strings"

	"github.com/pgslrq/pgslrq/internal/scheme/pir"
	"github.com/pgslrq/pgslrq/internal/scheme/protocol"
)

// Saw puts in words all that each cloud has learned of a read.
func (p *Plan) Saw(c Cost, stopped bool) (dsp, dap string) {
	if x := p.Index.Blocks; x != nil {
		if dap = "nothing"; p.Class != pir.Scan {
			dap = fmt.Sprintf("which index; size class %d: %d of %d blocks of %d bytes", p.Class, p.Class.Slots(), x.Shape().Blocks, x.Shape().Size)
			return dap, dap
		}
		return "which index; a scan", dap
	}
	x, stop := p.Index.SLS, ""
	if stopped {
		stop = "; an early stop"
	}
	switch p.Strategy {
	case ByScan:
		return "the table" + stop, "nothing"
	case ByFetch:
		return fmt.Sprintf("the table and its index; which %d leaves the ranges meet: buckets %s of %d%s", p.Leaves, listOf(p.Runs), x.Root.Buckets, stop), "nothing"
	case ByIndex:
		dsp = fmt.Sprintf("the table and its index; boxes: %d; their corners' paths; buckets %s of %d; padded count of picked buckets: %d%s",
			c.Boxes, listOf(c.Ranges), x.Root.Buckets, c.Picked, stop)
		dap = fmt.Sprintf("boxes: %d; range columns: %d; tree depth: %d; %d cells of %d bytes in a bucket; buckets in range: %d, of them hit: %d; padded count of cells fetched: %d%s",
			c.Boxes, x.Dims, x.Root.Height, x.BucketSize, x.CellSize, c.Buckets, c.Hit, c.Cells, stop)
		return dsp, dap
	}
	return "nothing", "nothing"
}

func listOf(runs []protocol.Range) string {
	var words []string
	for _, r := range runs[:min(len(runs), protocol.MaxBoxes)] {
		words = append(words, fmt.Sprintf("%d-%d", r.From, r.To-1))
	}
	if more := len(runs) - len(words); more > 0 {
		words = append(words, fmt.Sprintf("and %d more runs", more))
	}
	return strings.Join(words, ", ")
}
