package sandbox

import (
	"syscall"
	"time"

	specs "github.com/opencontainers/runtime-spec/specs-go"
)

// ContainerName identifies a container within its pod.
type ContainerName struct {
	Name    string `json:"name"`
	Attempt uint32 `json:"attempt,omitempty"`
}

func (n ContainerName) String() string { return n.Name }

// ContainerConfig describes what a container has beside its OCI spec. Nobody changes it, or
// what it points to, after [Node.CreateContainer].
type ContainerConfig struct {
	Name        ContainerName     `json:"name"`
	Labels      map[string]string `json:"labels,omitempty"`
	Annotations map[string]string `json:"annotations,omitempty"`

	// ImageID names the image of the root file system.
	ImageID string `json:"imageID"`
	// ImageName is the image as the request named it, and ImageRef a name of it with a digest.
	ImageName string `json:"imageName,omitempty"`
	ImageRef  string `json:"imageRef,omitempty"`
	// ImageMounts are further images, mounted read-only.
	ImageMounts []ImageMount `json:"imageMounts,omitempty"`
	// Volumes are the paths that the image declares as VOLUMEs. Unless the spec mounts
	// something there, each gets a folder on disk that starts as a copy of the image's.
	Volumes []string `json:"volumes,omitempty"`

	// PID says whose PID namespace the container is in. ScopePod follows the pod's own choice.
	PID Scope `json:"pid,omitempty"`
	// PIDTarget, if set, is a running container of the same pod whose PID namespace it joins.
	PIDTarget string `json:"pidTarget,omitempty"`

	// LogPath is the absolute path of the log file. Without one, output reaches only those attached.
	LogPath string `json:"logPath,omitempty"`
	// Stdin keeps standard input open for attached clients; StdinOnce closes it after the first.
	Stdin     bool `json:"stdin,omitempty"`
	StdinOnce bool `json:"stdinOnce,omitempty"`
	// StopSignal asks the container to stop. It is SIGTERM if 0.
	StopSignal syscall.Signal `json:"stopSignal,omitempty"`

	// Payload is the caller's. It is stored and handed back unread.
	Payload []byte `json:"payload,omitempty"`
}

// ImageMount shows an image, or a part of it, inside a container.
type ImageMount struct {
	ImageID     string `json:"imageID"`
	SubPath     string `json:"subPath,omitempty"`
	Destination string `json:"destination"`
}

// State is a stage in a container's life. It only moves forward.
type State string

// The states.
const (
	Created State = "created"
	Running State = "running"
	Exited  State = "exited"
)

// Reason says in one word why a container ended. The words are those that Kubernetes shows.
type Reason string

// The reasons.
const (
	Completed  Reason = "Completed"  // it exited with code 0
	Failed     Reason = "Error"      // it exited with another code, or a signal ended it
	OOMKilled  Reason = "OOMKilled"  // the kernel killed one of its processes for memory
	StartError Reason = "StartError" // its program never ran; the code is 128
	Unknown    Reason = "Unknown"    // nobody saw it end; the code is 255
)

// Exit says how a container ended.
type Exit struct {
	At time.Time `json:"at"`
	// Code is the exit status, or 128 plus the number of the fatal signal.
	Code    int    `json:"code"`
	Reason  Reason `json:"reason"`
	Message string `json:"message,omitempty"`
}

// Container is a container at one moment. It is shared between readers and never changes.
type Container struct {
	ID    string `json:"id"`
	PodID string `json:"podID"`
	ContainerConfig
	State     State     `json:"state"`
	CreatedAt time.Time `json:"createdAt"`
	StartedAt time.Time `json:"startedAt,omitzero"`
	// Exit is set once State is Exited.
	Exit Exit `json:"exit,omitzero"`
	// HostPID is the container's first process as the node sees it, until it exits.
	HostPID int `json:"hostPID,omitempty"`

	// The rest repeats the spec as it was run, after plugins and updates.
	Terminal    bool                  `json:"terminal,omitempty"`
	User        specs.User            `json:"user"`
	CgroupsPath string                `json:"cgroupsPath"`
	Resources   *specs.LinuxResources `json:"resources,omitempty"` // without the device rules
	OOMScoreAdj *int                  `json:"oomScoreAdj,omitempty"`
}
