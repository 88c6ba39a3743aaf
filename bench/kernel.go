package main

import (
	"context"
	"runtime"
	"slices"
	"time"

	"github.com/pgslrq/pgslrq/bench/paper"
	"github.com/pgslrq/pgslrq/internal/paillier"
	"github.com/pgslrq/pgslrq/internal/paillier/secret"
)

var keySizes = []int{1024, 2048, 3072, 4096}

// measureT times r^N mod N² with math/big, for r and N of 2048 bits.
func measureT() (time.Duration, error) {
	key, err := paper.GenerateKey(defaultBits)
	if err != nil {
		return 0, err
	}
	return medianTime(21, func(int) error { key.Randomiser(); return nil })
}

// kernel times Paillier on one core, with no randomiser made ahead.
func (b *bench) kernel(context.Context) error {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	const batch, rounds, shift = 64, 9, 104
	var atDefault []time.Duration
	b.header("Key bits", "Encrypt", "Decrypt", "Mask and re-randomise", "Pack one MBR")
	for _, bits := range keySizes {
		key, err := secret.Generate(bits)
		if err != nil {
			return err
		}
		pk := key.Public()
		ms := slices.Repeat([]paillier.Plaintext{slices.Repeat(paillier.Plaintext{0x0123456789abcdef}, bits/64)}, batch)
		cs := pk.Encrypt(ms)
		groups := slices.Repeat([][]paillier.Ciphertext{cs[:batch/8+1]}, 8) // batch shifts in all
		cells := []string{number(bits)}
		for _, operation := range []func(int) error{
			func(int) error { pk.Encrypt(ms); return nil },
			func(int) error { _, err := key.Decrypt(cs); return err },
			func(int) error { _, err := pk.Blind(cs, ms); return err },
			func(int) error { _, err := pk.Pack(groups, shift); return err },
		} {
			d, err := medianTime(rounds, operation)
			if err != nil {
				return err
			}
			if cells = append(cells, duration(d/batch)); bits == defaultBits {
				atDefault = append(atDefault, d/batch)
			}
		}
		b.row(cells...)
	}
	b.targetHeader()
	b.timeTarget("Encryption", atDefault[0], 1/forKernel(150, 25))
	b.timeTarget("Decryption", atDefault[1], 1/forKernel(70, 13))
	return nil
}
