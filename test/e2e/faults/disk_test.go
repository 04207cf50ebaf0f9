package faults

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"google.golang.org/grpc/codes"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/images"
	"github.com/cri-oci/cri-oci/test/internal/kubelet"
	"github.com/cri-oci/cri-oci/test/internal/rig"
)

const noSpace = "no space left on device"

// disk is a small file system, which can run out of either bytes or inodes.
type disk struct {
	n        *node
	dir      string
	ofInodes bool
	ballast  int
}

// onEachFullDisk runs a test on a node that has the chosen folder on a small disk.
func onEachFullDisk(t *testing.T, folder func(*daemon.Daemon) string, test func(*node, *disk)) {
	for _, short := range []string{"bytes", "inodes"} {
		t.Run(short, func(t *testing.T) {
			n := bareNode(t, daemon.Options{})
			d := &disk{n: n, dir: folder(n.Daemon), ofInodes: short == "inodes"}
			n.Must(errors.Join(n.Daemon.Stop(), n.Daemon.KillKeeper(), os.MkdirAll(d.dir, 0o700)))
			n.Must(syscall.Mount("disk", d.dir, "tmpfs", 0, "size=24m,nr_inodes=2000,mode=700"))
			n.Allow("^mount " + d.dir + " ")
			defer d.free()
			n.Restart()
			n.addBystander()
			test(n, d)
		})
	}
}

// fill can be repeated, to take what has been freed since.
func (d *disk) fill() {
	for {
		d.ballast++
		var content []byte
		if !d.ofInodes {
			content = make([]byte, 1<<20)
		}
		err := os.WriteFile(filepath.Join(d.dir, fmt.Sprint("ballast", d.ballast)), content, 0o600)
		if errors.Is(err, syscall.ENOSPC) {
			return
		}
		d.n.Must(err)
	}
}

func (d *disk) free() {
	ballast, _ := filepath.Glob(d.dir + "/ballast*")
	for _, path := range ballast {
		d.n.Must(os.Remove(path))
	}
}

func (d *disk) awaitRoom() {
	d.n.t.Helper()
	rig.Eventually(d.n.t, func() error {
		var s syscall.Statfs_t
		if err := syscall.Statfs(d.dir, &s); err != nil || s.Bfree > 0 && s.Ffree > 0 {
			return err
		}
		return errors.New("the disk is still full")
	})
}

// survivesFullDisk is what holds for both of the daemon's folders.
func survivesFullDisk(n *node, d *disk) {
	old := n.RunPod(kubelet.PodConfig("old"))
	ending, stopped := n.Run(old, n.script("ending", "await full; exit 6")), n.Shell(old, "stopped", "exec sleep 1000")
	d.fill()

	_, err := n.CRI.RunPod(n.Context(), kubelet.PodConfig("new"))
	if d.ofInodes || d.dir != n.Daemon.StateDir { // a pod's files are on a tmpfs of its own
		rig.WantError(n.t, err, codes.ResourceExhausted, noSpace)
	}
	_, err = n.CRI.Create(n.Context(), old, n.script("new", "true"))
	rig.WantError(n.t, err, codes.ResourceExhausted, noSpace)
	n.cue("full")
	n.wantExit(ending, 6)
	n.wantBystanderWell()

	d.fill()
	n.Restart()
	n.wantExit(ending, 6)
	n.Must(n.Daemon.KillKeeper())
	n.wantBystanderWell()

	d.fill()
	n.Stop(stopped, 0)
	d.fill()
	n.Must(n.CRI.RemovePod(n.Context(), old.ID))
	d.awaitRoom()
	d.free()
	n.wantBusinessAsUsual()
}

func TestFullStateDiskStopsOnlyNewWork(t *testing.T) {
	onEachFullDisk(t, func(d *daemon.Daemon) string { return d.StateDir }, survivesFullDisk)
}

func dataDir(d *daemon.Daemon) string { return d.DataDir }

func TestFullDataDiskStopsOnlyNewWork(t *testing.T) {
	onEachFullDisk(t, dataDir, survivesFullDisk)
}

func TestImagesCanBeRemovedFromAFullDiskToMakeRoom(t *testing.T) {
	onEachFullDisk(t, dataDir, func(n *node, d *disk) {
		imageOf := func(files int) images.Image {
			layer := []images.File{images.Dir("d", 0o755)}
			for i := range files {
				layer = append(layer, images.Regular(fmt.Sprint("d/", i), 0o644, strings.Repeat("x", 40<<10)))
			}
			return n.BusyboxImage().With(layer...)
		}
		large, small := n.Pull("large", imageOf(100)), n.Registry.Add("small", imageOf(10))
		d.fill()
		_, err := n.CRI.Pull(n.Context(), small)
		rig.WantError(n.t, err, codes.ResourceExhausted, noSpace)
		d.fill()
		_, err = n.CRI.RemoveImage(n.Context(), &runtimeapi.RemoveImageRequest{Image: &runtimeapi.ImageSpec{Image: large}})
		n.Must(err)
		rig.Eventually(n.t, func() error { _, err := n.CRI.Pull(n.Context(), small); return err })
		n.wantBystanderWell()
	})
}

func TestFullLogDiskCostsOnlyOutput(t *testing.T) {
	// The daemon's Close unmounts what is below its folder.
	onEachFullDisk(t, func(d *daemon.Daemon) string { return d.Dir + "/logs" }, func(n *node, d *disk) {
		config := kubelet.PodConfig("talker")
		config.LogDirectory = d.dir
		pod := n.RunPod(config)
		id := n.Run(pod, n.script("talker", "await full; seq 50000; touch /cue/flooded; await freed; echo last; exit 2"))
		d.fill()
		n.cue("full")
		n.awaitCue("flooded")
		if d.ofInodes { // the open file is written to, but no other can be made
			next := n.script("next", "true")
			next.LogPath = "next.log"
			_, err := n.CRI.Create(n.Context(), pod, next)
			rig.WantError(n.t, err, codes.ResourceExhausted, noSpace)
		} else {
			n.awaitDaemonLog(noSpace)
		}
		n.wantBusinessAsUsual()
		d.free()
		n.cue("freed")
		n.wantExit(id, 2)
		n.WaitLog(id, "last\n") // which also finds any half record
	})
}
