package main

import (
	"context"
	"fmt"
	"math"
	"time"

	"github.com/pgslrq/pgslrq/internal/cloud/role"
)

// A build is what loading a table took.
type build struct {
	time   time.Duration
	memory int64 // the peaks of the proxy and the DSP, added
}

func (c *cluster) build(ctx context.Context, points []point) (build, error) {
	took, err := c.load(ctx, points, "")
	if err != nil {
		return build{}, err
	}
	peaks, err := c.peakMemory()
	return build{took, peaks[role.Proxy] + peaks[role.DSP]}, err
}

// loading times COPY and the build, on the large table and on a tenth of it.
func (b *bench) loading(ctx context.Context) error {
	b.targetHeader()
	var tenth build
	err := b.apart(ctx, func(c *cluster) (err error) {
		tenth, err = c.build(ctx, uniform(b.largeRows/10).points)
		return err
	})
	if err != nil {
		return err
	}
	return b.apart(ctx, func(c *cluster) error { return b.buildTargets(ctx, c, uniform(b.largeRows).points, tenth) })
}

func (b *bench) buildTargets(ctx context.Context, c *cluster, points []point, tenth build) error {
	whole, err := c.build(ctx, points)
	if err != nil {
		return err
	}
	n := float64(len(points))
	rows := number(n) + " rows"
	b.timeTarget("COPY and build, "+rows, whole.time, forKernel(4000, 8000)*n/1e6)
	b.target("Its peak memory, proxy plus DSP", size(whole.memory), "2 GB", whole.memory < 2e9)
	nLogN := 10 * math.Log(n) / math.Log(n/10)
	growth := func(name string, ratio float64) {
		b.target(fmt.Sprintf("Growth of its %s from %s rows", name, number(n/10)), number(ratio)+"×", number(nLogN)+"× (n log n)", ratio <= nLogN)
	}
	growth("time", float64(whole.time)/float64(tenth.time))
	growth("memory", float64(whole.memory)/float64(tenth.memory))
	info, err := c.info(ctx)
	if err != nil {
		return err
	}
	perRow := float64(info.IndexBytes) / n
	b.target("Index beyond the sealed rows", fmt.Sprintf("%s B a row, of %s B stored", number(perRow), number(float64(info.Bytes)/n)), "100 B a row", perRow <= 100)
	return nil
}
