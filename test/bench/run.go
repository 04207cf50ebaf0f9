package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/cri-oci/cri-oci/oci"
)

// runTrue times the whole of `run`, with no daemon, on the same bundle for each side.
func runTrue(ctx context.Context, t *trial) error {
	bundle, err := os.MkdirTemp("", "bundle")
	if err != nil {
		return err
	}
	state := filepath.Join("/run", filepath.Base(bundle))
	program, err := install(ctx, t.oci, bundle)
	if err = errors.Join(err, writeBundle(bundle)); err == nil {
		err = t.repeat(row{"run /bin/true, no daemon", seconds, 2}, t.samples(200), func() error {
			output, err := exec.CommandContext(ctx, program, "--root", state, "run", "--bundle", bundle, "bench").CombinedOutput()
			if err != nil {
				return fmt.Errorf("%w: %s", err, output)
			}
			return nil
		})
	}
	return errors.Join(err, os.RemoveAll(bundle), os.RemoveAll(state))
}

// install copies a program into dir. A linker leaves its output in the page cache in small pieces,
// from which a large program starts more slowly than from any installed copy.
func install(ctx context.Context, program, dir string) (string, error) {
	if output, err := exec.CommandContext(ctx, "install", program, dir).CombinedOutput(); err != nil {
		return "", fmt.Errorf("%w: %s", err, output)
	}
	return filepath.Join(dir, filepath.Base(program)), nil
}

func writeBundle(dir string) error {
	spec := oci.DefaultSpec()
	spec.Process.Terminal, spec.Process.Args = false, []string{"/bin/true"}
	config, err := json.Marshal(spec)
	if err != nil {
		return err
	}
	busybox, err := os.ReadFile("/bin/busybox")
	return errors.Join(err,
		os.WriteFile(dir+"/config.json", config, 0o644),
		os.MkdirAll(dir+"/rootfs/bin", 0o755),
		os.WriteFile(dir+"/rootfs/bin/true", busybox, 0o755),
	)
}
