package namespace

import (
	"context"
	"fmt"
	"os"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/oci/internal/stub"
)

// Settings are what namespaces are set up with.
type Settings struct {
	UIDMappings, GIDMappings []specs.LinuxIDMapping
	TimeOffsets              map[string]specs.LinuxTimeOffset
	Hostname, Domainname     string
	// Template, if not nil, is the mount namespace to start from in place of the runtime's.
	Template *os.File
}

// BirthFlags returns the namespaces that the stub should be forked into. That saves a second
// fork, unless the PID namespace must belong to a user namespace that comes later.
func (s *Set) BirthFlags() int {
	if s.Flags()&(unix.CLONE_NEWUSER|unix.CLONE_NEWTIME) != 0 {
		return 0
	}
	return s.create & unix.CLONE_NEWPID
}

// Enter takes a stub that was forked with [Set.BirthFlags] into the set, after the steps in b.
// It runs as few batches as it can, and returns the steps that are left, to be added to and run.
// In a user namespace the stub becomes its root.
func (s *Set) Enter(ctx context.Context, process *stub.Stub, b *stub.Batch, settings Settings) (*stub.Batch, error) {
	if settings.Template != nil {
		setns(b, "start from an empty mount namespace", settings.Template, unix.CLONE_NEWNS)
	}
	for _, k := range kinds {
		if file := s.join[k.flag]; file != nil {
			setns(b, "join the "+string(k.name)+" namespace", file, k.flag)
		}
	}
	create := s.create &^ s.BirthFlags()
	if create != 0 {
		b.Call("create namespaces", unix.SYS_UNSHARE, stub.Int(create))
	}
	if create&(unix.CLONE_NEWUSER|unix.CLONE_NEWTIME) != 0 {
		if _, err := process.Run(ctx, b); err != nil {
			return nil, err
		}
		if err := writeSettings(process.PID(), create, settings); err != nil {
			return nil, err
		}
		b = new(stub.Batch)
	}
	if s.Has(specs.UserNamespace) {
		b.SetUser(0, 0)
	}
	setName(b, "hostname", unix.SYS_SETHOSTNAME, settings.Hostname)
	setName(b, "domainname", unix.SYS_SETDOMAINNAME, settings.Domainname)
	if s.Creates(specs.NetworkNamespace) {
		raiseLoopback(b)
	}
	if s.Flags()&^s.BirthFlags()&(unix.CLONE_NEWPID|unix.CLONE_NEWTIME) != 0 {
		return new(stub.Batch), process.Refork(ctx, b)
	}
	return b, nil
}

func setns(b *stub.Batch, step string, file *os.File, flags int) {
	fd := b.Import(file)
	b.Call(step, unix.SYS_SETNS, fd, stub.Int(flags))
	b.Close(fd)
}

// Follow adds the steps by which a stub joins the listed namespaces of the process behind pidfd,
// all at once. It enters the PID and time namespaces with its next fork.
func Follow(b *stub.Batch, pidfd *os.File, flags int) {
	if flags != 0 {
		setns(b, "join the container's namespaces", pidfd, flags)
	}
	if flags&unix.CLONE_NEWUSER != 0 {
		b.SetUser(0, 0)
	}
}

func setName(b *stub.Batch, what string, number int, name string) {
	if name != "" {
		b.Call("set the "+what, number, b.String(name), stub.Int(len(name)))
	}
}

func raiseLoopback(b *stub.Batch) {
	const step = "bring the loopback device up"
	request := struct {
		name  [unix.IFNAMSIZ]byte
		flags uint16
		_     [22]byte
	}{name: [unix.IFNAMSIZ]byte{'l', 'o'}, flags: unix.IFF_UP}
	socket := b.Call(step, unix.SYS_SOCKET, stub.Int(unix.AF_UNIX), stub.Int(unix.SOCK_DGRAM|unix.SOCK_CLOEXEC)).Result()
	b.Call(step, unix.SYS_IOCTL, socket, stub.Int(unix.SIOCSIFFLAGS), b.Data(stub.Bytes(&request)))
	b.Close(socket)
}

// writeSettings writes what must be settled before a process runs in the new namespaces.
func writeSettings(pid, created int, settings Settings) error {
	if created&unix.CLONE_NEWUSER != 0 {
		if err := MapIDs(pid, settings.UIDMappings, settings.GIDMappings); err != nil {
			return err
		}
	}
	if len(settings.TimeOffsets) == 0 {
		return nil
	}
	var text strings.Builder
	for clock, offset := range settings.TimeOffsets {
		fmt.Fprintln(&text, clock, offset.Secs, offset.Nanosecs)
	}
	return writeProc(pid, "timens_offsets", text.String())
}

func writeProc(pid int, name, text string) error {
	if err := os.WriteFile(fmt.Sprintf("/proc/%d/%s", pid, name), []byte(text), 0); err != nil {
		return fmt.Errorf("set %s to %q: %w", name, text, err)
	}
	return nil
}
