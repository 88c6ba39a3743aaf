package pir

import (
	"context"
	"runtime"
	"sync"
	"sync/atomic"

	"github.com/pgslrq/pgslrq/internal/crypto/xor"
)

const (
	// Vectors are taken four at a time: a block is added to one of 16 sums, by its four
	// bits, and the sums are combined at the end.
	groupBits = 4
	groupSums = 1 << groupBits
	// tileBytes is the sums that one core works on at once, and that stay in its cache.
	tileBytes = 384 << 10
)

var (
	tiles  = sync.Pool{New: func() any { return new([tileBytes]byte) }}
	pieces = sync.Pool{New: func() any { return new([PieceBytes]byte) }}
)

// Answer makes one pass over the blocks, and gives a block for each slot to send, in pieces
// that send must not keep. The class must suit the blocks, and each must have a byte of bits.
func Answer(ctx context.Context, blocks []byte, size int, c Class, bits []byte, send func(piece []byte) error) error {
	p := pass{blocks: blocks, bits: bits, size: size, stripes: classes[c].stripes, groups: classes[c].vectors / groupBits}
	room := pieces.Get().(*[PieceBytes]byte)
	defer pieces.Put(room)
	each := classes[c].vectors * size
	for first := 0; first < p.stripes; first += PieceBytes / each {
		piece := room[:min(PieceBytes/each, p.stripes-first)*each]
		if p.piece(ctx, piece, first); ctx.Err() != nil {
			return ctx.Err()
		}
		if err := send(piece); err != nil {
			return err
		}
	}
	return nil
}

type pass struct {
	blocks, bits          []byte
	size, stripes, groups int
}

// piece fills answer with the slots of the stripes from first on.
func (p *pass) piece(ctx context.Context, answer []byte, first int) {
	each := p.groups * groupBits * p.size
	stripes := len(answer) / each
	workers := min(runtime.GOMAXPROCS(0), stripes)
	width := min(tileBytes/(p.groups*groupSums*p.size), (stripes+workers-1)/workers)
	var next atomic.Int64
	var group sync.WaitGroup
	for range workers {
		group.Go(func() {
			sums := tiles.Get().(*[tileBytes]byte)
			defer tiles.Put(sums)
			for ctx.Err() == nil {
				from := int(next.Add(int64(width))) - width
				if from >= stripes {
					return
				}
				p.tile(answer[from*each:], sums[:], first+from, min(width, stripes-from))
			}
		})
	}
	group.Wait()
}

// tile answers for a run of stripes, whose blocks lie side by side.
func (p *pass) tile(answers, sums []byte, first, width int) {
	at := func(list []byte, i int) []byte { return list[i*p.size:][:p.size] }
	clear(sums[:width*p.groups*groupSums*p.size])
	for row := first; row < len(p.bits); row += p.stripes {
		for i, bits := range p.bits[row:min(row+width, len(p.bits))] {
			ahead := row + i + 1
			if i+1 == width {
				ahead = row + p.stripes
			}
			own, block, next := sums[i*p.groups*groupSums*p.size:], at(p.blocks, row+i), at(p.blocks, min(ahead, len(p.bits)-1))
			if low := at(own, int(bits%groupSums)); p.groups == 1 {
				xor.Add(low, block, next)
			} else {
				xor.AddTwice(low, at(own, groupSums+int(bits/groupSums)), block, next)
			}
		}
	}
	// The sums with the top bit set make its vector's answer, and also fold onto the rest.
	for g := range width * p.groups {
		own := sums[g*groupSums*p.size:]
		for bit := groupBits - 1; bit >= 0; bit-- {
			answer := at(answers, g*groupBits+bit)
			copy(answer, at(own, 1<<bit))
			for i := 1; i < 1<<bit; i++ {
				xor.AddTwice(answer, at(own, i), at(own, 1<<bit+i), answer)
			}
		}
	}
}
