package daemon

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/cri-oci/cri-oci/test/internal/tools"
)

// CrictlCommand prepares the pinned crictl to talk to this daemon and no other.
func (d *Daemon) CrictlCommand(ctx context.Context, args ...string) *exec.Cmd {
	crictl, err := tools.Path("crictl")
	flags := []string{"--config", os.DevNull, "--runtime-endpoint", d.Endpoint, "--image-endpoint", d.Endpoint, "--timeout", patience.String()}
	cmd := exec.CommandContext(ctx, crictl, append(flags, args...)...)
	cmd.Err = err // running it reports this
	return cmd
}

// Crictl runs crictl, and returns its standard output without the space around
// it. An error quotes its standard error.
func (d *Daemon) Crictl(ctx context.Context, args ...string) (string, error) {
	var stderr bytes.Buffer
	cmd := d.CrictlCommand(ctx, args...)
	cmd.Stderr = &stderr
	output, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("crictl %s: %w: %s", strings.Join(args, " "), err, bytes.TrimSpace(stderr.Bytes()))
	}
	return string(bytes.TrimSpace(output)), err
}

// CrictlFile saves a pod's or container's configuration as crictl reads it, and
// returns the path.
func (d *Daemon) CrictlFile(name string, config proto.Message) (string, error) {
	data, err := json.Marshal(config)
	if err != nil {
		return "", err
	}
	path := filepath.Join(d.Dir, name)
	return path, os.WriteFile(path, data, 0o644)
}
