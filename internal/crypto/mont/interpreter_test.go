package mont

import (
	"fmt"
	"math/bits"
	"os"
	"strconv"
	"strings"
	"sync"
)

// This interpreter runs the text of ifma_amd64.s, so that processors without
// AVX-512 test the vector kernel too. It is stricter than a processor: it
// panics on an unknown instruction, on an access outside the slices passed in,
// and on a vector sum that overflows.

type vector [vectorLanes]uint64

type machine struct {
	general   [16]uint64
	vectors   [32]vector
	zero      bool
	arguments []uint64
	memory    [][]uint64 // the top half of an address picks the slice
}

func (m *machine) at(address uint64) *vector {
	region, offset := m.memory[address>>32-1], uint32(address)
	if offset%8 != 0 {
		panic("misaligned address")
	}
	return (*vector)(region[offset/8 : offset/8+vectorLanes : len(region)])
}

// An instruction returns the label that it jumps to, if any.
type instruction func(*machine) (label string)

type function struct {
	code   []instruction
	labels map[string]int
}

const returnLabel = "RET"

// call runs the function on arguments that are slices or ints.
func (f *function) call(arguments ...any) {
	m := new(machine)
	for i := range m.vectors { // registers start with rubbish
		m.general[i/2] = 0xbad0bad0bad0bad0
		m.vectors[i] = vector{1, 2, 3, 4, 5, 6, 7, 8}
	}
	for _, argument := range arguments {
		switch a := argument.(type) {
		case []uint64:
			m.memory = append(m.memory, a)
			m.arguments = append(m.arguments, uint64(len(m.memory))<<32)
		case int:
			m.arguments = append(m.arguments, uint64(a))
		}
	}
	for pc := 0; ; pc++ {
		switch label := f.code[pc](m); label {
		case "":
		case returnLabel:
			return
		default:
			target, ok := f.labels[label]
			if !ok {
				panic("no label " + label)
			}
			pc = target - 1
		}
	}
}

func number(text string) uint64 {
	n, err := strconv.ParseUint(strings.TrimPrefix(text, "+"), 0, 64)
	if err != nil {
		panic(err)
	}
	return n
}

func generalOperand(text string) func(*machine) *uint64 {
	if immediate, ok := strings.CutPrefix(text, "$"); ok {
		n := number(immediate)
		return func(*machine) *uint64 { return &n }
	}
	if argument, ok := strings.CutSuffix(text, "(FP)"); ok {
		_, offset, _ := strings.Cut(argument, "+")
		i := number(offset) / 8
		return func(m *machine) *uint64 { return &m.arguments[i] }
	}
	for i, name := range strings.Fields("AX CX DX BX SI DI R8 R9 R10 R11 R12 R13 R14 R15") {
		if name == text {
			return func(m *machine) *uint64 { return &m.general[i] }
		}
	}
	panic("unknown operand " + text)
}

func vectorOperand(text string) func(*machine) *vector {
	if register, ok := strings.CutPrefix(text, "Z"); ok {
		i := number(register)
		return func(m *machine) *vector { return &m.vectors[i] }
	}
	displacement, register, _ := strings.Cut(strings.TrimSuffix(text, ")"), "(")
	base, offset := generalOperand(register), uint64(0)
	if displacement != "" {
		offset = number(displacement)
	}
	return func(m *machine) *vector { return m.at(*base(m) + offset) }
}

func checkedAdd(x, y uint64) uint64 {
	if x+y < x {
		panic("a column overflowed")
	}
	return x + y
}

// product52 is the 104-bit product of the low 52 bits of x and y.
func product52(x, y uint64) (high, low uint64) {
	const mask = 1<<52 - 1
	high, low = bits.Mul64(x&mask, y&mask)
	return high<<12 | low>>52, low & mask
}

// laneOperations give the new value of the destination z.
var laneOperations = map[string]func(x, y, z uint64) uint64{
	"VPXORQ": func(x, y, _ uint64) uint64 { return x ^ y },
	"VPANDQ": func(x, y, _ uint64) uint64 { return x & y },
	"VPADDQ": func(x, y, _ uint64) uint64 { return checkedAdd(x, y) },
	"VPMADD52LUQ": func(x, y, z uint64) uint64 {
		_, low := product52(x, y)
		return checkedAdd(z, low)
	},
	"VPMADD52HUQ": func(x, y, z uint64) uint64 {
		high, _ := product52(x, y)
		return checkedAdd(z, high)
	},
}

func compile(mnemonic string, operands []string) instruction {
	plain := func(f func(*machine)) instruction {
		return func(m *machine) string { f(m); return "" }
	}
	if operation, ok := laneOperations[mnemonic]; ok {
		x, y, z := vectorOperand(operands[0]), vectorOperand(operands[1]), vectorOperand(operands[2])
		return plain(func(m *machine) {
			x, y, z := x(m), y(m), z(m)
			for lane := range z {
				z[lane] = operation(x[lane], y[lane], z[lane])
			}
		})
	}
	switch mnemonic {
	case "VMOVDQU64":
		from, to := vectorOperand(operands[0]), vectorOperand(operands[1])
		return plain(func(m *machine) { *to(m) = *from(m) })
	case "VPBROADCASTQ":
		from, to := generalOperand(operands[0]), vectorOperand(operands[1])
		return plain(func(m *machine) {
			for lane := range vectorLanes {
				to(m)[lane] = *from(m)
			}
		})
	case "VPSRLQ":
		count, from, to := generalOperand(operands[0]), vectorOperand(operands[1]), vectorOperand(operands[2])
		return plain(func(m *machine) {
			for lane, x := range from(m) {
				to(m)[lane] = x >> *count(m)
			}
		})
	case "MOVQ", "ADDQ", "SUBQ", "CMPQ":
		x, y := generalOperand(operands[0]), generalOperand(operands[1])
		return plain(map[string]func(*machine){
			"MOVQ": func(m *machine) { *y(m) = *x(m) },
			"ADDQ": func(m *machine) { *y(m) += *x(m); m.zero = *y(m) == 0 },
			"SUBQ": func(m *machine) { *y(m) -= *x(m); m.zero = *y(m) == 0 },
			"CMPQ": func(m *machine) { m.zero = *x(m) == *y(m) },
		}[mnemonic])
	case "JE", "JNE":
		return func(m *machine) string {
			if m.zero == (mnemonic == "JE") {
				return operands[0]
			}
			return ""
		}
	case "VZEROUPPER":
		return plain(func(m *machine) { clear(m.vectors[:]) })
	case "RET":
		return func(*machine) string { return returnLabel }
	}
	panic(fmt.Sprintf("unknown instruction %s %v", mnemonic, operands))
}

func assemble(text string) map[string]*function {
	functions := map[string]*function{}
	var f *function
	for line := range strings.Lines(text) {
		line, _, _ = strings.Cut(line, "//")
		switch fields := strings.Fields(strings.ReplaceAll(line, ",", " ")); {
		case len(fields) == 0 || fields[0] == "#include":
		case fields[0] == "TEXT":
			f = &function{labels: map[string]int{}}
			functions[strings.TrimSuffix(strings.TrimPrefix(fields[1], "·"), "(SB)")] = f
		case strings.HasSuffix(fields[0], ":"):
			f.labels[strings.TrimSuffix(fields[0], ":")] = len(f.code)
		default:
			f.code = append(f.code, compile(fields[0], fields[1:]))
		}
	}
	return functions
}

func interpret(text string) *vectorOps {
	f := assemble(text)
	return &vectorOps{
		addMul: func(t, x, y []uint64, k int) { f["addMulIFMA"].call(t, x, y, k) },
		square: func(t, x []uint64, k int) { f["squareIFMA"].call(t, x, k) },
		redc:   func(z, t, m, k0 []uint64, k int) { f["redcIFMA"].call(z, t, m, k0, k) },
		double: func(z, x []uint64, k int) { f["doubleIFMA"].call(z, x, k) },
	}
}

var vectorSource = sync.OnceValue(func() string {
	text, err := os.ReadFile("ifma_amd64.s")
	if err != nil {
		panic(err)
	}
	return string(text)
})
