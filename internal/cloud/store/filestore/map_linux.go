package filestore

import "syscall"

// forget takes a file's mapped pages out of the resident set. They stay in the page cache.
func forget(mapped uintptr, size int64) {
	_, _, _ = syscall.Syscall(syscall.SYS_MADVISE, mapped, uintptr(size), syscall.MADV_DONTNEED) // it is only advice
}
