package bundle

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/bundle/profile"
	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/oci"
)

// The limits on a bundle's own digest program.
const (
	programTimeout   = 30 * time.Minute
	programMemory    = 1 << 30
	maxProgramOutput = 1 << 20
)

// ProgramDigest runs the program "digest" of the bundle in dir, and returns what it prints.
// That is a stranger's code, so it runs in an untrusted container with no network, which
// sees the bundle and the host's installed programs, both read-only.
func ProgramDigest(ctx context.Context, runtime *oci.Runtime, dir string, stderr io.Writer) (digest []byte, err error) {
	scratch, err := os.MkdirTemp("", "cri-oci-digest-")
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(scratch)) }()
	spec, err := programSpec(dir)
	if err != nil {
		return nil, err
	}
	outReader, outWriter, outErr := os.Pipe()
	errReader, errWriter, errErr := os.Pipe()
	defer outReader.Close()
	defer errReader.Close()
	var c *oci.Container
	if err = errors.Join(outErr, errErr); err == nil {
		options := oci.CreateOptions{Stdio: oci.Stdio{Stdout: outWriter, Stderr: errWriter}, DieWithParent: true}
		c, err = runtime.Create(ctx, "digest-"+rand.Text(), &oci.Bundle{Dir: scratch, Spec: spec}, options)
	}
	_, _ = outWriter.Close(), errWriter.Close() // so that the output ends with the container
	if err != nil {
		return nil, fmt.Errorf("run the bundle's digest program: %w", err)
	}
	defer func() { err = errors.Join(err, c.Delete(ctx)) }()
	go func() { _, _ = io.Copy(stderr, errReader) }()
	if digest, err = collect(ctx, c, outReader); err != nil {
		return nil, fmt.Errorf("the bundle's digest program: %w", err)
	}
	return digest, nil
}

func collect(ctx context.Context, c *oci.Container, output io.Reader) ([]byte, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, programTimeout, fmt.Errorf("it did not end within %v", programTimeout))
	defer cancel()
	defer context.AfterFunc(ctx, func() { _ = c.Signal(unix.SIGKILL) })()
	if err := c.Start(ctx); err != nil {
		return nil, err
	}
	digest, err := io.ReadAll(io.LimitReader(output, maxProgramOutput+1))
	if err != nil || len(digest) > maxProgramOutput {
		return nil, cmp.Or(err, errkind.Exhausted.Errorf("it printed more than %d bytes", maxProgramOutput))
	}
	var status unix.WaitStatus
	switch _, err := unix.Wait4(c.Process().PID, &status, 0, nil); {
	case err != nil || ctx.Err() != nil:
		return nil, cmp.Or(err, context.Cause(ctx))
	case status.Signaled():
		return nil, fmt.Errorf("it was ended by %s", unix.SignalName(status.Signal()))
	case status.ExitStatus() != 0:
		return nil, fmt.Errorf("exit status %d", status.ExitStatus())
	case len(digest) == 0:
		return nil, errors.New("it printed nothing")
	}
	return digest, nil
}

func programSpec(dir string) (*specs.Spec, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	spec := oci.DefaultSpec()
	spec.Root, spec.Process.Terminal = &specs.Root{Path: ".", Readonly: true}, false
	spec.Process.Args = []string{"/bundle/digest", "/bundle"}
	spec.Linux.Resources.Memory = &specs.LinuxMemory{Limit: new(int64(programMemory))}
	show := func(source, destination string) {
		spec.Mounts = append(spec.Mounts, specs.Mount{Destination: destination, Source: source, Options: []string{"rbind", "rro", "rnosuid", "rnodev"}})
	}
	show(dir, "/bundle")
	for _, programs := range []string{"/usr", "/bin", "/sbin", "/lib", "/lib64", "/etc/alternatives"} {
		if _, err := os.Stat(programs); err == nil {
			show(programs, programs)
		}
	}
	spec.Mounts = append(spec.Mounts, specs.Mount{Destination: "/tmp", Type: "tmpfs", Source: "tmpfs", Options: []string{"nosuid", "nodev"}})
	err = profile.Untrusted.Apply(spec)
	// It has to read every file, whoever owns it. All that it can write to is its own.
	readAll := []string{"CAP_DAC_OVERRIDE"}
	spec.Process.Capabilities = &specs.LinuxCapabilities{Bounding: readAll, Permitted: readAll, Effective: readAll}
	return spec, err
}
