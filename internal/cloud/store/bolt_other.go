//go:build !linux

package store

func forget(uintptr, int64) {}
