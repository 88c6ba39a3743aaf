package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/pgslrq/pgslrq/bench/report"
	"github.com/pgslrq/pgslrq/bench/rig"
	"github.com/pgslrq/pgslrq/bench/workload"
	"github.com/pgslrq/pgslrq/internal/cloud/bundle"
	"github.com/pgslrq/pgslrq/internal/cloud/role"
	"github.com/pgslrq/pgslrq/internal/cloud/store"
	"github.com/pgslrq/pgslrq/internal/cloud/store/bucket"
	"github.com/pgslrq/pgslrq/internal/testkit/s3test"
)

// bucket sets a DSP whose objects are in Ceph beside one that has only its file.
func (b *bench) bucket(ctx context.Context) error {
	if s3test.CephAddress() == "" {
		b.Text("Not run: it needs Ceph, which `make bench-ceph` starts.")
		return nil
	}
	if err := s3test.Use(s3test.CephAddress()); err != nil {
		return err
	}
	return b.Apart(ctx, func(file *rig.Cluster) error {
		return b.Apart(ctx, func(ceph *rig.Cluster) error {
			p := &storePair{bench: b, sides: [2]*rig.Cluster{file, ceph}, at: bucket.Location{Name: "store", Prefix: rand.Text() + "/"}}
			return p.run(ctx)
		})
	})
}

// A storePair is the two deployments. They take turns, so that they meet the same machine.
type storePair struct {
	*bench
	sides   [2]*rig.Cluster
	at      bucket.Location
	monitor string // of the DSP with the bucket
	// oldHoldsEnd is when those that were taken under the default retention have lapsed.
	oldHoldsEnd time.Time
}

func (p *storePair) run(ctx context.Context) error {
	inserts := min(p.queries, p.largeRows/10)
	all := workload.Uniform(p.largeRows + inserts).Points
	points := all[:p.largeRows]
	rows, windows := ", "+report.Number(len(points))+" rows", workload.DefaultShape.Windows(points, p.queries)
	query := func(c *rig.Cluster, i int) (time.Duration, error) { return c.Once(ctx, "index", windows[i]) }
	whole := workload.NewWindow(points, workload.Point{0, 0}, workload.Point{1, 1})

	p.TargetHeader()
	if err := p.restart(ctx); err != nil {
		return err
	}
	err := p.compare("COPY and build"+rows, 2, 1, func(c *rig.Cluster, _ int) (time.Duration, error) { return c.Load(ctx, points, "") })
	if err != nil {
		return err
	}
	requests, err := p.requests(ctx)
	if err != nil {
		return err
	}
	p.Target("Requests to the bucket since the DSP's start", report.Number(requests), "100", requests <= 100)
	for _, step := range []func() error{
		func() error { return p.compare("", 0, len(windows), query) },
		func() error { return p.compare("Default window, cache warm", 1.2, len(windows), query) },
		func() error { return p.restart(ctx, "--cache-bytes", "1") },
		func() error { return p.compare("Default window, with no cache", 3, len(windows), query) },
		func() error {
			return p.compare("Scan, cache empty"+rows, 2, 3, func(c *rig.Cluster, _ int) (time.Duration, error) {
				if err := p.restartDSP(ctx, c); err != nil {
					return 0, err
				}
				return c.Once(ctx, "scan", whole)
			})
		},
		func() error {
			return p.compare("One-row INSERT", 1.2, inserts, func(c *rig.Cluster, i int) (time.Duration, error) {
				start, n := time.Now(), len(points)+i
				_, err := c.Exec(ctx, "INSERT INTO points VALUES ($1, $2, $3, $4)", rig.RowValues(n, all[n])...)
				return time.Since(start), err
			})
		},
		func() error { p.oldHoldsEnd = time.Now().Add(time.Minute); return nil },
		func() error {
			return p.space(ctx, "a row in 100 of half of the table", "WHERE y < 0.5 AND id % 100 = 0")
		},
		func() error { return p.space(ctx, "every row", "") },
	} {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

// compare reports the ratio of the medians of n runs. Without a name it only warms up.
func (p *storePair) compare(name string, limit float64, n int, run func(*rig.Cluster, int) (time.Duration, error)) error {
	var times [2][]time.Duration
	for i := range n {
		for side, c := range p.sides {
			took, err := run(c, i)
			if err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
			times[side] = append(times[side], took)
		}
	}
	if file, ceph := report.Median(times[0]), report.Median(times[1]); name != "" {
		ratio := float64(ceph) / float64(file)
		p.Target(name, fmt.Sprintf("%s / %s = %s×", report.Duration(ceph), report.Duration(file), report.Number(ratio)), report.Number(limit)+"×", ratio <= limit)
	}
	return nil
}

func (p *storePair) restart(ctx context.Context, flags ...string) error {
	return errors.Join(p.restartDSP(ctx, p.sides[0], flags...), p.restartDSP(ctx, p.sides[1], flags...))
}

func (p *storePair) restartDSP(ctx context.Context, c *rig.Cluster, flags ...string) (err error) {
	c.Processes[role.DSP].Stop()
	args := append([]string{"dsp", "--dir", c.Dir}, flags...)
	if c == p.sides[1] {
		if p.monitor, err = rig.FreeAddress(); err != nil {
			return err
		}
		args = append(args, "--objects", p.at.String(), "--monitor", p.monitor)
	}
	dsp, err := rig.StartProcess(ctx, func() error { return c.Run(ctx, "SELECT count(*) FROM slrq.tables") }, c.Program, args...)
	if err == nil {
		c.Processes[role.DSP] = dsp
	}
	return err
}

// requests adds up the DSP's own count, which includes retries.
func (p *storePair) requests(ctx context.Context) (total float64, err error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+p.monitor+"/metrics", nil)
	if err != nil {
		return 0, err
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return 0, err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	for line := range strings.Lines(string(text)) {
		if strings.HasPrefix(line, "pgslrq_dsp_bucket_requests_total") && err == nil {
			var n float64
			n, err = strconv.ParseFloat(strings.Fields(line)[1], 64)
			total += n
		}
	}
	if err == nil && total == 0 {
		err = errors.New("the DSP has counted no request")
	}
	return total, err
}

// space updates rows, lets the DSP sweep, and sets the bucket's bytes against the live ones.
func (p *storePair) space(ctx context.Context, which, where string) error {
	const retention = 2 * time.Second
	c := p.sides[1]
	if err := p.restartDSP(ctx, c, "--retention", retention.String()); err != nil {
		return err
	}
	if err := c.Run(ctx, "UPDATE points SET note = upper(note) "+where); err != nil {
		return err
	}
	objects, err := bucket.Open(ctx, p.at, nil)
	if err != nil {
		return err
	}
	defer objects.Close()
	time.Sleep(time.Until(p.oldHoldsEnd))
	var held int64
	for last := int64(-1); held != last; {
		time.Sleep(6 * retention) // a hold outlasts its last reader by four
		last, held = held, 0
		for o, err := range objects.List(ctx, "", "") {
			if err != nil {
				return err
			}
			held += o.Size
		}
	}
	c.Processes[role.DSP].Stop()
	s, err := store.OpenToRead(ctx, bundle.StorePath(bundle.Path(c.Dir, role.DSP)))
	if err != nil {
		return err
	}
	defer s.Close()
	live, err := store.Check(ctx, s)
	if err != nil {
		return err
	}
	ratio := float64(held) / float64(live.Bytes)
	p.Target("Bytes in the bucket over live bytes, after updating "+which, fmt.Sprintf("%s / %s = %s×", report.Size(held), report.Size(live.Bytes), report.Number(ratio)), "1.5×", ratio <= 1.5)
	return nil
}
