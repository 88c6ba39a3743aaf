package main

import (
	"github.com/spf13/pflag"

	"github.com/pgslrq/pgslrq/slrq"
)

// addMemoryFlags adds the bound on what writes and builds hold, and the place for the rest.
func addMemoryFlags(f *pflag.FlagSet, cfg *slrq.Config, spillDir string) {
	f.Int64Var(&cfg.MemoryBytes, "memory-bytes", 0, "most `bytes` that all writes and builds keep in memory; the rest is spilled, sealed (default 256 MiB)")
	f.StringVar(&cfg.SpillDir, "spill-dir", "", "the `folder` for spills (default: "+spillDir+")")
}
