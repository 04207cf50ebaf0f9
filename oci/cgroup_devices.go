package oci

import (
	"slices"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/oci/internal/rootfs"
)

// withDefaultDevices denies all devices that neither resources nor the defaults allow.
func withDefaultDevices(resources *specs.LinuxResources) *specs.LinuxResources {
	var all specs.LinuxResources
	if resources != nil {
		all = *resources
	}
	all.Devices = slices.Concat([]specs.LinuxDeviceCgroup{{Access: "rwm"}}, all.Devices)
	allow := func(major int64, minor *int64) {
		all.Devices = append(all.Devices, specs.LinuxDeviceCgroup{Allow: true, Type: "c", Major: &major, Minor: minor, Access: "rwm"})
	}
	for _, device := range rootfs.DefaultDevices {
		allow(device.Major, &device.Minor)
	}
	allow(5, new(int64(2)))    // /dev/ptmx
	allow(136, nil)            // /dev/pts/*
	allow(10, new(int64(200))) // /dev/net/tun, which VPN images make for themselves
	// Making a node is harmless where it cannot be opened, and package managers do it.
	all.Devices = append(all.Devices, specs.LinuxDeviceCgroup{Allow: true, Type: "c", Access: "m"}, specs.LinuxDeviceCgroup{Allow: true, Type: "b", Access: "m"})
	return &all
}
