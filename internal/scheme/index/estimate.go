package index

// Share guesses what share of the points in a region, in d dimensions, lie in b.
// It takes them to be spread evenly over the part of it that the knots span.
func (b Box) Share(region Box, d int) float64 {
	share := 1.0
	for a := range d {
		lo, hi := region.Lo[a], region.Hi[a]
		if lo < firstKnot+knotSpan && hi >= firstKnot {
			lo, hi = max(lo, firstKnot), min(hi, firstKnot+knotSpan)
		}
		share *= max(float64(min(hi, b.Hi[a]))-float64(max(lo, b.Lo[a]))+1, 1) / max(float64(hi)-float64(lo)+1, 1)
	}
	return share
}

// Edge returns a value beyond which, towards the column's top or bottom, likely
// lie at least want of its values, if the map was fitted to so many. It reports
// false if that takes all of them.
func (m RankMap) Edge(top bool, want, values int64) (string, bool) {
	// Equal knots were merged, so each step holds this many values or more. A map
	// that has far fewer knots than it could have is of a small table, or of a
	// column with few values, and either way has large steps.
	step := max(values/int64(min(4*len(m), MaxKnots)), 1)
	steps := want/step + 1
	if want >= values || steps >= int64(len(m)-1) {
		return "", false
	}
	if top {
		return m[len(m)-1-int(steps)], true
	}
	return m[steps], true
}
