package server

import (
	"fmt"
	"os"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/inroot"
	"github.com/cri-oci/cri-oci/sandbox/internal/keeper/internal/wire"
)

// spawn starts the program from which all containers are forked.
func (c *children) spawn(files wire.Files) error {
	program, hasProgram := files[wire.Program]
	socket, hasSocket := files[wire.Socket]
	if !hasProgram || !hasSocket {
		return errkind.Invalid.Errorf("a spawn request lacks its program or its socket")
	}
	// ForkExec shuffles descriptors through the numbers just above those that it is given.
	program, err := unix.FcntlInt(uintptr(program), unix.F_DUPFD_CLOEXEC, socket+16)
	if err != nil {
		return os.NewSyscallError("fcntl", err)
	}
	defer func() { _ = unix.Close(program) }()

	c.mu.Lock() // so that the PID stays the child's
	defer c.mu.Unlock()
	pid, err := syscall.ForkExec(inroot.FDPath(program), []string{"cri-oci-stub"}, &syscall.ProcAttr{
		Files: []uintptr{0, 1, 1, uintptr(socket)}, // our own 0 and 1 are /dev/null
		// The signal comes when the forking thread ends, and no thread of the keeper ever does.
		Sys: &syscall.SysProcAttr{Setsid: true, Pdeathsig: syscall.SIGKILL},
	})
	if err != nil {
		return fmt.Errorf("the keeper cannot start the stub: %w", err)
	}
	// Containers must not inherit our shelter. If 0 is refused, we have none.
	_ = setOOMScore(fmt.Sprint(pid), 0)
	return nil
}
