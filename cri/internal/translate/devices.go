package translate

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/hostdev"
)

func (c *container) addDevices() error {
	if c.privileged && !c.class.PrivilegedWithoutHostDevices {
		devices, err := hostdev.Under("/dev", "/dev")
		if err != nil {
			return fmt.Errorf("list the host's devices: %w", err)
		}
		for _, device := range devices {
			c.putDevice(device)
		}
		c.spec.Linux.Resources.Devices = []specs.LinuxDeviceCgroup{{Allow: true, Access: "rwm"}}
	}
	for _, device := range c.request.GetDevices() {
		if err := c.addDevice(device); err != nil {
			return fmt.Errorf("device %s: %w", device.GetHostPath(), err)
		}
	}
	return nil
}

// addDevice passes one of the host's devices, or all in a folder.
func (c *container) addDevice(request *runtimeapi.Device) error {
	source := request.GetHostPath()
	destination := cmp.Or(request.GetContainerPath(), source)
	access := cmp.Or(request.GetPermissions(), "rwm")
	switch {
	case !filepath.IsAbs(source) || !filepath.IsAbs(destination):
		return errkind.Invalid.Errorf("its paths on the host and in the container must be absolute")
	case strings.Trim(access, "rwm") != "":
		return errkind.Invalid.Errorf("permissions %q are not made of r, w and m", access)
	}
	source, err := filepath.EvalSymlinks(source)
	if errors.Is(err, fs.ErrNotExist) {
		return errkind.NotFound.Errorf("it does not exist")
	} else if err != nil {
		return err
	}
	devices, err := hostdev.Under(source, filepath.Clean(destination))
	if err != nil {
		return err
	}
	if len(devices) == 0 {
		return errkind.Invalid.Errorf("it is neither a device nor a folder of devices")
	}
	for _, device := range devices {
		if user := c.spec.Process.User; c.settings.DeviceOwnership {
			device.UID, device.GID = new(cmp.Or(user.UID, *device.UID)), new(cmp.Or(user.GID, *device.GID))
		}
		c.putDevice(device)
		c.spec.Linux.Resources.Devices = append(c.spec.Linux.Resources.Devices, specs.LinuxDeviceCgroup{
			Allow: true, Type: device.Type, Major: &device.Major, Minor: &device.Minor, Access: access,
		})
	}
	return nil
}

func (c *container) putDevice(device specs.LinuxDevice) {
	linux := c.spec.Linux
	linux.Devices = slices.DeleteFunc(linux.Devices, func(d specs.LinuxDevice) bool { return d.Path == device.Path })
	linux.Devices = append(linux.Devices, device)
}
