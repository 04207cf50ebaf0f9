package translate

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"tags.cncf.io/container-device-interface/pkg/cdi"
	"tags.cncf.io/container-device-interface/pkg/parser"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// addCDIDevices reads the CDI folders for each container that asks for a device. Drivers write
// their files just before the kubelet's request, which a watcher could learn of too late.
func (c *container) addCDIDevices() error {
	names, err := c.cdiDeviceNames()
	if err != nil || len(names) == 0 {
		return err
	}
	registry, err := cdi.NewCache(cdi.WithAutoRefresh(false), cdi.WithSpecDirs(c.settings.CDISpecDirs...))
	if err != nil {
		return fmt.Errorf("read the CDI specifications: %w", err)
	}
	unknown, err := registry.InjectDevices(c.spec, names...)
	if len(unknown) == 0 {
		if err != nil {
			return fmt.Errorf("add CDI devices: %w", err)
		}
		return nil
	}
	// One vendor's broken file must not stop another's devices, so it is named only now.
	broken := registry.GetErrors()
	var hint strings.Builder
	for _, path := range slices.Sorted(maps.Keys(broken)) {
		fmt.Fprintf(&hint, "; %s is unusable: %v", path, broken[path][0])
	}
	return errkind.NotFound.Errorf("CDI device %s is not specified in %s%s",
		unknown[0], strings.Join(c.settings.CDISpecDirs, " or "), hint.String())
}

// cdiDeviceNames includes those in annotations, where device plugins put them before CRI had a
// field. These are the container's annotations, which a pod's author cannot set.
func (c *container) cdiDeviceNames() ([]string, error) {
	_, annotated, err := cdi.ParseAnnotations(c.request.GetAnnotations())
	if err != nil {
		return nil, errkind.Invalid.Mark(err)
	}
	slices.Sort(annotated)
	var names []string
	for _, device := range c.request.GetCDIDevices() {
		if !parser.IsQualifiedName(device.GetName()) {
			return nil, errkind.Invalid.Errorf("CDI device %q is not named like vendor.com/class=name", device.GetName())
		}
		if !slices.Contains(names, device.GetName()) {
			names = append(names, device.GetName())
		}
	}
	for _, name := range annotated {
		if !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	return names, nil
}
