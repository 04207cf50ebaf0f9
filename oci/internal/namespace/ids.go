package namespace

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/idmap"
)

// IDs are the mappings of a user namespace. The zero value stands for the runtime's own.
type IDs struct{ UIDs, GIDs []specs.LinuxIDMapping }

// ReadIDs returns the mappings of a process that is in a user namespace.
func ReadIDs(pid int) (IDs, error) {
	uids, uidErr := readMap(pid, "uid_map")
	gids, gidErr := readMap(pid, "gid_map")
	return IDs{uids, gids}, errors.Join(uidErr, gidErr)
}

func readMap(pid int, name string) ([]specs.LinuxIDMapping, error) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/%s", pid, name))
	if err != nil {
		return nil, err
	}
	var mappings []specs.LinuxIDMapping
	for line := range strings.Lines(string(text)) {
		var m specs.LinuxIDMapping
		if _, err := fmt.Sscan(line, &m.ContainerID, &m.HostID, &m.Size); err != nil {
			return nil, fmt.Errorf("read %s: %w", name, err)
		}
		mappings = append(mappings, m)
	}
	return mappings, nil
}

// MapIDs gives the new user namespace of a process its mappings.
func MapIDs(pid int, uids, gids []specs.LinuxIDMapping) error {
	format := func(mappings []specs.LinuxIDMapping) string {
		var text strings.Builder
		for _, m := range mappings {
			fmt.Fprintln(&text, m.ContainerID, m.HostID, m.Size)
		}
		return text.String()
	}
	if err := writeProc(pid, "uid_map", format(uids)); err != nil {
		return err
	}
	return writeProc(pid, "gid_map", format(gids))
}

// Mapped reports whether there is a user namespace.
func (ids IDs) Mapped() bool { return len(ids.UIDs) > 0 }

// OnHost returns what the host calls a user and a group of the container's.
func (ids IDs) OnHost(uid, gid uint32) (hostUID, hostGID int, err error) {
	if !ids.Mapped() {
		return int(uid), int(gid), nil
	}
	hostUID, userMapped := idmap.OnHost(ids.UIDs, uid)
	hostGID, groupMapped := idmap.OnHost(ids.GIDs, gid)
	if !userMapped || !groupMapped {
		return 0, 0, errkind.Invalid.Errorf("the user namespace does not map user %d with group %d", uid, gid)
	}
	return hostUID, hostGID, nil
}
