package main

import (
	"context"
	"fmt"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/pgslrq/pgslrq/bench/rig"
	"github.com/pgslrq/pgslrq/internal/sql/engine"
)

func runPgbench(ctx context.Context, args ...string) (string, error) {
	bin, err := engine.BinDir()
	if err != nil {
		return "", err
	}
	return rig.Output(ctx, filepath.Join(bin, "pgbench"), args...)
}

// pgbenchRate returns the transactions a second of one run. A failed transaction is an error.
func (b *bench) pgbenchRate(ctx context.Context, url string, clients int, args ...string) (rate float64, _ error) {
	// The clients' logins count towards the duration, but not towards the rate.
	duration := b.pgbench + time.Duration(clients)*100*time.Millisecond
	out, err := runPgbench(ctx, append(args, "-n", "-c", strconv.Itoa(clients), "-T", strconv.Itoa(int(duration.Seconds())), url)...)
	if err != nil {
		return 0, err
	}
	if !strings.Contains(out, "number of failed transactions: 0 ") {
		return 0, fmt.Errorf("pgbench had failures:\n%s", out)
	}
	_, tps, _ := strings.Cut(out, "tps = ")
	if _, err := fmt.Sscan(tps, &rate); err != nil {
		return 0, fmt.Errorf("pgbench gave no rate: %w\n%s", err, out)
	}
	return rate, nil
}
