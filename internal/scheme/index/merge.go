package index

import "slices"

// Merge returns at most limit boxes in d dimensions that cover the given ones.
// It also joins neighbours whose union adds less than the fraction slack of the
// table, taking the points to be spread evenly over rank space.
func Merge(boxes []Box, d, limit int, slack float64) []Box {
	boxes = slices.Clone(boxes)
	slices.SortFunc(boxes, func(a, b Box) int { return slices.Compare(a.Lo[:], b.Lo[:]) })
	for len(boxes) > 1 {
		merged := boxes[:1]
		for _, b := range boxes[1:] {
			last := &merged[len(merged)-1]
			if union := last.Union(b); union.volume(d)-last.volume(d)-b.volume(d) <= slack {
				*last = union
			} else {
				merged = append(merged, b)
			}
		}
		if boxes = merged; len(boxes) <= limit {
			break
		}
		slack = max(2*slack, 1e-9)
	}
	return boxes
}

// volume is the part of the knots' span that b covers.
func (b Box) volume(d int) float64 {
	v := 1.0
	for a := range d {
		lo, hi := max(b.Lo[a], firstKnot), min(b.Hi[a], firstKnot+knotSpan)
		// A thin box still cuts through buckets, and so counts as a knot wide.
		v *= max(float64(hi)-float64(lo), float64(knotSpan/MaxKnots)) / float64(knotSpan)
	}
	return v
}
