package stub

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"slices"

	"golang.org/x/sys/unix"
)

// maxImports is how many descriptors the kernel passes in one message.
const maxImports = 253

// Import gives the stub a copy of file, which it holds until [Batch.Close] or execve.
// The file must stay open until the batch has run.
func (b *Batch) Import(file *os.File) Var {
	if len(b.imports) == 0 {
		// The slots start as -1, so a descriptor that does not arrive fails its first use.
		size := unix.CmsgSpace(4 * maxImports)
		control := b.Data(bytes.Repeat([]byte{0xff}, size))
		b.slots = Var(int(control) + unix.CmsgLen(0))
		b.Call("receive descriptors", unix.SYS_RECVMSG, socket, b.message(b.Words(0), 1, control, size), Int(unix.MSG_CMSG_CLOEXEC))
	}
	if len(b.imports) == maxImports {
		b.err = fmt.Errorf("a process can be given at most %d descriptors", maxImports)
		return b.slots
	}
	b.imports = append(b.imports, file)
	return b.slots + Var(4*(len(b.imports)-1))
}

// Own makes the batch close something that it imports from, once it has run or failed to.
func (b *Batch) Own(c io.Closer) { b.owned = append(b.owned, c) }

// Release closes what a batch owns, in case it is never run. A nil batch is fine.
func (b *Batch) Release() {
	if b == nil {
		return
	}
	for _, c := range b.owned {
		_ = c.Close() // the stub has its own copy
	}
	b.owned = nil
}

// Export sends the descriptor that the call returns to the driver, as one of [Outcome.Files].
// The stub keeps its own copy, which is the result.
func (s Step) Export() Var {
	b := s.batch
	rights := unix.UnixRights(0)
	control := b.Data(rights)
	fd := Var(int(control) + unix.CmsgLen(0))
	s.storeIn(fd)
	payload := b.Data(Bytes(&reply{kind: replyFile}))
	b.Call("send a descriptor", unix.SYS_SENDMSG, socket, b.message(payload, replySize, control, len(rights)), Int(0))
	return fd
}

// OnExport lends each exported descriptor to use as it arrives, and keeps it out of the outcome.
func (b *Batch) OnExport(use func(*os.File) error) { b.onExport = use }

// message lays out a struct msghdr.
func (b *Batch) message(payload Int, size int, control Int, controlSize int) Int {
	return b.Words(0, 0, b.Words(payload, Int(size)), 1, control, Int(controlSize), 0)
}

// Close closes a descriptor of the stub's.
func (b *Batch) Close(fd Var) { b.Call("close a descriptor", unix.SYS_CLOSE, fd) }

// WriteFile writes text to an existing file, such as a kernel setting, in one call.
func (b *Batch) WriteFile(name, path, text string) {
	fd := b.Call(name, unix.SYS_OPENAT, Int(unix.AT_FDCWD), b.String(path), Int(unix.O_WRONLY|unix.O_CLOEXEC)).Result()
	b.Call(name, unix.SYS_WRITE, fd, b.String(text), Int(len(text)))
	b.Close(fd)
}

// Install makes files the stub's descriptors 0, 1, 2 and so on, the only ones to survive execve.
// Of the descriptors that the batch has imported before, only those in keep stay usable.
func (b *Batch) Install(files []*os.File, keep ...Var) {
	sources := make([]Var, len(files))
	for i, file := range files {
		sources[i] = b.Import(file)
	}
	if len(files) > firstSocket {
		// Move everything out of the way of the numbers that are about to be taken.
		for _, fd := range slices.Concat(sources, keep, []Var{socket}) {
			moved := b.Call("move a descriptor", unix.SYS_FCNTL, fd, Int(unix.F_DUPFD_CLOEXEC), Int(len(files))).Result()
			b.Close(fd)
			b.Call("move a descriptor", unix.SYS_FCNTL, moved, Int(unix.F_DUPFD_CLOEXEC), Int(len(files))).storeIn(fd)
			b.Close(moved)
		}
	}
	for target, fd := range sources {
		b.Call("install a descriptor", unix.SYS_DUP3, fd, Int(target), Int(0))
		b.Close(fd)
	}
}
