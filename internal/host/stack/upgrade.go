package stack

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"

	"github.com/pgslrq/pgslrq/internal/sql/catalog"
	"github.com/pgslrq/pgslrq/internal/sql/engine"
	"github.com/pgslrq/pgslrq/internal/sql/engine/dump"
)

// Upgrade moves the private engine of a folder that is not in use to a later major
// version. It returns where the old files now are, and what was left out. If it
// fails, or is killed before its last step, the folder is as it was.
func Upgrade(ctx context.Context, dir string, from, to engine.Binaries) (kept string, notes []string, err error) {
	w, err := engine.OpenWorkshop(EnginePath(dir))
	if err != nil {
		return "", nil, err
	}
	defer w.Close()
	fresh, notes, err := carryOver(ctx, w, from, to)
	if err != nil {
		return "", nil, fmt.Errorf("the engine stays on PostgreSQL %d, unchanged, since it could not be moved to %d: %w", from.Major, to.Major, err)
	}
	kept, err = w.Adopt(fresh)
	return kept, notes, err
}

func carryOver(ctx context.Context, w *engine.Workshop, from, to engine.Binaries) (fresh *engine.Engine, notes []string, _ error) {
	old, err := w.StartCopy(ctx, from)
	if err != nil {
		return nil, nil, err
	}
	if err := catalog.Install(ctx, old.URL()); err != nil {
		return nil, nil, err
	}
	source, err := dump.Open(ctx, dump.Server{URL: old.URL(), Private: true, Bin: from.Dir})
	if err != nil {
		return nil, nil, err
	}
	defer source.Close()
	if err := source.Fix(ctx); err != nil {
		return nil, nil, err
	}
	files := filepath.Join(w.Scratch, "dump")
	omitted, err := source.Write(ctx, files)
	if err != nil {
		return nil, nil, err
	}
	old.Close()
	if fresh, err = w.StartNew(ctx, to); err != nil {
		return nil, nil, err
	}
	if notes, err = dump.Load(ctx, files, dump.Server{URL: fresh.URL(), Private: true, Bin: from.Dir}, catalog.Install); err != nil {
		return nil, nil, err
	}
	for _, thing := range omitted {
		notes = append(notes, "left out: "+thing)
	}
	// A setting that came over may keep the new version from starting.
	fresh.Close()
	fresh, err = w.StartNew(ctx, to)
	return fresh, notes, err
}

// upgradeIfAsked upgrades an engine that is older than the binaries that the user has named.
func upgradeIfAsked(ctx context.Context, dir string, log *slog.Logger) error {
	if os.Getenv(engine.BinEnv) == "" {
		return nil
	}
	major, err := engine.Version(EnginePath(dir))
	if err != nil || major == 0 {
		return err
	}
	to, err := engine.Default()
	if err != nil || to.Major <= major {
		return err
	}
	from, err := engine.Find(major)
	if err != nil {
		return err
	}
	log.Info("upgrading the engine", "from", major, "to", to.Major)
	kept, notes, err := Upgrade(ctx, dir, from, to)
	for _, note := range notes {
		log.Warn("upgrading the engine", "note", note)
	}
	if err == nil {
		log.Info("the engine is upgraded; its old files may be removed", "folder", kept)
	}
	return err
}
