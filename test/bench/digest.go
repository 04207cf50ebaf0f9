package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"

	"github.com/cri-oci/cri-oci/test/internal/tools"
)

// digestBundle times the set hash of a Debian root against sha256sum, and an update of one file
// against the whole set hash. The files are in the page cache for all three.
func digestBundle(ctx context.Context, t *trial) (err error) {
	scratch, err := os.MkdirTemp("", "digest")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(scratch)) }()
	var printed []byte
	command := func(name string, args ...string) func() error {
		return func() (err error) {
			cmd := exec.CommandContext(ctx, name, args...)
			cmd.Dir, cmd.Stderr = scratch, os.Stderr
			if printed, err = cmd.Output(); err != nil {
				return fmt.Errorf("%s: %w", cmd, err)
			}
			return nil
		}
	}
	const changed = "rootfs/etc/debian_version"
	unpack := command("sh", "-ec", `mkdir -p b/rootfs; echo {} >b/config.json; tar -xf "$0" -C b/rootfs; sync -f b`,
		filepath.Join(tools.Dir(), "debian-nginx.tar"))
	program, err := install(ctx, t.oci, scratch)
	list := command(program, "bundle", "digest", "b", "--listing", "listing")
	if err := errors.Join(err, unpack(), list()); err != nil {
		return err
	}
	pipeline, err := timings(t.samples(10), command("bash", "-o", "pipefail", "-c", "find b -type f -print0 | sort -z | xargs -0 sha256sum"))
	if err != nil {
		return err
	}
	var update, whole []float64
	for i := range t.samples(100) {
		changeErr := os.WriteFile(filepath.Join(scratch, "b", changed), fmt.Appendln(nil, "change", i), 0o644)
		updateTook, updateErr := timed(command(program, "bundle", "digest", "b", "--listing", "listing", "--changed", changed))
		updated := printed
		wholeTook, wholeErr := timed(command(program, "bundle", "digest", "b"))
		if err := errors.Join(changeErr, updateErr, wholeErr); err != nil {
			return err
		}
		if !bytes.Equal(updated, printed) {
			return fmt.Errorf("the updated digest is %q, and the whole one %q", updated, printed)
		}
		update, whole = append(update, updateTook), append(whole, wholeTook)
	}
	t.report.addBaseline(row{"digest of a Debian root, against sha256sum", seconds, 2}, whole, pipeline)
	t.report.addBaseline(row{"update of one file, against the whole digest", seconds, 20}, update, whole)
	return nil
}
