// Bench measures pgslrq against its speed targets, beside the paper's
// algorithms and the alternatives, and repeats the paper's experiments. It
// prints Markdown, and checks every query's rows against a brute-force filter.
//
// Run it from the repository, on an idle machine:
//
//	go run ./bench                          the quick form
//	go run ./bench -full -data DIR -out DIR the full form, with real data and plots
//	go run ./bench dashboard window         some sections
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"regexp"
	"runtime"
	"runtime/pprof"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/pgslrq/pgslrq/bench/report"
	"github.com/pgslrq/pgslrq/bench/rig"
	"github.com/pgslrq/pgslrq/internal/crypto/mont"
)

// A scale is the sizes of a form of the benchmark.
type scale struct {
	rows      int           // the paper's default table
	largeRows int           // the large table
	hugeRows  int           // the table that does not fit in memory
	trades    int           // the dashboard's table
	queries   int           // for a figure in the targets
	guesses   int           // of the estimator, for a figure
	sweep     int           // queries for a point of a sweep
	pgbench   time.Duration // for one run
	full      bool          // every dataset, and the slowest baselines
}

var (
	quick = scale{rows: 20_000, largeRows: 200_000, hugeRows: 2_000_000, trades: 300_000, queries: 61, guesses: 30, sweep: 11, pgbench: 2 * time.Second}
	full  = scale{rows: 20_000, largeRows: 1_000_000, hugeRows: 30_000_000, trades: 3_000_000, queries: 201, guesses: 100, sweep: 21, pgbench: 5 * time.Second, full: true}
)

// A bench is one run.
type bench struct {
	scale
	report.Report
	rig.Rig
	dataDir         string
	docsDir         string         // the pages that get the figures
	keepDir         string         // where the dashboard's deployment outlasts the run
	only            *regexp.Regexp // the dashboard's statements, or leakage's ways, to run
	csv, csvColumns string         // leakage's data
	oblivious       bool           // the dashboard's table is
}

type section struct {
	name string
	run  func(*bench, context.Context) error
}

var sections = []section{
	{"kernel", (*bench).kernel},
	{"dashboard", (*bench).dashboard},
	{"window", (*bench).window},
	{"bulk", (*bench).bulk},
	{"delivery", (*bench).delivery},
	{"oblivious", (*bench).obliviousTables},
	{"keys", (*bench).keys},
	{"strategies", (*bench).strategies},
	{"leakage", (*bench).leakage},
	{"loading", (*bench).loading},
	{"writes", (*bench).writes},
	{"concurrency", (*bench).concurrency},
	{"updates", (*bench).updates},
	{"size", (*bench).size},
	{"bucket", (*bench).bucket},
	{"relay", (*bench).relay},
	{"baselines", (*bench).baselines},
	{"alternatives", (*bench).alternatives},
	{"network", (*bench).cloudDelay},
	{"sweeps", (*bench).sweeps},
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, os.Args[1:], os.Stdout)
	stop()
	if err != nil && !errors.Is(err, flag.ErrHelp) {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, args []string, out io.Writer) error {
	b := &bench{scale: quick, Report: report.Report{Out: out}, only: regexp.MustCompile("")}
	flags := flag.NewFlagSet("bench", flag.ContinueOnError)
	isFull := flags.Bool("full", false, "run the full form")
	rows := flags.Int("rows", 0, "rows of the small table, in place of 20,000")
	largeRows := flags.Int("large-rows", 0, "rows of the large table, in place of the form's")
	hugeRows := flags.Int("huge-rows", 0, "rows of the huge table, in place of the form's")
	trades := flags.Int("trades", 0, "rows of the dashboard's table, in place of the form's")
	flags.TextVar(b.only, "only", b.only, "run only the dashboard's statements, or leakage's ways, that match this `pattern`")
	flags.BoolVar(&b.oblivious, "oblivious", false, "run the dashboard and delivery on an oblivious table")
	flags.StringVar(&b.keepDir, "keep", "", "keep the dashboard's deployment in `folder`, and load it only if it is not there")
	flags.StringVar(&b.csv, "csv", "", "a CSV `file` for leakage (default: generated data)")
	flags.StringVar(&b.csvColumns, "columns", "price,volume", "its two numeric range `columns`; bounds are on the first")
	flags.StringVar(&b.docsDir, "docs", "", "put the figures in the marked places of the pages in `folder`")
	profile := flags.String("cpuprofile", "", "write a CPU profile of this process to `file`")
	flags.StringVar(&b.dataDir, "data", "", "`folder` with zipcodes.csv and ticks.csv (default: synthetic data only)")
	flags.StringVar(&b.PlotDir, "out", "", "`folder` for the plots (default: none are drawn)")
	if err := flags.Parse(args); err != nil {
		return err
	}
	chosen, err := choose(flags.Args())
	if err != nil {
		return err
	}
	if *isFull {
		b.scale = full
	}
	for size, given := range map[*int]int{&b.rows: *rows, &b.largeRows: *largeRows, &b.hugeRows: *hugeRows, &b.trades: *trades} {
		if given >= 1000 {
			*size = given
		} else if given != 0 {
			return errors.New("a table needs 1,000 rows or more")
		}
	}
	if *profile != "" {
		file, err := os.Create(*profile)
		if err != nil {
			return err
		}
		defer file.Close()
		if err := pprof.StartCPUProfile(file); err != nil {
			return err
		}
		defer pprof.StopCPUProfile()
	}
	return b.run(ctx, chosen)
}

func choose(names []string) ([]section, error) {
	if len(names) == 0 {
		return sections, nil
	}
	var chosen []section
	var known []string
	for _, s := range sections {
		known = append(known, s.name)
	}
	for _, name := range names {
		i := slices.Index(known, name)
		if i < 0 {
			return nil, fmt.Errorf("no section %q: there are %s", name, strings.Join(known, ", "))
		}
		chosen = append(chosen, sections[i])
	}
	return chosen, nil
}

func (b *bench) run(ctx context.Context, chosen []section) (err error) {
	if b.WorkDir, err = os.MkdirTemp("", "pgslrq-bench"); err != nil {
		return err
	}
	defer os.RemoveAll(b.WorkDir)
	// Under root, PostgreSQL and PgBouncer run as another user.
	if err := os.Chmod(b.WorkDir, 0o755); err != nil {
		return err
	}
	b.Text("%s, %d cores, %s/%s, %s, Paillier kernel: %s.", processor(), runtime.NumCPU(), runtime.GOOS, runtime.GOARCH, runtime.Version(), mont.Kernel())
	for _, s := range chosen {
		if b.T, err = measureT(); err != nil {
			return err
		}
		start, stolen := time.Now(), rig.Stolen()
		b.Text("## %s", s.name)
		var figures strings.Builder
		out := b.Out
		b.Out = io.MultiWriter(out, &figures)
		err := s.run(b, ctx)
		if b.Out = out; err != nil {
			return fmt.Errorf("%s: %w", s.name, err)
		}
		took := time.Since(start)
		host := fmt.Sprintf("The host took %.0f%% of the cores' time.", 100*float64(rig.Stolen()-stolen)/float64(took)/float64(runtime.NumCPU()))
		after, err := measureT()
		if err != nil {
			return err
		}
		b.Text("T was %s before this section and %s after. It took %s. %s", report.Duration(b.T), report.Duration(after), took.Round(time.Second), host)
		if b.docsDir != "" {
			if err := report.Publish(b.docsDir, s.name, figures.String()+"\nT was "+report.Duration(b.T)+". "+host); err != nil {
				return err
			}
		}
	}
	return nil
}

func processor() string {
	if name, err := rig.ProcField("/proc/cpuinfo", "model name"); err == nil {
		return name
	}
	return "Unknown processor"
}
