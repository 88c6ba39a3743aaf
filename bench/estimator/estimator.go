// Package estimator measures what a curious cloud can infer of a query's bound.
//
// The cloud knows the distribution exactly: it has a twin of the victim's table,
// with the same values under other keys and ids. It runs operations of its own on the
// twin, and learns from its view of them to guess a bound's quantile. Then it sees
// the victim's operations. A view is the real messages, taken by a tap, without
// their timing. A cleverer cloud may do better, so the errors are upper bounds.
package estimator

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"sort"

	"github.com/pgslrq/pgslrq/slrq"
)

// A Kind is an operation on a value X of the table's first range column.
type Kind string

// The kinds.
const (
	AtLeast Kind = "c >= X"
	Equal   Kind = "c = X"
	Insert  Kind = "insert X"
)

// A Trial is a kind of operation, and how it runs.
type Trial struct {
	Kind
	Strategy  slrq.Strategy
	Oblivious bool
	// OneClass keeps only the operations whose requests have the commonest size.
	OneClass bool
}

// An Error is the median distance between guess and truth.
type Error struct {
	Percentiles float64
	Value       float64 // in the column's own unit
	// Informed says that the guess was nearer than the blind one more often than
	// chance allows, by three standard deviations.
	Informed bool
}

// A Result has the errors of each cloud, and of always guessing the median.
type Result struct {
	Blind, DSP, DAP Error
	Operations      int // of the victim
}

// A Lab has the victim's tables and their twins.
type Lab struct {
	twin, victim *site
	points       [][2]float64
	sorted       []float64 // the first column
}

// New builds tables of points, with both coordinates for range columns, in stores under dir.
func New(ctx context.Context, dir string, points [][2]float64) (_ *Lab, err error) {
	l := &Lab{points: points}
	for _, p := range points {
		l.sorted = append(l.sorted, p[0])
	}
	slices.Sort(l.sorted)
	if l.twin, err = newSite(ctx, dir, "twin", points); err != nil {
		return nil, err
	}
	if l.victim, err = newSite(ctx, dir, "victim", points); err != nil {
		l.twin.close()
		return nil, err
	}
	return l, nil
}

// Close stops the clouds.
func (l *Lab) Close() {
	l.twin.close()
	l.victim.close()
}

// Run trains on twice as many operations as it then guesses. Each takes X from a random row.
func (l *Lab) Run(ctx context.Context, t Trial, operations int) (Result, error) {
	rng := rand.New(rand.NewPCG(1, 15))
	training, err := l.observe(ctx, l.twin, t, 2*operations, rng)
	if err != nil {
		return Result{}, err
	}
	tests, err := l.observe(ctx, l.victim, t, operations, rng)
	if err != nil {
		return Result{}, err
	}
	if t.OneClass {
		counts, commonest := map[int]int{}, training[0].size
		for _, o := range training {
			if counts[o.size]++; counts[o.size] > counts[commonest] {
				commonest = o.size
			}
		}
		other := func(o observation) bool { return o.size != commonest }
		if training, tests = slices.DeleteFunc(training, other), slices.DeleteFunc(tests, other); len(tests) == 0 {
			return Result{}, errors.New("none of the victim's operations is of the twin's commonest size")
		}
	}
	var quantiles []float64
	for _, o := range training {
		quantiles = append(quantiles, o.quantile)
	}
	blind := median(quantiles)
	r := Result{Operations: len(tests), Blind: l.score(tests, blind, func(observation) float64 { return blind })}
	for cloud, e := range []*Error{&r.DSP, &r.DAP} {
		var samples []sample
		for _, o := range training {
			samples = append(samples, sample{o.views[cloud], o.quantile})
		}
		f := growForest(samples, rng)
		*e = l.score(tests, blind, func(o observation) float64 { return f.guess(o.views[cloud]) })
	}
	return r, nil
}

// An observation is one operation, as the DSP and the DAP saw it.
type observation struct {
	views           [2]view
	size            int
	value, quantile float64
}

func (l *Lab) observe(ctx context.Context, s *site, t Trial, n int, rng *rand.Rand) ([]observation, error) {
	all := make([]observation, 1+n)
	for i := range all {
		p, o := l.points[rng.IntN(len(l.points))], &all[i]
		if err := s.run(ctx, t, p); err != nil {
			return nil, fmt.Errorf("%+v: %w", t, err)
		}
		// Equal values share the middle of their ranks.
		below, upTo := sort.SearchFloat64s(l.sorted, p[0]), sort.SearchFloat64s(l.sorted, math.Nextafter(p[0], math.Inf(1)))
		o.value, o.quantile = p[0], float64(below+upTo)/2/float64(len(l.sorted))
		for cloud, observer := range s.observers {
			seen, received := observer.take()
			o.views[cloud], o.size = seen, o.size+received
		}
	}
	return all[1:], nil // the first also saw what came before it
}

func (l *Lab) score(tests []observation, blind float64, guess func(observation) float64) Error {
	var percentiles, values []float64
	lead := 0.0
	for _, o := range tests {
		q := guess(o)
		miss, blindMiss := math.Abs(q-o.quantile), math.Abs(blind-o.quantile)
		percentiles = append(percentiles, 100*miss)
		values = append(values, math.Abs(l.sorted[min(int(q*float64(len(l.sorted))), len(l.sorted)-1)]-o.value))
		if miss < blindMiss {
			lead++
		} else if miss > blindMiss {
			lead--
		}
	}
	return Error{median(percentiles), median(values), lead > 3*math.Sqrt(float64(len(tests)))}
}
