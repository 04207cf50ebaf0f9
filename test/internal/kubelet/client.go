package kubelet

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials/insecure"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"
)

// A Client has every RPC, and short forms of the common ones. It reconnects to
// a restarted runtime.
type Client struct {
	runtimeapi.RuntimeServiceClient
	runtimeapi.ImageServiceClient
	Conn *grpc.ClientConn
}

// Dial prepares a client; it connects at its first call.
func Dial(endpoint string) (*Client, error) {
	conn, err := grpc.NewClient(endpoint,
		grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(16<<20)),
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff:           backoff.Config{BaseDelay: 2 * time.Millisecond, Multiplier: 1, MaxDelay: 2 * time.Millisecond},
			MinConnectTimeout: time.Minute,
		}))
	if err != nil {
		return nil, err
	}
	return &Client{runtimeapi.NewRuntimeServiceClient(conn), runtimeapi.NewImageServiceClient(conn), conn}, nil
}

// A Pod is a sandbox, with the configuration that later requests must repeat.
type Pod struct {
	ID     string
	Config *runtimeapi.PodSandboxConfig
}

// Pull returns the image's ID.
func (c *Client) Pull(ctx context.Context, image string) (string, error) {
	reply, err := c.PullImage(ctx, &runtimeapi.PullImageRequest{Image: &runtimeapi.ImageSpec{Image: image}})
	return reply.GetImageRef(), err
}

// RunPod makes a pod's sandbox.
func (c *Client) RunPod(ctx context.Context, config *runtimeapi.PodSandboxConfig) (Pod, error) {
	reply, err := c.RunPodSandbox(ctx, &runtimeapi.RunPodSandboxRequest{Config: config})
	return Pod{reply.GetPodSandboxId(), config}, err
}

// Create makes a container, after its log's folder. Unless config names
// namespaces, it is given the pod's.
func (c *Client) Create(ctx context.Context, pod Pod, config *runtimeapi.ContainerConfig) (id string, err error) {
	if dir := pod.Config.GetLogDirectory(); dir != "" {
		if err := os.MkdirAll(filepath.Dir(filepath.Join(dir, config.GetLogPath())), 0o755); err != nil {
			return "", err
		}
	}
	if security := config.GetLinux().GetSecurityContext(); security != nil && security.NamespaceOptions == nil {
		security.NamespaceOptions = pod.Config.GetLinux().GetSecurityContext().GetNamespaceOptions()
	}
	reply, err := c.CreateContainer(ctx, &runtimeapi.CreateContainerRequest{PodSandboxId: pod.ID, Config: config, SandboxConfig: pod.Config})
	return reply.GetContainerId(), err
}

// Start starts a created container.
func (c *Client) Start(ctx context.Context, id string) error {
	_, err := c.StartContainer(ctx, &runtimeapi.StartContainerRequest{ContainerId: id})
	return err
}

// Run creates and starts a container.
func (c *Client) Run(ctx context.Context, pod Pod, config *runtimeapi.ContainerConfig) (id string, err error) {
	if id, err = c.Create(ctx, pod, config); err != nil {
		return "", err
	}
	return id, c.Start(ctx, id)
}

// RemovePod stops and removes a pod with its containers.
func (c *Client) RemovePod(ctx context.Context, id string) error {
	if _, err := c.StopPodSandbox(ctx, &runtimeapi.StopPodSandboxRequest{PodSandboxId: id}); err != nil {
		return err
	}
	_, err := c.RemovePodSandbox(ctx, &runtimeapi.RemovePodSandboxRequest{PodSandboxId: id})
	return err
}

// RemovePods removes every pod.
func (c *Client) RemovePods(ctx context.Context) error {
	pods, err := c.ListPodSandbox(ctx, &runtimeapi.ListPodSandboxRequest{})
	for _, pod := range pods.GetItems() {
		err = errors.Join(err, c.RemovePod(ctx, pod.Id))
	}
	return err
}

// RemoveImages removes every image.
func (c *Client) RemoveImages(ctx context.Context) error {
	images, err := c.ListImages(ctx, &runtimeapi.ListImagesRequest{})
	for _, image := range images.GetImages() {
		_, removal := c.RemoveImage(ctx, &runtimeapi.RemoveImageRequest{Image: &runtimeapi.ImageSpec{Image: image.Id}})
		err = errors.Join(err, removal)
	}
	return err
}
