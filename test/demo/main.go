// Demo starts cri-oci on a private node, runs a web-server pod through crictl,
// shows its page, its log and how long it took to start, and removes everything.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"time"

	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/internal/testnode"
	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/kubelet"
	"github.com/cri-oci/cri-oci/test/internal/registry"
)

func main() {
	imageDir := flag.String("image-dir", "", "run the image that `skopeo copy` wrote to dir:`folder`")
	flag.Parse()
	testnode.Enter()
	if err := run(*imageDir); err != nil {
		fmt.Fprintln(os.Stderr, "demo:", err)
		os.Exit(1)
	}
}

// A demo stops at its first error: later steps then do nothing.
type demo struct {
	ctx    context.Context
	daemon *daemon.Daemon
	err    error
}

func run(imageDir string) error {
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Minute)
	defer cancel()
	images := registry.Start()
	defer images.Close()
	image, port, err := publish(images, imageDir)
	if err != nil {
		return err
	}
	runtime, err := daemon.New(daemon.Options{})
	if err != nil {
		return err
	}
	fmt.Println("Starting cri-oci on a private node, with its built-in network.")
	d := &demo{ctx: ctx, daemon: runtime, err: runtime.Start()}

	podConfig, config := kubelet.PodConfig("web"), kubelet.ContainerConfig("web", image)
	config.LogPath, config.Linux.Resources.MemoryLimitInBytes = "web.log", 1<<30
	config.Linux.SecurityContext.NamespaceOptions = podConfig.Linux.SecurityContext.NamespaceOptions
	maps.Copy(config.Labels, podConfig.Labels)
	podFile, podErr := runtime.CrictlFile("pod.json", podConfig)
	file, fileErr := runtime.CrictlFile("container.json", config)
	d.err = errors.Join(d.err, podErr, fileErr, os.MkdirAll(podConfig.LogDirectory, 0o755))

	d.crictl("pull", image)
	began := time.Now()
	id := d.crictl("run", "--no-pull", file, podFile)
	took := time.Since(began)
	d.crictl("ps", "--all")
	pod := d.inspect(id, port, took)
	d.crictl("logs", id)
	d.crictl("rmp", "--force", pod)
	d.crictl("rmi", image)
	if d.err == nil {
		d.err = runtime.Stop()
		fmt.Println("\nThe pod, the image and the node are gone.")
	}
	return errors.Join(d.err, runtime.Close())
}

// crictl shows a command and its output, as a terminal would.
func (d *demo) crictl(args ...string) (output string) {
	if d.err != nil {
		return ""
	}
	fmt.Println("\n$ crictl", strings.ReplaceAll(strings.Join(args, " "), d.daemon.Dir+string(filepath.Separator), ""))
	var stdout strings.Builder
	cmd := d.daemon.CrictlCommand(d.ctx, args...)
	cmd.Stdout, cmd.Stderr = io.MultiWriter(os.Stdout, &stdout), os.Stderr
	if err := cmd.Run(); err != nil {
		d.err = fmt.Errorf("crictl %s: %w", args[0], err)
	}
	return strings.TrimSpace(stdout.String())
}

// inspect prints the start-up time and the page, and returns the pod's ID.
func (d *demo) inspect(id, port string, took time.Duration) (podID string) {
	if d.err != nil {
		return ""
	}
	cri := d.daemon.Client
	pods, listErr := cri.ListPodSandbox(d.ctx, &runtimeapi.ListPodSandboxRequest{})
	if len(pods.GetItems()) != 1 {
		d.err = errors.Join(errors.New("the runtime does not list the one pod"), listErr)
		return ""
	}
	podID = pods.Items[0].Id
	pod, podErr := cri.PodSandboxStatus(d.ctx, &runtimeapi.PodSandboxStatusRequest{PodSandboxId: podID})
	container, err := cri.ContainerStatus(d.ctx, &runtimeapi.ContainerStatusRequest{ContainerId: id})
	if d.err = errors.Join(podErr, err); d.err != nil {
		return ""
	}
	fmt.Printf("\nThe pod started in %s; with crictl's own start-up, in %s.\n",
		time.Duration(container.Status.StartedAt-pod.Status.CreatedAt).Round(100*time.Microsecond), took.Round(time.Millisecond))
	if port == "" {
		fmt.Println("The image exposes no TCP port, so there is no page to fetch.")
		time.Sleep(time.Second) // for it to write something to its log
		return podID
	}
	url := "http://" + net.JoinHostPort(pod.Status.GetNetwork().GetIp(), port) + "/"
	page, err := fetch(url)
	fmt.Printf("\nGET %s\n%s\n", url, strings.TrimSpace(page))
	if err != nil {
		d.crictl("logs", id)
		d.err = fmt.Errorf("the pod serves no page: %w", err)
	}
	return podID
}

// fetch gives the server some time to start listening.
func fetch(url string) (string, error) {
	client := http.Client{Transport: &http.Transport{}, Timeout: 5 * time.Second} // no proxy
	for deadline := time.Now().Add(20 * time.Second); ; time.Sleep(20 * time.Millisecond) {
		reply, err := client.Get(url)
		if err == nil {
			page, err := io.ReadAll(io.LimitReader(reply.Body, 4<<10))
			return string(page), errors.Join(err, reply.Body.Close())
		}
		if time.Now().After(deadline) {
			return "", err
		}
	}
}
