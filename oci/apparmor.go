package oci

import "github.com/cri-oci/cri-oci/oci/internal/apparmor"

// DefaultAppArmorProfile names the built-in profile, which is loaded when a process asks for it.
const DefaultAppArmorProfile = apparmor.DefaultProfile

// AppArmorEnabled reports whether this host can confine a process with AppArmor.
func AppArmorEnabled() bool { return apparmor.Enabled() }

// AppArmorProfileLoaded reports whether the kernel has a profile of that name.
func AppArmorProfileLoaded(name string) (bool, error) { return apparmor.Loaded(name) }
