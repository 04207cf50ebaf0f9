package faults

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/images"
	"github.com/cri-oci/cri-oci/test/internal/kubelet"
	"github.com/cri-oci/cri-oci/test/internal/tools"
)

// checkedImage returns an image in which "sha256sum -cs /sums" succeeds only if it is whole.
func (n *node) checkedImage(number int) images.Image {
	var files []images.File
	var sums strings.Builder
	for i := range 40 {
		content := strings.Repeat(fmt.Sprintln(number, i), 1000)
		files = append(files, images.Regular(fmt.Sprint("f", i), 0o644, content))
		fmt.Fprintf(&sums, "%x  /f%d\n", sha256.Sum256([]byte(content)), i)
	}
	return n.BusyboxImage().With(files...).With(images.Regular("sums", 0o644, sums.String()))
}

// workUntilCut pulls images and starts pods, and in the midst of that calls cut,
// with the images whose pulls have been acknowledged.
func (n *node) workUntilCut(round int, cut func(pulled []string)) {
	const offered = 20
	busybox, pulled := n.Busybox(), make(chan string, offered)
	var references []string
	for i := round * offered; len(references) < offered; i++ {
		references = append(references, n.Registry.Add(fmt.Sprint("image-", i), n.checkedImage(i)))
	}
	ctx, stop := context.WithCancel(n.Context())
	var workers sync.WaitGroup
	defer workers.Wait()
	defer stop()
	for half := range slices.Chunk(references, offered/2) {
		workers.Go(func() {
			for _, reference := range half {
				if _, err := n.CRI.Pull(ctx, reference); err == nil {
					pulled <- reference
				}
			}
		})
	}
	workers.Go(func() {
		for i := 0; i < 30 && ctx.Err() == nil; i++ {
			if pod, err := n.CRI.RunPod(ctx, kubelet.PodConfig("victim")); err == nil {
				_, _ = n.CRI.Run(ctx, pod, kubelet.ContainerConfig("app", busybox, "sleep", "1000")) // the cut may come at any step
			}
		}
	})
	var acknowledged []string
	select {
	case first := <-pulled:
		acknowledged = append(acknowledged, first)
	case <-ctx.Done():
		n.t.Fatal("no pull succeeds")
	}
	time.Sleep(time.Duration(rand.New(rand.NewPCG(1, uint64(round))).IntN(30)) * time.Millisecond)
	for len(pulled) > 0 {
		acknowledged = append(acknowledged, <-pulled)
	}
	cut(acknowledged)
}

// wantWholeAfterCut checks a node that has lost its power, and removes its pods and checked images.
func (n *node) wantWholeAfterCut(acknowledged []string) {
	n.t.Helper()
	for _, pod := range n.pods(nil) {
		if pod.State == ready {
			n.t.Errorf("pod %v is ready", pod)
		}
	}
	for _, c := range n.containers("") {
		if c.State != exited {
			n.t.Errorf("container %v has not exited", c)
		}
	}
	list, err := n.CRI.ListImages(n.Context(), &runtimeapi.ListImagesRequest{})
	n.Must(err)
	var listed []string
	for _, image := range list.Images {
		listed = append(listed, slices.DeleteFunc(image.RepoTags, func(tag string) bool { return !strings.Contains(tag, "/image-") })...)
	}
	for _, reference := range acknowledged {
		if !slices.Contains(listed, reference) {
			n.t.Errorf("%s was pulled, and is lost", reference)
		}
	}
	pod := n.RunPod(kubelet.PodConfig("checker"))
	for i, reference := range listed {
		n.wantExit(n.Run(pod, kubelet.ContainerConfig(fmt.Sprint("check-", i), reference, "sh", "-c", "[ -s /sums ] && sha256sum -cs /sums")), 0)
	}
	n.Must(n.CRI.RemovePods(n.Context()))
	for _, reference := range listed {
		_, err := n.CRI.RemoveImage(n.Context(), &runtimeapi.RemoveImageRequest{Image: &runtimeapi.ImageSpec{Image: reference}})
		n.Must(err)
	}
}

func (n *node) command(args ...string) {
	n.t.Helper()
	if output, err := exec.Command("env", append([]string{tools.SearchPath()}, args...)...).CombinedOutput(); err != nil {
		n.t.Fatalf("%q: %v: %s", args, err, output)
	}
}

// cutDisk stops the file system on a loop device as a power cut would: nothing more reaches the
// disk, not even the journal.
func cutDisk(dir string) error {
	const shutdown, noLogFlush, loopMajor = 0x8004587d, 2, 7 // EXT4_IOC_SHUTDOWN and its flag
	file, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer file.Close()
	var here, above unix.Stat_t
	if err := errors.Join(unix.Fstat(int(file.Fd()), &here), unix.Stat(dir+"/..", &above)); err != nil {
		return err
	}
	if here.Dev == above.Dev || unix.Major(here.Dev) != loopMajor {
		return fmt.Errorf("%s is not the root of the test's own disk", dir)
	}
	return unix.IoctlSetPointerInt(int(file.Fd()), shutdown, noLogFlush)
}

func TestDiskThatLosesPowerKeepsImagesWholeAndPodsRemovable(t *testing.T) {
	n := bareNode(t, daemon.Options{})
	data, disks := n.Daemon.DataDir, t.TempDir()
	n.Must(n.Daemon.Stop())
	n.command("mke2fs", "-q", "-t", "ext4", disks+"/0", "128M")
	n.command("mount", "-o", "loop", disks+"/0", data)
	n.Allow("^mount " + data + " ")
	n.Allow(`^file .*\.torn$`)
	n.Restart()
	for round := range 4 {
		var acknowledged []string
		n.workUntilCut(round, func(pulled []string) {
			acknowledged = pulled
			n.Must(cutDisk(data))
			n.Daemon.Kill()
		})
		// A copy, so that nothing of the old file system can linger in the kernel.
		disk := fmt.Sprint(disks, "/", round+1)
		n.command("cp", "--sparse=always", fmt.Sprint(disks, "/", round), disk)
		n.halt()
		n.Must(os.RemoveAll(n.Daemon.StateDir))
		n.command("mount", "-o", "loop", disk, data)
		n.boot()
		n.wantWholeAfterCut(acknowledged)
	}
}
