//go:build !amd64 || purego

package mont

var useADX = false

func nativeVector() *vectorOps { return nil }

func addMulWord(z, x, y Nat, k uint64) uint64 { return addMulWordGeneric(z, x, y, k) }

func addMul(t, x, y Nat) uint64 { return addMulGeneric(t, x, y) }

func square(t, x Nat) { squareGeneric(t, x) }

func redc(t, m Nat, k0 uint64) uint64 { return redcGeneric(t, m, k0) }

func lookup(z, table []uint64, masks *selection) { lookupGeneric(z, table, masks) }
