// Package translate checks CRI requests and turns them into a pod's configuration and a
// container's OCI spec.
//
// Every field of a request is either honoured or refused; fields_test.go proves it. Where CRI
// leaves a choice open, containerd's is taken. A request is never changed, and may lack any
// sub-message. Translation reads the host, and changes it only to make or relabel mount sources.
package translate

import (
	"cmp"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// UntrustedHandler exists whether it is configured or not, and has the profile of that name.
const UntrustedHandler = "untrusted"

// Settings are the operator's choices for all pods.
type Settings struct {
	// Handlers are the runtime classes, by the name that a RuntimeClass gives as its handler.
	Handlers map[string]Handler `json:"handlers"`
	// DefaultHandler serves pods that name none. If it is empty, they get the zero Handler.
	DefaultHandler string `json:"defaultHandler"`
	// CDISpecDirs hold the specifications of CDI devices. Later folders win.
	CDISpecDirs []string `json:"cdiSpecDirs"`
	// SELinux labels every pod on a host that has SELinux. Without it, only pods that ask are labelled.
	SELinux bool `json:"selinux"`
	// DeviceOwnership gives a requested device to the container's user and group.
	DeviceOwnership bool `json:"deviceOwnership"`
	// UnprivilegedPorts lets any user bind any port in a pod's own network.
	UnprivilegedPorts bool `json:"unprivilegedPorts"`
	// UnprivilegedICMP lets any user ping from a pod's own network.
	UnprivilegedICMP bool `json:"unprivilegedICMP"`
	// CreateHostPaths makes a folder where the source of a mount is missing, which is otherwise an error.
	CreateHostPaths bool `json:"createHostPaths"`
}

// Translator translates requests under one set of settings. It never changes.
type Translator struct {
	host     *Host
	settings Settings
	handlers map[string]*handler // the default is under ""
}

// New checks the settings against the host.
func New(host *Host, settings Settings) (*Translator, error) {
	for _, dir := range settings.CDISpecDirs {
		if !filepath.IsAbs(dir) {
			return nil, errkind.Invalid.Errorf("CDI folder %q is not an absolute path", dir)
		}
	}
	t := &Translator{host: host, settings: settings, handlers: make(map[string]*handler)}
	configured := map[string]Handler{"": {}}
	maps.Copy(configured, settings.Handlers)
	// Setting, say, a limit for this handler must not cost it its profile.
	untrusted := configured[UntrustedHandler]
	untrusted.Profile = cmp.Or(untrusted.Profile, ProfileUntrusted)
	configured[UntrustedHandler] = untrusted
	for _, name := range slices.Sorted(maps.Keys(configured)) {
		var err error
		if t.handlers[name], err = host.newHandler(configured[name]); err != nil {
			return nil, fmt.Errorf("runtime handler %q: %w", name, err)
		}
	}
	chosen, err := t.handler(settings.DefaultHandler)
	if err != nil {
		return nil, fmt.Errorf("the default %w", err)
	}
	t.handlers[""] = chosen
	return t, nil
}

// Settings returns the settings in force.
func (t *Translator) Settings() Settings { return t.settings }

// Handlers returns the names of the runtime handlers in order. The first is "", the default.
func (t *Translator) Handlers() []string { return slices.Sorted(maps.Keys(t.handlers)) }

// UserNamespaces reports whether the kernel lets pods have user namespaces.
func (t *Translator) UserNamespaces() bool { return t.host.userNamespaces }

func (t *Translator) handler(name string) (*handler, error) {
	if h, ok := t.handlers[name]; ok {
		return h, nil
	}
	return nil, errkind.Invalid.Errorf("runtime handler %q is not configured (there are: %s)",
		name, strings.Join(t.Handlers()[1:], ", "))
}
