package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	bolt "go.etcd.io/bbolt"

	"github.com/pgslrq/pgslrq/internal/cloud/store/ledger"
)

var pageSize = os.Getpagesize()

// A sample is a file with branches, long leaves, free pages, trash and objects in
// every state. Its last write is a hold, so both headers have the same root.
type sample struct {
	file []byte
	root Root
	live []Part
}

func newSample(t testing.TB, rootSize int, asReleased bool) sample {
	ctx, path := t.Context(), filepath.Join(t.TempDir(), "sample")
	s := mustOpen(t, path)
	x := sample{root: Root{Seq: 2, Data: part(0, 0, rootSize).Data}}
	var (
		all             []Part
		adopt, replaced []ID
	)
	for n := range 130 {
		parts := []Part{part(n, 0, 40), part(n, 1, 1+n%7*n%5*1500)}
		all = append(all, parts...)
		switch n % 10 {
		case 0: // stays staged
			continue
		case 1:
			replaced = append(replaced, id(n))
		default:
			x.live = append(x.live, parts...)
		}
		adopt = append(adopt, id(n))
	}
	check(t, s.Stage(ctx, all, at(0)))
	check(t, s.Commit(ctx, Commit{Adopt: adopt, Retire: replaced[:6]}, at(0)))
	check(t, s.Commit(ctx, Commit{Base: 1, Root: x.root.Data, Retire: replaced}, at(2)))
	_, err := s.Sweep(ctx, at(1), at(1), at(0))
	check(t, errors.Join(err, s.Hold(ctx, id(0), 2, at(9)), s.Close()))
	if asReleased { // version 1 was first written with no list of free pages
		hold := func(tx *bolt.Tx) error { return tx.Bucket([]byte("holds")).Put(make([]byte, 16), ledger.Words(2, 0)) }
		db, err := bolt.Open(path, 0o600, &bolt.Options{NoFreelistSync: true})
		check(t, err)
		check(t, errors.Join(db.Update(hold), db.Close()))
	}
	x.file, err = os.ReadFile(path)
	check(t, err)
	x.file = x.file[:(len(bytes.TrimRight(x.file, "\x00"))/pageSize+1)*pageSize]
	return x
}

// salvage returns how many of the live parts a walk over the file misses, and what it tells.
func (x sample) salvage(t testing.TB, path string) (missed []Part, told string, err error) {
	s, err := OpenToRead(t.Context(), path)
	if err != nil {
		return nil, "", err
	}
	defer s.Close()
	saved := map[Ref][]byte{}
	_, root, err := walk(t.Context(), s, func(err error) { told += err.Error() + "\n" }, func(p Part) error {
		saved[p.Ref] = p.Data
		return nil
	})
	if err != nil {
		return nil, told, err
	}
	if !bytes.Equal(root.Data, x.root.Data) {
		t.Fatalf("saved another root, and told %q", told)
	}
	for _, p := range x.live {
		if saved[p.Ref] == nil {
			missed = append(missed, p)
		} else if !bytes.Equal(saved[p.Ref], p.Data) {
			t.Fatal("saved other bytes than were written")
		}
	}
	return missed, told, nil
}

// use does all that a DSP does, and returns the parts that it can read afterwards.
func (x sample) use(t testing.TB, path string) (readable int, err error) {
	ctx := t.Context()
	s, err := Open(ctx, path)
	if err != nil {
		return 0, err
	}
	defer s.Close()
	_, err = s.Sweep(ctx, at(99), at(99), at(99))
	err = errors.Join(err, s.Stage(ctx, []Part{part(500, 0, 90_000)}, at(0)), s.Hold(ctx, id(1), 2, at(0)),
		s.Commit(ctx, Commit{Base: 2, Root: x.root.Data, Put: []Part{part(501, 0, 9), part(502, 0, 9000)}}, at(0)))
	for _, p := range x.live {
		if got, err := s.Get(ctx, []Ref{p.Ref}); err == nil && !bytes.Equal(got[0], p.Data) {
			t.Fatal("read other bytes than were written")
		} else if err == nil {
			readable++
		}
	}
	return readable, err
}

func TestBoltWithEachPageZeroed(t *testing.T) {
	for _, c := range []struct {
		rootSize   int
		asReleased bool
	}{{50, true}, {2000, false}} {
		x, path := newSample(t, c.rootSize, c.asReleased), filepath.Join(t.TempDir(), "store")
		searches, refusals := 0, 0
		for page := range len(x.file) / pageSize {
			file := bytes.Clone(x.file)
			was := file[page*pageSize:][:pageSize]
			branch := binary.NativeEndian.Uint64(was) == uint64(page) && binary.NativeEndian.Uint16(was[8:]) == 1
			clear(was)
			check(t, os.WriteFile(path, file, 0o600))

			missed, told, err := x.salvage(t, path)
			check(t, err)
			searches += strings.Count(told, "a search found")
			if branch && len(missed) > 0 || len(missed) > len(x.live)/2 {
				t.Fatalf("page %d, a branch: %v, cost %d parts: %s", page, branch, len(missed), told)
			}
			for _, p := range missed {
				if !strings.Contains(told, fmt.Sprintf("%x", p.ID)) && !strings.Contains(told, fmt.Sprintf("page %d ", page)) {
					t.Fatalf("page %d: object %x is missing, and the walk told %q", page, p.ID, told)
				}
			}

			readable, err := x.use(t, path)
			if err != nil {
				wantErr(t, err, ErrDamaged)
			}
			if readable == 0 {
				refusals++
				wantText(t, err, "pgslrq store copy")
			} else if readable < len(x.live)-len(missed) {
				t.Fatalf("page %d: writing spread the damage from %d parts to %d", page, len(missed), len(x.live)-readable)
			}
		}
		if searches < 2 || refusals < 4 {
			t.Errorf("the sample is too tame: %d searches, %d refusals", searches, refusals)
		}
	}
}

// survives checks that a damaged file is an error or gives the right bytes.
func (x sample) survives(t testing.TB, path string, file []byte) {
	check(t, os.WriteFile(path, file, 0o600))
	missed, _, err := x.salvage(t, path)
	_, _ = x.use(t, path) // it may fail in any way but a panic
	if after, told, afterErr := x.salvage(t, path); err == nil && (afterErr != nil || len(after) > len(missed)) {
		t.Fatalf("writing spread the damage from %d parts to %d: %s%v", len(missed), len(after), told, afterErr)
	}
}

func TestBoltWithDamagedStructure(t *testing.T) {
	x, path, rng := newSample(t, 50, false), filepath.Join(t.TempDir(), "store"), rand.New(rand.NewPCG(3, 4))
	var pages, branches []int
	for page := 2; page < len(x.file)/pageSize; page++ {
		if p := x.file[page*pageSize:]; binary.NativeEndian.Uint64(p) == uint64(page) {
			if pages = append(pages, page); binary.NativeEndian.Uint16(p[8:]) != 2 {
				branches = append(branches, page) // and free lists
			}
		}
	}
	pick := func(from []int) int { return from[rng.IntN(len(from))] }
	for round := range 200 {
		file := bytes.Clone(x.file)
		switch page, branch := pick(pages), pick(branches); round % 5 {
		case 0: // the header or the first elements
			file[page*pageSize+rng.IntN(48)] ^= 1 << rng.IntN(8)
		case 1: // the count of further pages
			file[page*pageSize+12+rng.IntN(4)] ^= 1 << rng.IntN(8)
		case 2: // a child, or a free page, becomes another page or this one
			binary.NativeEndian.PutUint64(file[branch*pageSize+24+16*rng.IntN(3):], uint64(pick([]int{page, page + 1, branch})))
		case 3: // a write that went astray
			copy(file[page*pageSize+8:][:pageSize-8], x.file[branch*pageSize+8:])
		case 4:
			file = file[:rng.IntN(len(file))]
		}
		x.survives(t, path, file)
	}
}

func FuzzBoltFile(f *testing.F) {
	x, path := newSample(f, 50, false), filepath.Join(f.TempDir(), "store")
	f.Add(uint16(3), uint16(10), []byte{0xff, 0xff})
	f.Fuzz(func(t *testing.T, page, offset uint16, with []byte) {
		file := bytes.Clone(x.file)
		copy(file[(int(page)*pageSize+int(offset)%pageSize)%len(file):], with)
		x.survives(t, path, file)
	})
}

func TestCopyOfADamagedStore(t *testing.T) {
	ctx, x, dir := t.Context(), newSample(t, 50, false), t.TempDir()
	victim := x.live[0]
	check(t, os.WriteFile(dir+"/damaged", bytes.ReplaceAll(x.file, victim.Data, make([]byte, len(victim.Data))), 0o600))
	src, err := OpenToRead(ctx, dir+"/damaged")
	check(t, err)
	defer src.Close()
	_, err = Copy(ctx, src, dir+"/saved")
	wantErr(t, err, ErrDamaged)

	var lost []error
	_, err = CopyWith(ctx, src, dir+"/saved", CopyOptions{Lost: func(err error) { lost = append(lost, err) }})
	check(t, err)
	wantText(t, errors.Join(lost...), fmt.Sprintf("part 0 of %x", victim.ID))
	wantParts(t, mustOpen(t, dir+"/saved"), x.live[1:]...)
}
