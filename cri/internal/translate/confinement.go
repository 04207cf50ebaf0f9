package translate

import (
	"strings"

	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

func (c *container) seccompProfile() (*runtimeapi.SecurityProfile, error) {
	//nolint:staticcheck // older clients still send the deprecated field
	return chooseProfile("seccomp", c.security.GetSeccomp(), c.security.GetSeccompProfilePath())
}

func (c *container) apparmorProfile() (*runtimeapi.SecurityProfile, error) {
	//nolint:staticcheck // older clients still send the deprecated field
	return chooseProfile("AppArmor", c.security.GetApparmor(), c.security.GetApparmorProfile())
}

// chooseProfile returns the seccomp or AppArmor profile that a request names, in its current field
// or else in its deprecated string. It returns nil if neither is set.
func chooseProfile(module string, profile *runtimeapi.SecurityProfile, deprecated string) (*runtimeapi.SecurityProfile, error) {
	if profile == nil {
		name, local := strings.CutPrefix(deprecated, "localhost/")
		switch {
		case name == "" && !local:
			return nil, nil
		case local:
			profile = &runtimeapi.SecurityProfile{ProfileType: runtimeapi.SecurityProfile_Localhost, LocalhostRef: name}
		case name == "runtime/default", name == "docker/default":
			profile = &runtimeapi.SecurityProfile{ProfileType: runtimeapi.SecurityProfile_RuntimeDefault}
		case name == "unconfined":
			profile = &runtimeapi.SecurityProfile{ProfileType: runtimeapi.SecurityProfile_Unconfined}
		default:
			return nil, errkind.Invalid.Errorf("%s profile %q is none of runtime/default, unconfined and localhost/NAME", module, name)
		}
	}
	switch local := profile.GetProfileType() == runtimeapi.SecurityProfile_Localhost; {
	case local && localName(profile) == "":
		return nil, errkind.Invalid.Errorf("%s profile of type Localhost has no localhost_ref", module)
	case !local && profile.GetLocalhostRef() != "":
		return nil, errkind.Invalid.Errorf("%s profile of type %s cannot have a localhost_ref", module, profile.GetProfileType())
	}
	return profile, nil
}

// localName is the path or name of a Localhost profile. Some clients keep the deprecated prefix.
func localName(profile *runtimeapi.SecurityProfile) string {
	return strings.TrimPrefix(profile.GetLocalhostRef(), "localhost/")
}
