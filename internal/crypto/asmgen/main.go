// Asmgen writes the amd64 assembly of packages mont, block, gcm and xor. It is
// a module of its own so that the product does not depend on avo.
//
// Run generate.sh to rewrite the files, or generate.sh -check to compare them.
package main

import (
	"flag"
	"log"

	"github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

func main() {
	kernel := flag.String("kernel", "", "adx, ifma, block, gcm or xor")
	flag.Parse()
	generate, ok := map[string]func(){"adx": generateADX, "ifma": generateIFMA, "block": generateBlock, "gcm": generateGCM, "xor": generateXOR}[*kernel]
	if !ok {
		log.Fatalf("unknown kernel %q", *kernel)
	}
	build.ConstraintExpr("!purego")
	generate()
	build.Generate()
}

// function starts a function that keeps none of its pointers.
func function(name, signature, doc string) {
	build.TEXT(name, 0, signature)
	build.Pragma("noescape")
	build.Doc(name + " " + doc)
}

// argument loads a parameter into a new register.
func argument(name string) reg.Register { return build.Load(build.Param(name), build.GP64()) }

// at is the memory at a byte offset from a pointer.
func at(pointer reg.Register, offset int) operand.Mem {
	return operand.Mem{Base: pointer, Disp: offset}
}

// advance moves pointers on by a number of bytes.
func advance(bytes int, pointers ...operand.Op) {
	for _, p := range pointers {
		build.ADDQ(operand.U32(bytes), p)
	}
}

// countDown repeats body, taking step from count each time, until count is zero.
func countDown(label string, count operand.Op, step int, body func()) {
	build.CMPQ(count, operand.U8(0))
	build.JE(operand.LabelRef(label + "_done"))
	build.Label(label)
	body()
	build.SUBQ(operand.U32(step), count)
	build.JNE(operand.LabelRef(label))
	build.Label(label + "_done")
}
