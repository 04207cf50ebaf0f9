package translate

// readByHandlers are the fields whose effect does not show in a translation. The tests in
// test/e2e exercise them.
const readByHandlers = `
	RunPodSandbox.config.linux.security_context.privileged
	CreateContainer.sandbox_config.linux.security_context.privileged
	CreateContainer.pod_sandbox_id CreateContainer.config.mounts.selinux_relabel
	StopPodSandbox.pod_sandbox_id RemovePodSandbox.pod_sandbox_id UpdatePodSandboxResources.pod_sandbox_id
	PodSandboxStatus.pod_sandbox_id PodSandboxStatus.verbose PodSandboxStats.pod_sandbox_id
	StartContainer.container_id StopContainer.container_id StopContainer.timeout RemoveContainer.container_id
	ContainerStatus.container_id ContainerStatus.verbose ContainerStats.container_id
	UpdateContainerResources.container_id ReopenContainerLog.container_id
	ExecSync.container_id ExecSync.cmd ExecSync.timeout
	Exec.container_id Exec.cmd Exec.tty Exec.stdin Exec.stdout Exec.stderr
	Attach.container_id Attach.tty Attach.stdin Attach.stdout Attach.stderr
	PortForward.pod_sandbox_id PortForward.port
	UpdateRuntimeConfig.runtime_config.network_config.pod_cidr Status.verbose ImageStatus.verbose
	ListPodSandbox.filter.id ListPodSandbox.filter.state.state ListPodSandbox.filter.label_selector
	StreamPodSandboxes.filter.id StreamPodSandboxes.filter.state.state StreamPodSandboxes.filter.label_selector
	ListContainers.filter.id ListContainers.filter.state.state ListContainers.filter.pod_sandbox_id ListContainers.filter.label_selector
	StreamContainers.filter.id StreamContainers.filter.state.state StreamContainers.filter.pod_sandbox_id StreamContainers.filter.label_selector
	ListContainerStats.filter.id ListContainerStats.filter.pod_sandbox_id ListContainerStats.filter.label_selector
	StreamContainerStats.filter.id StreamContainerStats.filter.pod_sandbox_id StreamContainerStats.filter.label_selector
	ListPodSandboxStats.filter.id ListPodSandboxStats.filter.label_selector
	StreamPodSandboxStats.filter.id StreamPodSandboxStats.filter.label_selector
	PullImage.image.image PullImage.image.runtime_handler
	ImageStatus.image.image ImageStatus.image.runtime_handler
	RemoveImage.image.image RemoveImage.image.runtime_handler
	ListImages.filter.image.image ListImages.filter.image.runtime_handler
	StreamImages.filter.image.image StreamImages.filter.image.runtime_handler
`

// Why a field needs no reading. docs/cri.md tells users the same.
const (
	unimplemented = "the whole call is refused"
	informative   = "it describes the request and asks for nothing"
	repeated      = "it repeats what the pod's record holds"
	pauseOnly     = "it confines the program of a pod's sandbox, and none is run"
)

// unread are the remaining fields. An entry that ends in a dot stands for all below it.
var unread = map[string]string{
	"CheckpointContainer.":                 unimplemented,
	"CheckpointPod.":                       unimplemented,
	"RestorePod.":                          unimplemented,
	"Version.version":                      informative,
	"CreateContainer.sandbox_config.":      repeated,
	"PullImage.sandbox_config.":            informative,
	"UpdateContainerResources.annotations": informative,
	"RunPodSandbox.config.linux.security_context.run_as_user.value":          pauseOnly,
	"RunPodSandbox.config.linux.security_context.run_as_group.value":         pauseOnly,
	"RunPodSandbox.config.linux.security_context.readonly_rootfs":            pauseOnly,
	"RunPodSandbox.config.linux.security_context.supplemental_groups":        pauseOnly,
	"RunPodSandbox.config.linux.security_context.supplemental_groups_policy": pauseOnly,
	"RunPodSandbox.config.linux.security_context.seccomp.profile_type":       pauseOnly,
	"RunPodSandbox.config.linux.security_context.seccomp.localhost_ref":      pauseOnly,
	"RunPodSandbox.config.linux.security_context.seccomp_profile_path":       pauseOnly,
	"RunPodSandbox.config.linux.security_context.apparmor.profile_type":      pauseOnly,
	"RunPodSandbox.config.linux.security_context.apparmor.localhost_ref":     pauseOnly,
	"PullImage.image.annotations":                                            informative,
	"PullImage.image.user_specified_image":                                   informative,
	"PullImage.image.image_ref":                                              informative,
	"ImageStatus.image.annotations":                                          informative,
	"ImageStatus.image.user_specified_image":                                 informative,
	"ImageStatus.image.image_ref":                                            informative,
	"RemoveImage.image.annotations":                                          informative,
	"RemoveImage.image.user_specified_image":                                 informative,
	"RemoveImage.image.image_ref":                                            informative,
	"ListImages.filter.image.annotations":                                    informative,
	"ListImages.filter.image.user_specified_image":                           informative,
	"ListImages.filter.image.image_ref":                                      informative,
	"StreamImages.filter.image.annotations":                                  informative,
	"StreamImages.filter.image.user_specified_image":                         informative,
	"StreamImages.filter.image.image_ref":                                    informative,
	"CreateContainer.config.mounts.image.annotations":                        informative,
	"CreateContainer.config.mounts.image.user_specified_image":               informative,
	"CreateContainer.config.mounts.image.image_ref":                          informative,
	"CreateContainer.config.image.annotations":                               informative,
	"CreateContainer.config.image.image_ref":                                 informative,
}
