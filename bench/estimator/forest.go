package estimator

import (
	"cmp"
	"maps"
	"math/rand/v2"
	"slices"
)

// A sample is a view, with the quantile of the value that caused it.
type sample struct {
	view
	quantile float64
}

// A forest is regression trees, each grown on a resample of the training set.
type forest []*tree

// A tree sends a view left if its feature is at most the threshold. A leaf has no feature.
type tree struct {
	feature     string
	threshold   float64
	left, right *tree
	quantile    float64
}

func growForest(samples []sample, rng *rand.Rand) forest {
	names := map[string]float64{}
	for _, s := range samples {
		maps.Copy(names, s.view)
	}
	features := slices.DeleteFunc(slices.Sorted(maps.Keys(names)), func(name string) bool {
		return !slices.ContainsFunc(samples, func(s sample) bool { return s.view[name] != samples[0].view[name] })
	})
	f := make(forest, 31)
	for i := range f {
		resample := make([]sample, len(samples))
		for j := range resample {
			resample[j] = samples[rng.IntN(len(samples))]
		}
		f[i] = grow(resample, features, rng)
	}
	return f
}

// grow splits samples where that leaves the least squared error, until none can be split.
func grow(samples []sample, features []string, rng *rand.Rand) *tree {
	t, total, n := new(tree), 0.0, float64(len(samples))
	for _, s := range samples {
		total += s.quantile
	}
	t.quantile = total / n
	best := total*total/n + 1e-12
	type pair struct{ value, quantile float64 }
	pairs := make([]pair, len(samples))
	for _, f := range rng.Perm(len(features)) {
		for i, s := range samples {
			pairs[i] = pair{s.view[features[f]], s.quantile}
		}
		slices.SortFunc(pairs, func(a, b pair) int { return cmp.Compare(a.value, b.value) })
		below := 0.0
		for i, p := range pairs[:len(pairs)-1] {
			below += p.quantile
			k, next := float64(i+1), pairs[i+1].value
			if gain := below*below/k + (total-below)*(total-below)/(n-k); gain > best && p.value < next {
				best, t.feature, t.threshold = gain, features[f], (p.value+next)/2
			}
		}
	}
	if t.feature != "" {
		goesLeft := func(s sample) bool { return s.view[t.feature] <= t.threshold }
		t.left = grow(slices.DeleteFunc(slices.Clone(samples), func(s sample) bool { return !goesLeft(s) }), features, rng)
		t.right = grow(slices.DeleteFunc(samples, goesLeft), features, rng)
	}
	return t
}

// guess returns the median of the trees' answers.
func (f forest) guess(v view) float64 {
	answers := make([]float64, len(f))
	for i, t := range f {
		for t.feature != "" {
			if v[t.feature] <= t.threshold {
				t = t.left
			} else {
				t = t.right
			}
		}
		answers[i] = t.quantile
	}
	return median(answers)
}

func median(xs []float64) float64 { return slices.Sorted(slices.Values(xs))[len(xs)/2] }
