package cluster

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os/exec"
	"slices"
	"strings"
)

// KubectlCommand prepares the pinned kubectl to talk to this cluster and no other.
func (c *Cluster) KubectlCommand(args ...string) *exec.Cmd {
	cmd := command("kubectl", args...)
	cmd.Env = append(cmd.Env, "KUBECONFIG="+c.KubeconfigFile())
	return cmd
}

// Kubectl runs kubectl on the given input, and returns its standard output.
func (c *Cluster) Kubectl(input string, args ...string) (string, error) {
	cmd := c.KubectlCommand(args...)
	cmd.Stdin = strings.NewReader(input)
	return output(cmd)
}

// Request calls the API server, which is far cheaper than kubectl for polling.
// The body, if any, is YAML. The caller closes the reply.
func (c *Cluster) Request(method, path, body string) (io.ReadCloser, error) {
	request, err := http.NewRequest(method, "https://"+APIAddress+path, strings.NewReader(body))
	if err != nil {
		return nil, err
	}
	request.Header.Set("Content-Type", "application/yaml")
	reply, err := c.client.Do(request)
	if err != nil {
		return nil, err
	}
	if reply.StatusCode >= http.StatusMultipleChoices {
		defer reply.Body.Close()
		reason, _ := io.ReadAll(reply.Body) // the status alone will do
		return nil, fmt.Errorf("%s %s: %s: %s", method, path, reply.Status, reason)
	}
	return reply.Body, nil
}

// Send is Request for a caller that needs no reply.
func (c *Cluster) Send(method, path, body string) error {
	reply, err := c.Request(method, path, body)
	if err != nil {
		return err
	}
	defer reply.Close()
	_, err = io.Copy(io.Discard, reply)
	return err
}

// Read copies what the API server has at path.
func (c *Cluster) Read(path string, to io.Writer) error {
	reply, err := c.Request(http.MethodGet, path, "")
	if err != nil {
		return err
	}
	defer reply.Close()
	_, err = io.Copy(to, reply)
	return err
}

// Get decodes the JSON that the API server has at path.
func (c *Cluster) Get(path string, into any) error {
	var data bytes.Buffer
	if err := c.Read(path, &data); err != nil {
		return err
	}
	return json.Unmarshal(data.Bytes(), into)
}

// A Pod has the fields of Kubernetes' type that tests look at.
type Pod struct {
	Metadata struct{ Name, UID, DeletionTimestamp string }
	Spec     struct{ NodeName string }
	Status   struct {
		Phase, PodIP                             string
		Conditions                               Conditions
		InitContainerStatuses, ContainerStatuses []ContainerStatus
	}
}

// Ready reports whether the pod serves, and is not being deleted.
func (p Pod) Ready() bool {
	return p.Status.Conditions.True("Ready") && p.Metadata.DeletionTimestamp == ""
}

// First returns the status of the first container, or an empty one.
func (p Pod) First() ContainerStatus {
	if len(p.Status.ContainerStatuses) == 0 {
		return ContainerStatus{}
	}
	return p.Status.ContainerStatuses[0]
}

// A ContainerStatus is part of a Pod.
type ContainerStatus struct {
	Name, ContainerID, Image, ImageID string
	RestartCount                      int
	State, LastState                  struct {
		Running    struct{ StartedAt string }
		Waiting    struct{ Reason, Message string }
		Terminated struct {
			Reason, Message string
			ExitCode        int
		}
	}
	Resources struct{ Limits map[string]string }
}

// Conditions are those of any object.
type Conditions []condition

type condition struct{ Type, Status, Message string }

// True reports whether the condition of that type holds.
func (all Conditions) True(kind string) bool {
	return slices.ContainsFunc(all, func(c condition) bool { return c.Type == kind && c.Status == "True" })
}
