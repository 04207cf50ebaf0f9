package translate

import (
	"fmt"
	"regexp"
	"strings"
	"sync"

	"github.com/opencontainers/selinux/go-selinux"
	"github.com/opencontainers/selinux/go-selinux/label"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/sandbox"
)

// levelPattern matches one sensitivity or a range of two, each with or without categories.
var levelPattern = sync.OnceValue(func() *regexp.Regexp {
	const categories = `c\d+(\.c\d+)?`
	const level = `s\d+(:` + categories + `(,` + categories + `)*)?`
	return regexp.MustCompile(`^` + level + `(-` + level + `)?$`)
})

// setSELinux gives the pod a level of its own, unless it names one. On a host without SELinux the
// options are only checked: manifests carry them to every kind of node, and Kubernetes expects that.
func (p *pod) setSELinux() error {
	options, err := labelOptions(p.security.GetSelinuxOptions())
	if err != nil || !p.host.selinux || len(options) == 0 && !p.settings.SELinux {
		return err
	}
	if p.config.ProcessLabel, p.config.MountLabel, err = label.InitLabels(options); err != nil {
		return fmt.Errorf("choose SELinux labels: %w", err)
	}
	return nil
}

// setSELinux lays the container's options over its pod's label.
func (c *container) setSELinux() error {
	options, err := labelOptions(c.security.GetSelinuxOptions())
	if err != nil {
		return err
	}
	process, mount := c.pod.ProcessLabel, c.pod.MountLabel
	if len(options) > 0 && c.host.selinux {
		inherited, err := selinux.DupSecOpt(process)
		if err == nil {
			process, mount, err = label.InitLabels(append(inherited, options...))
		}
		if err != nil {
			return fmt.Errorf("choose SELinux labels: %w", err)
		}
	}
	if c.privileged {
		process = ""
	}
	c.spec.Process.SelinuxLabel, c.spec.Linux.MountLabel = process, mount
	return nil
}

func labelOptions(request *runtimeapi.SELinuxOption) ([]string, error) {
	var options []string
	for _, part := range [...]struct{ name, value string }{
		{"user", request.GetUser()}, {"role", request.GetRole()}, {"type", request.GetType()},
	} {
		if part.value == "" {
			continue
		}
		// A label becomes a mount option, in quotes.
		if !isWord(part.value) || strings.ContainsAny(part.value, `:,"`) {
			return nil, errkind.Invalid.Errorf("SELinux %s %q is not a name", part.name, part.value)
		}
		options = append(options, part.name+":"+part.value)
	}
	if level := request.GetLevel(); level != "" {
		if !levelPattern().MatchString(level) {
			return nil, errkind.Invalid.Errorf("SELinux level %q is not written like s0:c1,c2", level)
		}
		options = append(options, "level:"+level)
	}
	return options, nil
}

// ReserveLabels keeps new pods from getting the levels of these.
func ReserveLabels(pods ...*sandbox.Pod) {
	for _, pod := range pods {
		// The only error says that the level is reserved already.
		_ = selinux.ReserveLabelV2(pod.ProcessLabel)
	}
}

// SettleLabel follows a call to run a pod, for which the label offered was chosen. The pod is nil
// if the call failed. A retry that joined an earlier call gets that call's pod, whose label was
// released when that call gave up.
func SettleLabel(offered string, pod *sandbox.Pod, all func() []*sandbox.Pod) {
	if pod == nil || pod.ProcessLabel != offered {
		ReleaseLabel(offered, all)
	}
	if pod != nil {
		ReserveLabels(pod)
	}
}

// ReleaseLabel frees the level of a pod that is gone, unless one of the remaining pods shares it.
func ReleaseLabel(label string, remaining func() []*sandbox.Pod) {
	if label == "" {
		return
	}
	for _, pod := range remaining() {
		if levelOf(pod.ProcessLabel) == levelOf(label) {
			return
		}
	}
	selinux.ReleaseLabel(label)
}

func levelOf(label string) string {
	parts := strings.SplitN(label, ":", 4)
	return parts[len(parts)-1]
}
