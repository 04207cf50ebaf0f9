package cri_test

import (
	"bytes"
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"

	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/test/internal/rig"
)

func TestLoggingGoesOnWhileTheDaemonIsDown(t *testing.T) {
	r, pod := start(t)
	config := script(r, "c", "until [ -e /v/go ]; do sleep 0.02; done; probe lines 5000 100; exec probe pause")
	dir := volume(t)
	config.Mounts = []*runtimeapi.Mount{{ContainerPath: "/v", HostPath: dir}}
	path := r.Status(r.Run(pod, config)).LogPath
	r.Daemon.Kill()
	r.Must(os.WriteFile(dir+"/go", nil, 0o644))
	rig.Eventually(t, func() error {
		if logged := len(r.ReadLog(path)); logged != 5000*100 {
			return fmt.Errorf("the log has %d bytes", logged)
		}
		return nil
	})
}

func TestRotationLosesAndDoublesNoLine(t *testing.T) {
	r, pod := start(t)
	id := r.Shell(pod, "c", "i=0; until [ -e /stop ]; do echo $i; i=$((i+1)); done; echo $i")
	path := r.Status(id).LogPath
	var rotated []string
	for i := range 20 {
		r.WaitLog(id, "\n")
		rotated = append(rotated, fmt.Sprint(path, ".", i))
		r.Must(os.Rename(path, rotated[i]))
		_, err := r.CRI.ReopenContainerLog(r.Context(), &runtimeapi.ReopenContainerLogRequest{ContainerId: id})
		r.Must(err)
	}
	r.TryExec(id, "touch", "/stop")
	r.WaitExit(id)

	var all strings.Builder
	for _, file := range append(rotated, path) {
		all.WriteString(r.ReadLog(file))
	}
	for i, line := range strings.Fields(all.String()) {
		if line != strconv.Itoa(i) {
			t.Fatalf("line %d is %s", i, line)
		}
	}
}

func TestALastLineWithoutNewlineIsKeptAndGainsNone(t *testing.T) {
	r, pod := start(t)
	log, err := os.ReadFile(r.WaitExit(r.Shell(pod, "c", "printf 'last words'")).LogPath)
	r.Must(err)
	if !bytes.HasSuffix(log, []byte(" stdout P last words\n")) {
		t.Errorf("the log is %q", log)
	}
}
