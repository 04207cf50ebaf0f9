package rootfs

import (
	"errors"
	"fmt"
	"os"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/inroot"
)

// Terminal is a pseudo-terminal. Both ends are in blocking mode.
type Terminal struct{ Master, Slave *os.File }

// OpenTerminal makes a terminal in the devpts that is mounted on /dev/pts below root.
func OpenTerminal(root *os.File, size *specs.Box) (*Terminal, error) {
	devpts, err := inroot.Open(root, "/dev/pts")
	if err == nil {
		defer devpts.Close()
	}
	if err != nil || !isOn(devpts, unix.DEVPTS_SUPER_MAGIC) {
		return nil, errkind.Invalid.Errorf("a terminal needs a devpts mounted on /dev/pts")
	}
	// Nobody can create a file in a devpts, so only a mount could put another in this one's place.
	master, err := inroot.OpenHow(devpts, "ptmx", unix.O_RDWR|unix.O_NOCTTY, unix.RESOLVE_NO_XDEV)
	if err != nil {
		return nil, fmt.Errorf("open a terminal: %w", err)
	}
	t := &Terminal{Master: master}
	if err := t.openSlave(size); err != nil {
		return nil, errors.Join(fmt.Errorf("open a terminal: %w", err), master.Close())
	}
	return t, nil
}

func (t *Terminal) openSlave(size *specs.Box) error {
	master := int(t.Master.Fd())
	if size != nil {
		if err := unix.IoctlSetWinsize(master, unix.TIOCSWINSZ, &unix.Winsize{Row: uint16(size.Height), Col: uint16(size.Width)}); err != nil {
			return err
		}
	}
	if err := unix.IoctlSetPointerInt(master, unix.TIOCSPTLCK, 0); err != nil {
		return err
	}
	// The master names its slave itself, so no path has to be trusted.
	slave, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(master), unix.TIOCGPTPEER, unix.O_RDWR|unix.O_NOCTTY|unix.O_CLOEXEC)
	if errno != 0 {
		return errno
	}
	t.Slave = os.NewFile(slave, "terminal")
	return nil
}

// Close closes both ends. A nil terminal or end is fine.
func (t *Terminal) Close() {
	if t != nil {
		_, _ = t.Master.Close(), t.Slave.Close()
	}
}
