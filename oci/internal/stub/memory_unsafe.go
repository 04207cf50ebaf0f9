package stub

import "unsafe"

// loop is the stub's whole program. This process only copies it.
func loop() //nolint:unused // the assembly of loopAddress refers to it

func loopAddress() *byte

// endMark follows the last instruction of loop.
const endMark = 0x646e652d62757473

// machineCode returns the instructions of loop, from this binary's own text.
func machineCode() []byte {
	mark := uint64(endMark)
	start := unsafe.Pointer(loopAddress())
	size := 0
	for *(*[8]byte)(unsafe.Add(start, size)) != [8]byte(Bytes(&mark)) {
		size++
	}
	return unsafe.Slice((*byte)(start), size)
}

// Bytes returns the memory of a value as the kernel reads it. T must hold no pointer.
func Bytes[T any](value *T) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(value)), unsafe.Sizeof(*value))
}

const (
	callSize  = int(unsafe.Sizeof(call{}))
	replySize = int(unsafe.Sizeof(reply{}))
)
