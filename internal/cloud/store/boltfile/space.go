package boltfile

// Which pages are in use: the check before a file is written, and the search for
// leaves that a damaged branch has cut off.

import (
	"bytes"
	"maps"
	"slices"
)

// A pageSet takes about a bit for each page.
type pageSet map[uint64]uint64

func (s pageSet) has(page uint64) bool { return s[page/64]>>(page%64)&1 != 0 }

// add reports whether the page is new to the set.
func (s pageSet) add(page uint64) bool {
	had := s.has(page)
	s[page/64] |= 1 << (page % 64)
	return !had
}

// A census finds the pages that the trees reach.
type census struct {
	used pageSet
	// thorough reads every leaf. Otherwise used has only the first page of most.
	thorough bool
	// damage is the first that was met.
	damage error
}

func (c *census) note(err error) {
	if c.damage == nil {
		c.damage = err
	}
}

func (c *census) claim(page, pages uint64) (fresh bool) {
	for p := range pages {
		if !c.used.add(page + p) {
			c.note(&Damage{Page: page + p, Reason: "is in use twice"})
			return false
		}
	}
	return true
}

func (c *census) visit(t Tree, l link) (leaf bool) {
	n, err := t.follow(l)
	if err != nil {
		c.note(err)
		return false
	}
	if !c.claim(n.page, n.pages()) || n.leaf {
		return n.leaf
	}
	// All leaves lie at one depth, so the first child tells what the others are.
	overLeaves := false
	for i, e := range n.entries {
		if overLeaves && !c.thorough {
			c.claim(e.child, 1)
		} else {
			overLeaves = c.visit(t, l.child(n, i))
		}
	}
	return false
}

func (s *Snapshot) census(thorough bool) *census {
	c := &census{used: pageSet{}, thorough: thorough}
	buckets, err := s.Buckets()
	c.note(err)
	for _, t := range append(slices.Collect(maps.Values(buckets)), Tree{s: s, root: s.Root}) {
		if t.inline == nil {
			c.visit(t, link{page: t.root})
		}
	}
	return c
}

// freePages returns the free list, and claims the pages that hold it.
func (s *Snapshot) freePages(c *census) ([]uint64, error) {
	p, err := s.span(s.FreeList, nil)
	if err != nil {
		return nil, err
	}
	at, count := int64(pageHeaderSize), uint64(p.count())
	if count == 0xffff { // too many for the header
		at, count = at+8, order.Uint64(p.head[at:])
	}
	if p.kind() != freeListKind || count > s.Pages {
		return nil, p.damage("is not the list of free pages")
	}
	b, err := p.bytes(at, 8*int64(count))
	if err != nil {
		return nil, err
	}
	free := make([]uint64, count)
	for i := range free {
		if free[i] = order.Uint64(b[8*i:]); free[i] < 2 || free[i] >= s.Pages || i > 0 && free[i] <= free[i-1] {
			return nil, p.damage("is a malformed list of free pages")
		}
	}
	c.claim(p.page, p.pages())
	return free, nil
}

// CheckSpace checks that bbolt can open the file to write, and will take no page
// for free that is in use. It reads the branches and few of the leaves, unless
// the file has no list of free pages, which bbolt then makes from all of them.
func (s *Snapshot) CheckSpace() error {
	c := s.census(s.FreeList == noFreeList)
	if c.thorough || c.damage != nil {
		return c.damage
	}
	free, err := s.freePages(c)
	if err != nil {
		return err
	}
	for i, page := range free {
		// The leaf before a run of free pages must end before it.
		floor := uint64(1)
		if i > 0 {
			floor = free[i-1]
		}
		before := page - 1
		for before > floor && !c.used.has(before) {
			before--
		}
		if before > floor {
			if p, err := s.span(before, nil); err == nil && before+p.pages() > page {
				c.note(&Damage{Page: page, Reason: "is both free and in use"})
			}
		}
		c.claim(page, 1)
	}
	return c.damage
}

// OrStrays returns a tree that looks below a page that it cannot read. It takes
// the entries that owns accepts from leaves that are neither reached nor free.
// The first such page costs a pass over the file, and memory for those entries.
func (t Tree) OrStrays(owns func(Entry) bool) Tree {
	t.owns = owns
	return t
}

func (t Tree) straysOf(l link) []Entry {
	if t.owns == nil {
		return nil
	}
	strays := t.s.strays()
	if l.hi != nil {
		end, _ := search(strays, l.hi)
		strays = strays[:end]
	}
	first, _ := search(strays, l.lo)
	if !slices.ContainsFunc(strays[first:], t.owns) {
		return nil
	}
	return strays[first:]
}

func (s *Snapshot) findStrays() (strays []Entry) {
	c := s.census(true)
	free, _ := s.freePages(c) // without the list, outdated leaves are found as well
	for _, page := range free {
		c.used.add(page)
	}
	for page := uint64(2); page < s.Pages; page++ {
		if c.used.has(page) {
			continue
		}
		if n, err := s.node(page, nil); err == nil && n.leaf {
			unread := &span{s: s, page: page, size: n.size}
			for _, e := range n.entries {
				e.Key, e.Stray, e.in = bytes.Clone(e.Key), true, unread
				strays = append(strays, e)
			}
		}
	}
	slices.SortFunc(strays, func(a, b Entry) int { return bytes.Compare(a.Key, b.Key) })
	return slices.CompactFunc(strays, func(a, b Entry) bool { return bytes.Equal(a.Key, b.Key) && a.Size == b.Size })
}
