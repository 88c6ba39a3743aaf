// Package mont is Montgomery arithmetic modulo M and M², the kernel under
// Paillier. M is N for the public operations, and P or Q for decryption.
//
// A residue modulo M² is kept as two digits, x = a − bM. With R the Montgomery
// radix of M, reduce the product of the low digits as usual, a₁a₂ + qM = uR.
// Then
//
//	x₁x₂/R = u − M·(a₁b₂ + a₂b₁ + q)/R  (mod M²)
//
// so a product takes three multiplications and two reductions of the size of
// M: 5/8 of the work of one Montgomery product of the size of M², and 7/12 for
// a square.
//
// Two kernels compute this. The scalar one takes a value at a time, with MULX
// and ADX where the processor has them and in Go elsewhere or under the purego
// tag. The vector one takes eight with AVX-512 IFMA, and is used only after it
// has agreed with the scalar one in a self-check. internal/crypto/asmgen writes the
// assembly.
//
// No branch or address depends on a value, an exponent or the modulus, except
// in the constructors, which use math/big, and in functions named VarTime.
package mont

//go:generate ../asmgen/generate.sh
