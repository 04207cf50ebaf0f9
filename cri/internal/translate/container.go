package translate

import (
	"path"
	"path/filepath"

	"github.com/opencontainers/runtime-spec/specs-go"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"
	"k8s.io/klog/v2"

	"github.com/cri-oci/cri-oci/image"
	"github.com/cri-oci/cri-oci/internal/capability"
	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/sandbox"
)

// Images is what translation needs of an [image.Store].
type Images interface {
	Resolve(ref string) (*image.Image, error)
	Accounts(img *image.Image) (*image.Accounts, error)
}

// Container translates a request for a container in the pod. The spec lacks what
// [sandbox.Node.CreateContainer] adds: the root, the pod's namespaces and files, and the cgroup.
func (t *Translator) Container(pod *sandbox.Pod, call *runtimeapi.CreateContainerRequest, images Images) (sandbox.ContainerConfig, *specs.Spec, error) {
	request := call.GetConfig()
	security := request.GetLinux().GetSecurityContext()
	c := container{
		Translator: t, images: images, pod: pod, podNow: call.GetSandboxConfig(),
		request: request, security: security, privileged: security.GetPrivileged(),
		config: sandbox.ContainerConfig{
			Name:        sandbox.ContainerName{Name: request.GetMetadata().GetName(), Attempt: request.GetMetadata().GetAttempt()},
			Labels:      request.GetLabels(),
			Annotations: request.GetAnnotations(),
			Stdin:       request.GetStdin(),
			StdinOnce:   request.GetStdinOnce(),
		},
	}
	for _, step := range [...]func() error{
		c.check,
		c.startSpec,
		c.applyProfile,
		c.setImage,
		c.setLogPath,
		c.setNamespaces,
		c.setUser,
		c.setProcess,
		c.setCapabilities,
		c.setSeccomp, // after the capabilities, on which a profile may depend
		c.setAppArmor,
		c.setSELinux,
		c.setResources,
		c.setMasks,
		c.setMounts,
		c.addDevices,
		c.addCDIDevices,
		c.setAnnotations,
		c.setPayload,
		c.prepareSources, // last, so that a refused request has changed nothing
	} {
		if err := step(); err != nil {
			return sandbox.ContainerConfig{}, nil, err
		}
	}
	return c.config, c.spec, nil
}

// container is one translation in progress.
type container struct {
	*Translator
	images     Images
	pod        *sandbox.Pod
	podNow     *runtimeapi.PodSandboxConfig // as the client would run it today
	request    *runtimeapi.ContainerConfig
	security   *runtimeapi.LinuxContainerSecurityContext
	privileged bool

	// What earlier steps leave for later ones.
	class        *handler
	image        *image.Image
	home         string
	capabilities capability.Set
	binds        []specs.Mount
	reported     []*runtimeapi.Mount // the volumes, as status reports them

	config sandbox.ContainerConfig
	spec   *specs.Spec
}

func (c *container) check() error {
	if c.config.Name.Name == "" {
		return errkind.Invalid.Errorf("config.metadata.name is missing")
	}
	// A pod becomes privileged when "kubectl debug" adds a privileged container to it.
	if c.privileged && !c.podNow.GetLinux().GetSecurityContext().GetPrivileged() {
		pod, err := PodRequest(c.pod)
		if err != nil {
			return err
		}
		if !pod.GetLinux().GetSecurityContext().GetPrivileged() {
			return errkind.Invalid.Errorf("it is privileged, and its pod is not")
		}
	}
	return checkMessage(c.request.ProtoReflect())
}

func (c *container) startSpec() (err error) {
	if c.class, err = c.handler(c.pod.Handler); err != nil {
		return err
	}
	c.spec, err = c.class.newSpec()
	return err
}

func (c *container) setLogPath() error {
	name := c.request.GetLogPath()
	switch {
	case name == "":
	case !filepath.IsLocal("./" + name), filepath.Clean("./"+name) == ".":
		return errkind.Invalid.Errorf("log_path %q is not a file inside the pod's log_directory", name)
	case c.pod.LogDirectory == "":
		// CRI defines no log in this case, and clients other than the kubelet rely on that.
		klog.Warningf("Container %s of pod %s has no log, because the pod has no log_directory", c.config.Name, c.pod.Name)
	default:
		c.config.LogPath = filepath.Join(c.pod.LogDirectory, name)
	}
	return nil
}

// setAnnotations writes the keys by which hooks and security agents know a container under
// containerd. They come last, so that no passed annotation can forge them.
func (c *container) setAnnotations() error {
	if c.spec.Annotations == nil {
		c.spec.Annotations = make(map[string]string)
	}
	annotations := c.spec.Annotations
	copyMatching(annotations, c.pod.Annotations, c.class.PodAnnotations)
	copyMatching(annotations, c.config.Annotations, c.class.ContainerAnnotations)
	annotations["io.kubernetes.cri.container-type"] = "container"
	annotations["io.kubernetes.cri.container-name"] = c.config.Name.Name
	annotations["io.kubernetes.cri.image-name"] = c.config.ImageName
	annotations["io.kubernetes.cri.sandbox-id"] = c.pod.ID
	annotations["io.kubernetes.cri.sandbox-name"] = c.pod.Name.Name
	annotations["io.kubernetes.cri.sandbox-namespace"] = c.pod.Name.Namespace
	annotations["io.kubernetes.cri.sandbox-uid"] = c.pod.Name.UID
	return nil
}

func copyMatching(to, from map[string]string, patterns []string) {
	for _, pattern := range patterns {
		for key, value := range from {
			// The patterns were checked with their handler.
			if matches, _ := path.Match(pattern, key); matches {
				to[key] = value
			}
		}
	}
}
