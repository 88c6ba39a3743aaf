package mpc

// Compact lines up the shares of the k items, out of n, that the DAP has picked:
//
//	DAP → DSP  an OT for each switch of a shift network, all layers at once
//	DSP → DAP  for each layer, each switch's two inputs' difference, padded
//
// In layer l, place i keeps its item or takes the one at i + 2^l, under a fresh
// mask. A picked item moves down by the number of unpicked ones before it, lowest
// bit first, so that no two ever meet. The DSP learns n and k; the DAP nothing.

// CompactDSP takes the DSP's shares of n items, each of width values, and
// returns its new shares of the k picked ones.
func (p *Party) CompactDSP(shares []Share, n, k, width int) []Share {
	masks := append([]Share(nil), shares...)
	labels := p.extend(newChoices(switches(n, k)))
	for shift := 1; shift <= n-k; shift *= 2 {
		steps := make([]Share, (n-shift)*width)
		for i := range steps {
			steps[i] = masks[i+shift*width] - masks[i]
		}
		for i, s := range p.scale(labels[:n-shift], nil, 0, steps, width) {
			masks[i] += s
		}
		labels = labels[n-shift:]
	}
	return masks[:k*width]
}

// CompactDAP takes the DAP's shares of just the picked items, whose places among
// the n are in rising order, and returns its new shares of them.
func (p *Party) CompactDAP(shares []Share, n int, picks []int, width int) []Share {
	k := len(picks)
	// place is where item j is after the layers below the given shift.
	place := func(j, shift int) int { return picks[j] - (picks[j]-j)&(shift-1) }
	c := newChoices(switches(n, k))
	first := 0
	for shift := 1; shift <= n-k; shift *= 2 {
		for j := range picks {
			if (picks[j]-j)&shift != 0 {
				c.set(first+place(j, 2*shift), 1)
			}
		}
		first += n - shift
	}
	labels := p.extend(c)
	out := append([]Share(nil), shares...)
	first = 0
	for shift := 1; shift <= n-k; shift *= 2 {
		steps := p.scale(labels[first:][:n-shift], c, first, nil, width)
		for j := range picks {
			if at := place(j, 2*shift); at < n-shift {
				for w, s := range steps[at*width:][:width] {
					out[j*width+w] += s
				}
			}
		}
		first += n - shift
	}
	return out
}

// switches counts the network's switches. No item moves by more than n−k.
func switches(n, k int) int {
	total := 0
	for shift := 1; shift <= n-k; shift *= 2 {
		total += n - shift
	}
	return total
}
