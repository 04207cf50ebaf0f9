package faults

import (
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/kubelet"
	"github.com/cri-oci/cri-oci/test/internal/tools"
)

// install replaces the daemon's binary by a rename, as a package manager does.
func (n *node) install(locate func() (string, error)) (path string) {
	source, err := locate()
	n.Must(err)
	program, err := os.ReadFile(source)
	n.Must(err)
	path = filepath.Join(n.Daemon.Dir, "cri-oci")
	n.Must(os.WriteFile(path+".new", program, 0o755))
	n.Must(os.Rename(path+".new", path))
	n.Daemon.Args[0] = path
	return path
}

func TestUpgradeRestartsNoContainerAndLosesNoLine(t *testing.T) {
	n := newNode(t, daemon.Options{})
	pod := n.RunPod(kubelet.PodConfig("busy"))
	id := n.Run(pod, n.script("counter", counter))
	keeper, started := n.Daemon.KeeperPID(), n.Status(id).StartedAt
	for _, build := range []func() (string, error){tools.FailpointBinary, tools.Binary, tools.FailpointBinary} {
		path := n.install(build)
		n.Must(n.Daemon.Stop())
		n.Restart()
		// The link of a process whose file was replaced ends in "(deleted)".
		if runs, err := os.Readlink(fmt.Sprintf("/proc/%d/exe", keeper)); runs != path {
			t.Fatalf("the keeper runs %q: %v", runs, err)
		}
		n.wantBusinessAsUsual()
	}
	n.cue("stop")
	n.wantExit(id, 9)
	if lost := n.lostBytes(id); lost != 0 || n.Status(id).StartedAt != started {
		t.Errorf("%d bytes of output were lost; the status is %v", lost, n.Status(id))
	}
}

var rewrittenAtStart = regexp.MustCompile(`crash\.log$|config-in-force\.toml$|lock$`)

// storedFiles returns the content of each small file of the daemon's.
func (n *node) storedFiles() map[string]string {
	files := map[string]string{}
	for _, dir := range []string{n.Daemon.DataDir, n.Daemon.StateDir} {
		n.Must(filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
			if err != nil {
				return err
			}
			if info, err := entry.Info(); err == nil && info.Mode().IsRegular() && info.Size() > 0 && info.Size() < 256<<10 && !rewrittenAtStart.MatchString(path) {
				text, err := os.ReadFile(path)
				files[path] = string(text)
				return err
			}
			return nil
		}))
	}
	return files
}

var formatVersion = regexp.MustCompile(`"version": ?1\b`)

func TestStateOfANewerVersionIsRefusedByNameAndUntouched(t *testing.T) {
	n := newNode(t, daemon.Options{})
	pod := n.RunPod(kubelet.PodConfig("empty"))
	n.Must(n.Daemon.Stop())
	stored, tried := n.storedFiles(), 0
	for path, text := range stored {
		if !formatVersion.MatchString(text) || filepath.Base(path) == "notes.json" { // read only by a pull
			continue
		}
		tried++
		n.Must(n.Daemon.KillKeeper()) // one that runs on would not read its records
		newer := maps.Clone(stored)
		newer[path] = formatVersion.ReplaceAllString(text, `"version":99`)
		n.Must(os.WriteFile(path, []byte(newer[path]), 0o600))
		if err := n.startAndUse(pod); err == nil || !strings.Contains(err.Error(), " 99") || !strings.Contains(err.Error(), path) {
			t.Errorf("a newer %s gives: %v", path, err)
		}
		if !maps.Equal(n.storedFiles(), newer) {
			t.Errorf("with a newer %s, the daemon changed its files", path)
		}
		n.Must(os.WriteFile(path, []byte(text), 0o600))
	}
	if tried < 4 { // of an image, a pod, a container and the keeper
		t.Errorf("only %d of the files have a version", tried)
	}
	n.Restart()
	n.wantBusinessAsUsual()
}

// startAndUse returns the daemon's first complaint, with its log. It reads most files at start-up,
// but the executor's only when it needs them, and it starts without an image that it cannot read.
func (n *node) startAndUse(pod kubelet.Pod) error {
	n.Must(os.Truncate(n.Daemon.LogFile, 0))
	if err := n.Daemon.Start(); err != nil {
		return err
	}
	_, err := n.CRI.ExecSync(n.Context(), &runtimeapi.ExecSyncRequest{ContainerId: n.bystander, Cmd: []string{"true"}})
	if err == nil {
		_, err = n.CRI.Create(n.Context(), pod, n.script("new", "true"))
	}
	n.Must(n.Daemon.Stop())
	if err != nil {
		return fmt.Errorf("%w; the log: %s", err, n.Daemon.Log())
	}
	return nil
}

func TestOneTornRecordHidesNoOtherAndWhatItOwnedIsSwept(t *testing.T) {
	for _, victim := range []string{"pod", "container"} {
		t.Run(victim, func(t *testing.T) {
			n := newNode(t, daemon.Options{})
			before := n.Snapshot()
			pod := n.RunPod(kubelet.PodConfig("torn"))
			id := map[string]string{"pod": pod.ID, "container": n.Shell(pod, "app", "exec sleep 1000")}[victim]
			n.Must(n.Daemon.Stop())
			torn := 0
			for path, text := range n.storedFiles() {
				if strings.HasPrefix(path, n.Daemon.DataDir) && strings.Contains(path, id) && formatVersion.MatchString(text) {
					n.Must(os.Truncate(path, int64(len(text)/2)))
					torn++
				}
			}
			if torn == 0 {
				t.Fatal("it has no record")
			}
			n.Restart()
			n.awaitDaemonLog(id)
			n.wantBusinessAsUsual()
			n.Must(n.CRI.RemovePod(n.Context(), pod.ID))
			n.Allow(`^file .*\.torn$`) // set aside, for the operator
			n.WaitBackTo(before)
		})
	}
}
