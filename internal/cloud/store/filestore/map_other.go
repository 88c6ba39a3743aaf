//go:build !linux

package filestore

func forget(uintptr, int64) {}
