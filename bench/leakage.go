package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"path/filepath"
	"strings"

	"github.com/pgslrq/pgslrq/bench/estimator"
	"github.com/pgslrq/pgslrq/bench/report"
	"github.com/pgslrq/pgslrq/bench/workload"
	"github.com/pgslrq/pgslrq/slrq"
)

// leakage reports how well each cloud guesses a bound, by each way to read or write.
func (b *bench) leakage(ctx context.Context) error {
	data := workload.Normal(b.rows)
	if b.csv != "" {
		first, second, ok := strings.Cut(b.csvColumns, ",")
		if !ok {
			return errors.New("-columns takes two names, with a comma between")
		}
		var err error
		if data, err = workload.ReadDataset(filepath.Base(b.csv), b.csv, first, second); err != nil {
			return err
		}
	}
	points := make([][2]float64, len(data.Points))
	for i, p := range data.Points {
		points[i] = p
	}
	dir, err := b.NewDir()
	if err != nil {
		return err
	}
	lab, err := estimator.New(ctx, dir, points)
	if err != nil {
		return err
	}
	defer lab.Close()

	b.Text("%s, %s rows. The median error in percentiles, and in the column's unit. Bold is better than blind guessing.", data.Name, report.Number(len(points)))
	b.Header("Way", "Operation", "Guesses", "Blind", "DSP", "DAP")
	reads, insert := []estimator.Kind{estimator.AtLeast, estimator.Equal}, []estimator.Kind{estimator.Insert}
	for _, way := range []struct {
		name  string
		trial estimator.Trial
		kinds []estimator.Kind
	}{
		{"`index`", estimator.Trial{Strategy: slrq.ByIndex}, reads},
		{"`fetch`", estimator.Trial{Strategy: slrq.ByFetch}, reads},
		{"`auto`", estimator.Trial{Strategy: slrq.Auto}, reads},
		{"`scan`", estimator.Trial{Strategy: slrq.ByScan}, reads},
		{"a write", estimator.Trial{}, insert},
		{"oblivious", estimator.Trial{Oblivious: true}, reads},
		{"oblivious, within a size class", estimator.Trial{Oblivious: true, OneClass: true}, reads},
		{"oblivious, a write", estimator.Trial{Oblivious: true}, insert},
	} {
		for _, way.trial.Kind = range way.kinds {
			if !b.only.MatchString(way.name) {
				continue
			}
			r, err := lab.Run(ctx, way.trial, b.guesses)
			if err != nil {
				return err
			}
			b.Row(way.name, "`"+string(way.trial.Kind)+"`", report.Number(r.Operations), guessError(r.Blind), guessError(r.DSP), guessError(r.DAP))
		}
	}
	return nil
}

func guessError(e estimator.Error) string {
	text := fmt.Sprintf("%.1f (%s)", e.Percentiles, report.Number(math.Round(e.Value*1e6)/1e6))
	if e.Informed {
		return "**" + text + "**"
	}
	return text
}
