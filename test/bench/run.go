package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/cri-oci/cri-oci/oci"
)

var runRow = row{"run /bin/true, no daemon", seconds, 2}

// runTrue times the whole of `run`, with no daemon, on one bundle. The sides take turns for each
// sample, since a machine's speed drifts by more in a few seconds than they may differ.
func runTrue(ctx context.Context, t *trial) (err error) {
	bundle, err := os.MkdirTemp("", "bundle")
	if err != nil {
		return err
	}
	state := filepath.Join("/run", filepath.Base(bundle))
	defer func() { err = errors.Join(err, os.RemoveAll(bundle), os.RemoveAll(state)) }()
	if err := writeBundle(bundle); err != nil {
		return err
	}
	programs := make([]string, len(t.report.sides))
	for i, side := range t.report.sides {
		if programs[i], err = install(ctx, side.oci, bundle); err != nil {
			return err
		}
	}
	for round := range 1 + t.samples(200) {
		// In no fixed order, for the kernel cleans up after one side while the next one runs.
		for _, i := range rand.Perm(len(programs)) {
			side := t.report.sides[i]
			var output []byte
			took, err := timed(func() (err error) {
				output, err = exec.CommandContext(ctx, programs[i], "--root", state, "run", "--bundle", bundle, "bench").CombinedOutput()
				return err
			})
			if err != nil {
				return fmt.Errorf("%s: %w: %s", side.oci, err, output)
			}
			if round > 0 {
				t.report.add(runRow, side.name, []float64{took})
			}
		}
	}
	return nil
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
