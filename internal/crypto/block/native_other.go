//go:build !amd64 || purego

package block

func newNativeCipher(Block) *Cipher { return nil }

func streamNative(*[22]uint64, []Block, uint64) { panic("block: a Cipher must come from NewCipher") }

func hashNative(_ *[22]uint64, _, _ []Block, _ uint64) {
	panic("block: a Cipher must come from NewCipher")
}

func sumStreamsNative(*[22]uint64, *Sums, *Seeds, *Block) {
	panic("block: a Cipher must come from NewCipher")
}

func transposeNative(_, _ []Block) bool { return false }
