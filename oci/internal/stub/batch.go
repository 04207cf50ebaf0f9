package stub

import (
	"encoding/binary"
	"fmt"
	"io"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// Batch is a list of named system calls, and the memory that they point at.
// The zero value is empty and ready for use.
type Batch struct {
	data     []byte
	calls    []call
	names    []string // of each call, for its error
	imports  []*os.File
	slots    Var // where the imported descriptors arrive
	owned    []io.Closer
	onExport func(*os.File) error
	err      error
}

// Arg is an argument of a system call: an [Int], a [Var], or the address of data in the batch.
type Arg interface {
	word() (value uint64, indirect bool)
}

// Int is an argument that is passed as it is.
type Int int64

// Var is a 32-bit value that only the stub knows, such as a descriptor that an earlier call
// of the same batch returned.
type Var uint32

func (i Int) word() (uint64, bool) { return uint64(i), false }
func (v Var) word() (uint64, bool) { return uint64(v), true }

const socket = Var(socketAddress)

// Step is a call in a batch.
type Step struct {
	batch *Batch
	index int
}

// Call adds a system call. Its name says what it does, and begins the error if it fails.
func (b *Batch) Call(name string, number int, args ...Arg) Step {
	c := call{number: int64(number)}
	for i, arg := range args {
		var indirect bool
		if c.args[i], indirect = arg.word(); indirect {
			c.indirect |= 1 << i
		}
	}
	b.calls = append(b.calls, c)
	b.names = append(b.names, name)
	return Step{b, len(b.calls) - 1}
}

// Tolerate lets the batch go on when the call fails with errno.
func (s Step) Tolerate(errno unix.Errno) Step {
	s.batch.calls[s.index].tolerate = uint8(errno)
	return s
}

// Result returns what the call returns, for use by later calls.
func (s Step) Result() Var {
	v := Var(s.batch.Data(make([]byte, 4)))
	s.storeIn(v)
	return v
}

func (s Step) storeIn(v Var) { s.batch.calls[s.index].result = uint32(v) }

// Steps returns the names of the calls, in order.
func (b *Batch) Steps() []string { return b.names }

// Data copies bytes into the batch and returns their address in the stub.
func (b *Batch) Data(bytes []byte) Int {
	b.align()
	address := bufferAddress + len(b.data)
	b.data = append(b.data, bytes...)
	return Int(address)
}

func (b *Batch) align() {
	b.data = append(b.data, make([]byte, -len(b.data)&7)...)
}

// Words is [Batch.Data] for a structure of 64-bit fields.
func (b *Batch) Words(words ...Int) Int {
	address := b.Data(nil)
	for _, word := range words {
		b.data = binary.NativeEndian.AppendUint64(b.data, uint64(word))
	}
	return address
}

// String is [Batch.Data] for a C string. Text that a NUL byte would cut short fails the batch.
func (b *Batch) String(text string) Int {
	if strings.IndexByte(text, 0) >= 0 {
		b.err = fmt.Errorf("%.64q contains a NUL byte", text)
	}
	address := bufferAddress + len(b.data)
	b.data = append(append(b.data, text...), 0)
	return Int(address)
}

// Strings is [Batch.Data] for a list of C strings that ends in a null pointer.
func (b *Batch) Strings(list []string) Int {
	pointers := make([]Int, len(list)+1)
	for i, text := range list {
		pointers[i] = b.String(text)
	}
	return b.Words(pointers...)
}

// encode returns the header and the batch as they go over the socket, and the first call's address.
func (b *Batch) encode() ([]byte, uint32, error) {
	b.align()
	h := header{length: uint64(len(b.data) + (len(b.calls)+1)*callSize), first: uint64(bufferAddress + len(b.data))}
	if b.err == nil && h.length > bufferSize {
		b.err = fmt.Errorf("arguments and environment are larger than the limit of %d bytes", bufferSize)
	}
	if b.err != nil {
		return nil, 0, b.err
	}
	wire := append(append(make([]byte, 0, len(Bytes(&h))+int(h.length)), Bytes(&h)...), b.data...)
	for i := range b.calls {
		wire = append(wire, Bytes(&b.calls[i])...)
	}
	return append(wire, Bytes(&call{number: endOfBatch})...), uint32(h.first), nil
}
