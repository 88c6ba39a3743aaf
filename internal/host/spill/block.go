package spill

// A Block is bytes that never change, in memory or else in a file. It lasts as long as its arena.
type Block struct{ chunk }

// NewBlock stores a copy of data.
func (a *Arena) NewBlock(data []byte) (Block, error) {
	f, err := a.keep(int64(len(data)))
	switch {
	case err != nil:
		return Block{}, err
	case f == nil:
		return Block{chunk{data: append([]byte(nil), data...)}}, nil
	}
	offset, err := f.write(data)
	return Block{chunk{file: f, offset: offset, size: len(data)}}, err
}

// InMemory reports whether Bytes returns at once.
func (b Block) InMemory() bool { return b.file == nil }

// Bytes returns the block's bytes, which must not be changed.
func (b Block) Bytes() ([]byte, error) {
	if b.file == nil {
		return b.data, nil
	}
	return b.file.read(b.offset, b.size)
}
