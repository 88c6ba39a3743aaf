//go:build !amd64 || purego

package gcm

func (*Key) openNative(int, []byte, int) (done int, ok bool) { return 0, true }
