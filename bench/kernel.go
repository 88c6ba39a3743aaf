package main

import (
	"context"
	"runtime"
	"slices"
	"time"

	"github.com/pgslrq/pgslrq/bench/paper"
	"github.com/pgslrq/pgslrq/bench/report"
	"github.com/pgslrq/pgslrq/bench/rig"
	"github.com/pgslrq/pgslrq/internal/crypto/paillier"
	"github.com/pgslrq/pgslrq/internal/crypto/paillier/secret"
)

var keySizes = []int{1024, 2048, 3072, 4096}

// measureT times r^N mod N² with math/big, for r and N of 2048 bits. It takes the
// least time, since a T that other work has stretched would loosen every target.
func measureT() (time.Duration, error) {
	key, err := paper.GenerateKey(rig.DefaultBits)
	if err != nil {
		return 0, err
	}
	times, err := report.TimeEach(21, func(int) error { key.Randomiser(); return nil })
	return report.Quantile(times, 0), err
}

const kernelBatch = 32

// paillierOperations returns encryption, decryption, masking and packing, each
// of a batch.
func paillierOperations(bits int) ([]func(int) error, error) {
	key, err := secret.Generate(bits)
	if err != nil {
		return nil, err
	}
	pk := key.Public()
	ms := slices.Repeat([]paillier.Plaintext{slices.Repeat(paillier.Plaintext{0x0123456789abcdef}, bits/64)}, kernelBatch)
	cs := pk.Encrypt(ms)
	const mbrBits, lanes = 104, 8
	groups := slices.Repeat([][]paillier.Ciphertext{cs[:kernelBatch/lanes+1]}, lanes) // kernelBatch shifts in all
	return []func(int) error{
		func(int) error { pk.Encrypt(ms); return nil },
		func(int) error { _, err := key.Decrypt(cs); return err },
		func(int) error { _, err := pk.Blind(cs, ms); return err },
		func(int) error { _, err := pk.Pack(groups, mbrBits); return err },
	}, nil
}

// kernel times Paillier on one core, with no randomiser made ahead.
func (b *bench) kernel(context.Context) error {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	b.Header("Key bits", "Encrypt", "Decrypt", "Mask and re-randomise", "Pack one MBR")
	for _, bits := range keySizes {
		operations, err := paillierOperations(bits)
		if err != nil {
			return err
		}
		cells := []string{report.Number(bits)}
		for _, operation := range operations {
			d, err := report.MedianTime(15, operation)
			if err != nil {
				return err
			}
			cells = append(cells, report.Duration(d/kernelBatch))
		}
		b.Row(cells...)
	}
	return b.kernelTargets()
}

// kernelTargets times each batch right after a T of its own, so that a change in
// the processor's speed affects both.
func (b *bench) kernelTargets() error {
	operations, err := paillierOperations(rig.DefaultBits)
	if err != nil {
		return err
	}
	textbook, err := paper.GenerateKey(rig.DefaultBits)
	if err != nil {
		return err
	}
	b.TargetHeader()
	for i, target := range []struct {
		name string
		perT float64
	}{{"Encryption", report.ForKernel(150, 25)}, {"Decryption", report.ForKernel(70, 13)}} {
		pair := []func(int) error{func(int) error { textbook.Randomiser(); return nil }, operations[i]}
		times, err := report.TimeEach(2*b.queries, func(j int) error { return pair[j%2](j) })
		if err != nil {
			return err
		}
		ratio := report.MedianOf(slices.Collect(slices.Chunk(times, 2)), func(d []time.Duration) float64 { return float64(d[1]) / kernelBatch / float64(d[0]) })
		b.Target(target.name, report.MultipleOfT(ratio), report.MultipleOfT(1/target.perT), ratio <= 1/target.perT)
	}
	return nil
}
