package translate

import (
	"cmp"

	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/oci"
)

// setAppArmor confines a container that names no profile too, where the host can.
func (c *container) setAppArmor() error {
	profile, err := c.apparmorProfile()
	name := &c.spec.Process.ApparmorProfile
	switch {
	case err != nil:
		return err
	case c.privileged, profile.GetProfileType() == runtimeapi.SecurityProfile_Unconfined:
		*name = ""
	case profile == nil:
		if c.host.apparmor {
			*name = cmp.Or(*name, oci.DefaultAppArmorProfile)
		}
	case !c.host.apparmor:
		return errkind.Unsupported.Errorf("it asks for an AppArmor profile, and this host has no AppArmor")
	case profile.GetProfileType() == runtimeapi.SecurityProfile_RuntimeDefault:
		*name = oci.DefaultAppArmorProfile
	default:
		*name = localName(profile)
		loaded, err := oci.AppArmorProfileLoaded(*name)
		if err != nil {
			return err
		}
		if !loaded {
			return errkind.NotFound.Errorf("AppArmor profile %q is not loaded", *name)
		}
	}
	return nil
}
