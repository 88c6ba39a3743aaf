package slrq

// Bounds returns the least and the greatest value that r holds. The zero Key stands
// for an open end, so both are zero for the zero Range and for [IsNull].
func (r Range) Bounds() (lo, hi Key) {
	if r.min.enc != valueTag {
		lo = r.min
	}
	return lo, r.max
}
