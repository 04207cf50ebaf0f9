package stub

import (
	"bytes"
	"debug/elf"
	"encoding/binary"
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// The stub's memory, which the assembly reads through go_asm.h. The buffer begins in the page
// table that maps the code, so a small batch needs no second table and gets no huge page.
const (
	textAddress   = 0x10000000
	dataAddress   = textAddress + segmentAlign
	socketAddress = dataAddress      // 4 bytes: the descriptor of the socket
	headerAddress = dataAddress + 8  // 16 bytes: a header coming in, or a reply going out
	bufferAddress = dataAddress + 32 // the batch
	bufferSize    = 16 << 20         // above the kernel's own limit on arguments and environment
	segmentAlign  = 0x10000          // the largest page size

	firstSocket = 3
	endOfBatch  = -1  // in place of a system call's number: wait for the next batch
	identity    = -2  // likewise: the result is the first argument
	exitStatus  = 127 // what a shell gives for a command that it cannot run
)

// header precedes each batch on the socket.
type header struct {
	length uint64
	first  uint64 // address of the first call
}

// call is one step of a batch, as the stub reads it.
type call struct {
	number     int64
	args       [6]uint64
	result     uint32 // address that receives the 32-bit result, or 0
	indirect   uint8  // bit i says that args[i] is the address of a 32-bit value
	tolerate   uint8  // an errno that does not end the batch
	skipIfZero uint16 // bytes of calls to skip after a result of 0, as in the child of a fork
}

// reply is what the stub writes to the socket.
type reply struct {
	kind   uint32 // replyDone, replyFile, or the address of the call that failed
	result int32
	number int64 // of the call that failed
}

const (
	replyDone = iota
	replyFile
)

// newProgram returns the stub as an ELF executable in a sealed memfd.
// It is all that a container can ever see of this binary.
func newProgram() (*os.File, error) {
	const flags = unix.MFD_CLOEXEC | unix.MFD_ALLOW_SEALING
	fd, err := unix.MemfdCreate(Name, flags|unix.MFD_EXEC)
	if errors.Is(err, unix.EINVAL) { // before Linux 6.3 every memfd is executable
		fd, err = unix.MemfdCreate(Name, flags)
	}
	if errors.Is(err, unix.EACCES) {
		return nil, errors.New("the sysctl vm.memfd_noexec is 2, which forbids running the container stub from memory")
	}
	if err != nil {
		return nil, fmt.Errorf("create the stub's memfd: %w", err)
	}
	file := os.NewFile(uintptr(fd), Name)
	if _, err = file.Write(executable(machineCode())); err == nil {
		_, err = unix.FcntlInt(uintptr(fd), unix.F_ADD_SEALS, unix.F_SEAL_WRITE|unix.F_SEAL_GROW|unix.F_SEAL_SHRINK|unix.F_SEAL_SEAL)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("fill the stub's memfd: %w", err), file.Close())
	}
	return file, nil
}

// executable wraps position-independent code in the smallest ELF file that gives it a buffer.
func executable(code []byte) []byte {
	var head struct {
		File     elf.Header64
		Segments [3]elf.Prog64
	}
	headSize := uint64(binary.Size(head))
	size := headSize + uint64(len(code))
	head.File = elf.Header64{
		Type: uint16(elf.ET_EXEC), Machine: uint16(machine), Version: uint32(elf.EV_CURRENT),
		Entry:  textAddress + headSize,
		Ehsize: uint16(binary.Size(head.File)), Phoff: uint64(binary.Size(head.File)),
		Phentsize: uint16(binary.Size(head.Segments[0])), Phnum: uint16(len(head.Segments)),
	}
	copy(head.File.Ident[:], elf.ELFMAG+string([]byte{byte(elf.ELFCLASS64), byte(elf.ELFDATA2LSB), byte(elf.EV_CURRENT)}))
	head.Segments = [...]elf.Prog64{
		{Type: uint32(elf.PT_LOAD), Flags: uint32(elf.PF_R | elf.PF_X), Vaddr: textAddress, Filesz: size, Memsz: size, Align: segmentAlign},
		{Type: uint32(elf.PT_LOAD), Flags: uint32(elf.PF_R | elf.PF_W), Vaddr: dataAddress, Memsz: bufferAddress - dataAddress + bufferSize, Align: segmentAlign},
		{Type: uint32(elf.PT_GNU_STACK), Flags: uint32(elf.PF_R | elf.PF_W)},
	}
	var image bytes.Buffer
	_ = binary.Write(&image, binary.LittleEndian, head) // fails only on a type of no fixed size
	image.Write(code)
	return image.Bytes()
}
