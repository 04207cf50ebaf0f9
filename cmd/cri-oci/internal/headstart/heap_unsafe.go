package headstart

import (
	"syscall"
	"unsafe"
)

const (
	// startupHeap is about what the libraries' init functions and the quickest commands allocate.
	startupHeap = 1536 << 10
	// populateWrite is MADV_POPULATE_WRITE.
	populateWrite = 23
)

// frontier is large enough for pages of its own, which are the newest of the heap.
var frontier []byte

// Another core takes the heap's page faults, in one call, while this one runs the init functions.
// The advice changes no content, so a range that is wrong costs only time.
func init() {
	frontier = make([]byte, 33<<10)
	from := uintptr(unsafe.Pointer(&frontier[0])) + 40<<10 // the page after its span
	go func() { _, _, _ = syscall.Syscall(syscall.SYS_MADVISE, from, startupHeap, populateWrite) }()
}
