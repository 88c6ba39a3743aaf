package main

import (
	"context"
	"fmt"
	"math"
	"time"

	"github.com/pgslrq/pgslrq/bench/report"
	"github.com/pgslrq/pgslrq/bench/rig"
	"github.com/pgslrq/pgslrq/bench/workload"
	"github.com/pgslrq/pgslrq/internal/cloud/role"
)

// A build is what loading a table took.
type build struct {
	time   time.Duration
	memory int64 // the peaks of the proxy and the DSP, added
}

func timeBuild(ctx context.Context, c *rig.Cluster, points []workload.Point) (build, error) {
	took, err := c.Load(ctx, points, "")
	if err != nil {
		return build{}, err
	}
	peaks, err := c.PeakMemory()
	return build{took, peaks[role.Proxy] + peaks[role.DSP]}, err
}

// loading times COPY and the build, on the large table and on a tenth of it.
func (b *bench) loading(ctx context.Context) error {
	b.TargetHeader()
	var tenth build
	err := b.Apart(ctx, func(c *rig.Cluster) (err error) {
		tenth, err = timeBuild(ctx, c, workload.Uniform(b.largeRows/10).Points)
		return err
	})
	if err != nil {
		return err
	}
	return b.Apart(ctx, func(c *rig.Cluster) error { return b.buildTargets(ctx, c, workload.Uniform(b.largeRows).Points, tenth) })
}

func (b *bench) buildTargets(ctx context.Context, c *rig.Cluster, points []workload.Point, tenth build) error {
	whole, err := timeBuild(ctx, c, points)
	if err != nil {
		return err
	}
	n := float64(len(points))
	rows := report.Number(n) + " rows"
	b.TimeTarget("COPY and build, "+rows, whole.time, report.ForKernel(600, 1000)*n/1e6)
	b.Target("Its peak memory, proxy plus DSP", report.Size(whole.memory), "2 GB", whole.memory < 2e9)
	nLogN := 10 * math.Log(n) / math.Log(n/10)
	growth := func(name string, ratio float64) {
		b.Target(fmt.Sprintf("Growth of its %s from %s rows", name, report.Number(n/10)), report.Number(ratio)+"×", report.Number(nLogN)+"× (n log n)", ratio <= nLogN)
	}
	growth("time", float64(whole.time)/float64(tenth.time))
	growth("memory", float64(whole.memory)/float64(tenth.memory))
	info, err := c.Info(ctx)
	if err != nil {
		return err
	}
	perRow := float64(info.IndexBytes) / n
	b.Target("Index beyond the sealed rows", fmt.Sprintf("%s B a row, of %s B stored", report.Number(perRow), report.Number(float64(info.Bytes)/n)), "100 B a row", perRow <= 100)
	return nil
}
