package network

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"

	"github.com/containernetworking/cni/pkg/utils"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/atomicfile"
	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/nsthread"
)

// A container that is run from a plain bundle has no daemon to keep its Attachment, so it is
// kept in Options.Dir. There the daemon's collection finds it, and spares its address.
//
//	bundles/ID.json   the Attachment
//	bundles/ID.netns  the network namespace, pinned so that plugins can still enter it for DEL
const (
	recordSuffix = ".json"
	pinSuffix    = ".netns"
)

// AttachBundle connects the network namespace at path netns, which belongs to the container
// id, through CNI plugins. If it fails, it undoes what it did.
func (n *Network) AttachBundle(ctx context.Context, id, netns string, ports []Port, annotations map[string]string) ([]netip.Addr, error) {
	if n.options.Mode != CNI {
		return nil, errkind.Unsupported.Errorf("a bundle cannot join the %s network", n.options.Mode)
	}
	base, unlock, err := n.lockBundle(id)
	if err != nil {
		return nil, err
	}
	defer unlock()
	attachment, err := n.Prepare(Pod{ID: id, Name: id, NetNS: base + pinSuffix, Ports: ports, Annotations: annotations})
	if err != nil {
		return nil, err
	}
	// An earlier container of this name may have been lost in a crash of the machine.
	if err := n.detachBundle(ctx, base); err != nil {
		return nil, fmt.Errorf("release the network of an earlier container %s: %w", id, err)
	}
	if err := checkVacant(netns); err != nil {
		return nil, err
	}
	addresses, err := n.attachBundle(ctx, base, netns, attachment)
	if err != nil {
		return nil, errors.Join(err, n.detachBundle(context.WithoutCancel(ctx), base))
	}
	return addresses, nil
}

// DetachBundle undoes [Network.AttachBundle]. It succeeds if there is nothing to undo.
func (n *Network) DetachBundle(ctx context.Context, id string) error {
	base, unlock, err := n.lockBundle(id)
	if err != nil {
		return err
	}
	defer unlock()
	return n.detachBundle(ctx, base)
}

// checkVacant refuses a namespace in which ADD would fail, and the DEL that follows would then
// delete an interface that is somebody else's.
func checkVacant(netns string) error {
	ns, err := os.Open(netns)
	if err != nil {
		return err
	}
	defer ns.Close()
	theirs, _ := ns.Stat()
	if own, _ := os.Stat("/proc/self/ns/net"); os.SameFile(own, theirs) {
		return errkind.Invalid.Errorf("the container is on the host's network: give it a network namespace of its own")
	}
	return nsthread.Do(func() error {
		if err := unix.Setns(int(ns.Fd()), unix.CLONE_NEWNET); err != nil {
			return fmt.Errorf("enter network namespace %s: %w", netns, err)
		}
		if _, err := net.InterfaceByName(Interface); err == nil {
			return errkind.Exists.Errorf("the container's network namespace already has an %s", Interface)
		}
		return nil
	})
}

func (n *Network) attachBundle(ctx context.Context, base, netns string, attachment *Attachment) ([]netip.Addr, error) {
	data, err := json.Marshal(attachment)
	if err != nil {
		return nil, err
	}
	if err := atomicfile.WriteSync(base+recordSuffix, data, 0o600); err != nil {
		return nil, err
	}
	if err := os.WriteFile(base+pinSuffix, nil, 0o600); err != nil {
		return nil, err
	}
	if err := unix.Mount(netns, base+pinSuffix, "", unix.MS_BIND, ""); err != nil {
		return nil, fmt.Errorf("pin network namespace %s: %w", netns, err)
	}
	return n.Attach(ctx, attachment)
}

func (n *Network) detachBundle(ctx context.Context, base string) error {
	data, err := os.ReadFile(base + recordSuffix)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	var attachment Attachment
	if err := json.Unmarshal(data, &attachment); err != nil {
		return fmt.Errorf("%s: %w", base+recordSuffix, err)
	}
	if err := n.Detach(ctx, &attachment); err != nil {
		return err
	}
	// Nothing is mounted after a reboot. If something still is, the removal says so.
	_ = unix.Unmount(base+pinSuffix, unix.MNT_DETACH|unix.UMOUNT_NOFOLLOW)
	if err := os.Remove(base + pinSuffix); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return os.Remove(base + recordSuffix)
}

func (n *Network) bundlesDir() string { return filepath.Join(n.options.Dir, "bundles") }

// lockBundle holds off the daemon's collection, and returns the path of the container's files
// without their suffix.
func (n *Network) lockBundle(id string) (base string, unlock func(), err error) {
	if utils.ValidateContainerID(id) != nil {
		return "", nil, errkind.Invalid.Errorf("CNI does not accept the container ID %q: use letters, digits, _, . and -", id)
	}
	if err := os.MkdirAll(n.bundlesDir(), 0o700); err != nil {
		return "", nil, err
	}
	dir, err := lockDir(n.bundlesDir(), unix.LOCK_SH)
	if err != nil {
		return "", nil, err
	}
	return filepath.Join(n.bundlesDir(), id), func() { _ = dir.Close() }, nil
}

// withoutBundles calls f with the IDs of the attached bundles, while none is being attached.
func (n *Network) withoutBundles(f func(ids []string) error) error {
	if err := os.MkdirAll(n.bundlesDir(), 0o700); err != nil {
		return err
	}
	dir, err := lockDir(n.bundlesDir(), unix.LOCK_EX|unix.LOCK_NB)
	if errors.Is(err, unix.EWOULDBLOCK) {
		return errBusy
	}
	if err != nil {
		return err
	}
	defer dir.Close()
	names, err := dir.Readdirnames(0)
	if err != nil {
		return err
	}
	var ids []string
	for _, name := range names {
		if id, ok := strings.CutSuffix(name, recordSuffix); ok {
			ids = append(ids, id)
		}
	}
	return f(ids)
}

func lockDir(path string, how int) (*os.File, error) {
	dir, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(dir.Fd()), how); err != nil {
		return nil, errors.Join(&fs.PathError{Op: "lock", Path: path, Err: err}, dir.Close())
	}
	return dir, nil
}
