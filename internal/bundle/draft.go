package bundle

import (
	"cmp"
	"encoding/json"
	"path"
	"runtime"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// draftSpecVersion is the ociVersion of a converted draft: the last in which prestart hooks run
// during start, and a capability that does not exist is an error, as the drafts have it.
const draftSpecVersion = "1.0.1"

// platform is what a draft's programs were built for.
type platform struct {
	OS   string `json:"os"`
	Arch string `json:"arch"`
}

func (p platform) check(prefix string) error {
	runsHere := p.Arch == runtime.GOARCH || p.Arch == map[string]string{"amd64": "386", "arm64": "arm"}[runtime.GOARCH]
	switch {
	case p.OS != "linux":
		return errkind.Unsupported.Errorf("%sos: the bundle is for %q, and this is a Linux runtime", prefix, p.OS)
	case !runsHere:
		return errkind.Unsupported.Errorf("%sarch: the bundle is for %q, and this machine is %s", prefix, p.Arch, runtime.GOARCH)
	}
	return nil
}

// draftCapabilities reads a list such as ["KILL"].
func draftCapabilities(names []string) *specs.LinuxCapabilities {
	full := make([]string, len(names))
	for i, name := range names {
		full[i] = "CAP_" + strings.TrimPrefix(name, "CAP_")
	}
	return &specs.LinuxCapabilities{Bounding: full, Permitted: full, Effective: full}
}

func draftNamespace(name string) specs.LinuxNamespaceType {
	renamed := map[string]specs.LinuxNamespaceType{"process": specs.PIDNamespace, "net": specs.NetworkNamespace, "mnt": specs.MountNamespace}
	return cmp.Or(renamed[name], specs.LinuxNamespaceType(name))
}

// draftCwd reads a working directory, which the drafts let be empty or relative to the root.
func draftCwd(cwd string) string { return path.Join("/", cwd) }

// draftHooks gives each hook its name as first argument, which the drafts leave out.
func draftHooks(hooks []specs.Hook) []specs.Hook {
	for i, hook := range hooks {
		hooks[i].Args = append([]string{hook.Path}, hook.Args...)
	}
	return hooks
}

// draftHostHooks is [draftHooks] for the two kinds that the 2015 draft has.
func draftHostHooks(hooks specs.Hooks) specs.Hooks {
	//nolint:staticcheck // the draft knows no successor of prestart
	hooks.Prestart, hooks.Poststop = draftHooks(hooks.Prestart), draftHooks(hooks.Poststop)
	return hooks
}

// hostMount is a mount as a draft or a runtime.json writes it.
type hostMount struct {
	specs.Mount
	Name    string       `json:"name"` // of the mount point that it fills
	Options mountOptions `json:"options"`
}

func (m hostMount) spec() specs.Mount {
	m.Mount.Options = m.Options
	return m.Mount
}

// mountOptions are a list, or one string as in fstab.
type mountOptions []string

func (o *mountOptions) UnmarshalJSON(text []byte) error {
	var joined string
	if json.Unmarshal(text, &joined) != nil {
		return decodePart(text, (*[]string)(o))
	}
	*o = strings.FieldsFunc(joined, func(r rune) bool { return r == ',' })
	return nil
}
