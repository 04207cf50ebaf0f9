package rootfs

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"slices"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/inroot"
)

// DefaultDevices are in every container. The first is /dev/null.
var DefaultDevices = []specs.LinuxDevice{
	{Path: "/dev/null", Type: "c", Major: 1, Minor: 3},
	{Path: "/dev/zero", Type: "c", Major: 1, Minor: 5},
	{Path: "/dev/full", Type: "c", Major: 1, Minor: 7},
	{Path: "/dev/random", Type: "c", Major: 1, Minor: 8},
	{Path: "/dev/urandom", Type: "c", Major: 1, Minor: 9},
	{Path: "/dev/tty", Type: "c", Major: 5, Minor: 0},
}

var defaultLinks = []Link{
	{"/dev/fd", "/proc/self/fd"},
	{"/dev/stdin", "/proc/self/fd/0"},
	{"/dev/stdout", "/proc/self/fd/1"},
	{"/dev/stderr", "/proc/self/fd/2"},
	{"/dev/ptmx", "pts/ptmx"},
}

// populateDev makes the devices, the usual links, and the console.
func (p *Plan) populateDev(mapped bool) (*Terminal, error) {
	// A /dev that is the host's own has its devices already, and must not be changed.
	hostDev := slices.ContainsFunc(p.mounts, func(m mount) bool { return m.bind != none && path.Clean(m.Destination) == "/dev" })
	if !hostDev {
		for _, device := range p.devices() {
			if err := p.makeDevice(device, mapped); err != nil {
				return nil, fmt.Errorf("create device %s: %w", device.Path, err)
			}
		}
		for _, link := range defaultLinks {
			if err := p.link(link); err != nil {
				return nil, err
			}
		}
	}
	if p.Spec.Process == nil || !p.Spec.Process.Terminal {
		return nil, nil
	}
	terminal, err := OpenTerminal(p.root, p.Spec.Process.ConsoleSize)
	if err != nil {
		return nil, err
	}
	if err := p.bindFile(terminal.Slave, "/dev/console"); err != nil {
		terminal.Close()
		return nil, fmt.Errorf("mount the terminal on /dev/console: %w", err)
	}
	return terminal, nil
}

func (p *Plan) devices() []specs.LinuxDevice {
	var own []specs.LinuxDevice
	if p.Spec.Linux != nil {
		own = p.Spec.Linux.Devices
	}
	defaults := slices.DeleteFunc(slices.Clone(DefaultDevices), func(standard specs.LinuxDevice) bool {
		return slices.ContainsFunc(own, func(d specs.LinuxDevice) bool { return path.Clean(d.Path) == standard.Path }) ||
			slices.ContainsFunc(p.mounts, func(m mount) bool { return path.Clean(m.Destination) == standard.Path })
	})
	// The host's multiplexer would open terminals of the host. The link takes its place.
	return slices.DeleteFunc(append(defaults, own...), func(d specs.LinuxDevice) bool { return path.Clean(d.Path) == "/dev/ptmx" })
}

// node returns the type bits and the number of a device.
func node(d specs.LinuxDevice) (kind uint32, number uint64) {
	switch d.Type {
	case "p":
		return unix.S_IFIFO, 0
	case "b":
		kind = unix.S_IFBLK
	default:
		kind = unix.S_IFCHR
	}
	return kind, unix.Mkdev(uint32(d.Major), uint32(d.Minor))
}

func isDevice(file *os.File, d specs.LinuxDevice) bool {
	kind, number := node(d)
	info, err := stat(file)
	return err == nil && info.Mode&unix.S_IFMT == kind && info.Rdev == number
}

func (p *Plan) makeDevice(d specs.LinuxDevice, mapped bool) error {
	kind, number := node(d)
	if mapped && kind != unix.S_IFIFO {
		return p.bindDevice(d) // a node on a file system of a user namespace cannot be opened
	}
	dir, err := p.folderOf(d.Path)
	if err != nil {
		return err
	}
	mode := uint32(0o666)
	if d.FileMode != nil {
		mode = uint32(*d.FileMode) & 0o7777
	}
	err = unix.Mknodat(int(dir.Fd()), path.Base(d.Path), kind|mode, int(number))
	switch {
	case errors.Is(err, unix.EPERM) && p.Base != Empty: // the runtime is itself in a user namespace
		return p.bindDevice(d)
	case err == nil && d.UID == nil && d.GID == nil:
		return nil
	case err != nil && !errors.Is(err, unix.EEXIST):
		return err
	}
	made := err == nil
	file, err := inroot.OpenHow(dir, path.Base(d.Path), unix.O_PATH|unix.O_NOFOLLOW, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	if !isDevice(file, d) {
		return errkind.Invalid.Errorf("another file is in its place")
	}
	if !made || mapped {
		return nil
	}
	return unix.Fchownat(int(file.Fd()), "", idOrKeep(d.UID), idOrKeep(d.GID), unix.AT_EMPTY_PATH)
}

func idOrKeep(id *uint32) int {
	if id == nil {
		return -1
	}
	return int(*id)
}

// bindDevice mounts the host's node of a device, which keeps its owner and mode.
func (p *Plan) bindDevice(d specs.LinuxDevice) error {
	byNumber := fmt.Sprintf("/dev/char/%d:%d", d.Major, d.Minor)
	if d.Type == "b" {
		byNumber = fmt.Sprintf("/dev/block/%d:%d", d.Major, d.Minor)
	}
	for _, name := range []string{d.Path, byNumber} {
		if source, err := p.keep(os.OpenFile(name, unix.O_PATH, 0)); err == nil && isDevice(source, d) {
			return p.bindFile(source, d.Path)
		}
	}
	return errkind.Unsupported.Errorf("a user namespace needs the host's node, and neither %s nor %s is that device", d.Path, byNumber)
}

func (p *Plan) bindFile(source *os.File, destination string) error {
	target, err := inroot.Make(p.root, destination, 0o600)
	if err != nil {
		return err
	}
	defer target.Close()
	return bind(source, target, top, attributes{})
}

// link makes a symbolic link, unless something has its name.
func (p *Plan) link(link Link) error {
	dir, err := p.folderOf(link.Path)
	if err != nil {
		return err
	}
	if err := unix.Symlinkat(link.Target, int(dir.Fd()), path.Base(link.Path)); err != nil && !errors.Is(err, unix.EEXIST) {
		return fmt.Errorf("create link %s: %w", link.Path, err)
	}
	return nil
}

// folderOf opens the folder that holds a device or link, after making it if need be. Most share
// one with the last, and by now no mount will cover it.
func (p *Plan) folderOf(name string) (_ *os.File, err error) {
	if dir := path.Dir(name); p.folder == nil || dir != p.folderPath {
		_ = p.folder.Close() // may be nil
		p.folderPath = dir
		p.folder, err = inroot.Make(p.root, dir, fs.ModeDir|0o755)
	}
	return p.folder, err
}

// Null returns an O_PATH descriptor of the /dev/null below root, once it is known to be that device.
func Null(root *os.File) (*os.File, error) {
	null, err := inroot.Open(root, os.DevNull)
	if err == nil && !IsNull(null) {
		return nil, errors.Join(errors.New("the container's /dev/null is not the null device"), null.Close())
	}
	return null, err
}

// IsNull reports whether file is the null device.
func IsNull(file *os.File) bool { return isDevice(file, DefaultDevices[0]) }
