package sandbox

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"time"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"
	"k8s.io/klog/v2"

	"github.com/cri-oci/cri-oci/sandbox/internal/record"
)

// unknownCode is the exit code of a container that nobody saw end. It must not read as success.
const unknownCode = 255

// stored is what the records say.
type stored struct {
	pods       record.Loaded[podRecord]
	containers record.Loaded[containerRecord]
}

func (n *Node) loadRecords() (s stored, err error) {
	if s.pods, err = n.podRecords.Load(checkPodRecord); err != nil {
		return s, err
	}
	s.containers, err = n.containerRecords.Load(checkContainerRecord)
	return s, err
}

func checkPodRecord(id string, r *podRecord) error {
	if r.ID != id || !isID(id) {
		return fmt.Errorf("it describes pod %q", r.ID)
	}
	return nil
}

func checkContainerRecord(id string, r *containerRecord) error {
	if r.ID != id || !isID(id) {
		return fmt.Errorf("it describes container %q", r.ID)
	}
	if r.State != Created && r.State != Running && r.State != Exited {
		return fmt.Errorf("its state is %q", r.State)
	}
	return nil
}

// found is what exists on the node, whatever the records say.
type found struct {
	podFolders map[string]bool
	executing  map[string]bool // the containers that the executor holds something for
	containers map[string]bool // the IDs under which anything at all is held, but for a pod's folder
}

// restore makes memory agree with the records and the node. All that needs a write or a wait
// is left to the background.
func (n *Node) restore(s stored) error {
	f, err := n.survey()
	if err != nil {
		return err
	}
	n.setAsideTorn(s)
	var work []func()
	for id := range f.podFolders {
		if s.pods.Records[id] == nil {
			s.pods.Records[id] = &podRecord{Pod: Pod{ID: id}, Unfinished: true}
		}
	}
	for id, r := range s.pods.Records {
		work = append(work, n.restorePod(r, f.podFolders[id]))
		delete(f.containers, id) // The keeper knows a pod's process 1 by the pod's ID.
	}
	for id, r := range s.containers.Records {
		if p := n.pods[r.PodID]; p != nil {
			work = append(work, n.restoreContainer(p, r, f.executing[id]))
			delete(f.containers, id)
		} else {
			f.containers[id] = true
		}
	}
	// Only now, since a pod's teardown must find all its containers.
	for _, begin := range work {
		begin()
	}
	for id := range f.containers {
		c := n.newContainer(nil, &containerRecord{Container: Container{ID: id}})
		n.debts.Owe(n.sweepOf(c))
	}
	return nil
}

func (n *Node) survey() (found, error) {
	pods, podsErr := namesIn(n.podDir(""))
	bundles, bundlesErr := namesIn(n.bundleDir(""))
	executing, executingErr := n.executor.List()
	return found{
		podFolders: idSet(pods),
		executing:  idSet(executing),
		containers: idSet(slices.Concat(bundles, executing, n.images.Roots(), n.keeper.IDs())),
	}, errors.Join(podsErr, bundlesErr, executingErr)
}

func namesIn(dir string) ([]string, error) {
	folder, err := os.Open(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	defer folder.Close()
	return folder.Readdirnames(-1)
}

func (n *Node) setAsideTorn(s stored) {
	for id, err := range s.pods.Torn {
		klog.ErrorS(err, "A pod's record is torn; it is set aside, and the pod is removed", "id", id)
	}
	for id, err := range s.containers.Torn {
		klog.ErrorS(err, "A container's record is torn; it is set aside, and the container is removed", "id", id)
	}
	if err := errors.Join(n.podRecords.Tidy(s.pods), n.containerRecords.Tidy(s.containers)); err != nil {
		warn(err)
	}
}

// restorePod enters a pod, and returns what is to be begun for it.
func (n *Node) restorePod(r *podRecord, hasFolder bool) (begin func()) {
	stopped := !hasFolder && r.Attachment == nil
	if r.Ready = r.Ready && hasFolder && n.stillStands(r); !r.Ready {
		r.Namespaces, r.InitPID = nil, 0
	}
	p := n.newPod(r)
	p.stopped = stopped
	if !r.Ready {
		p.doom()
	}
	n.addPod(p)
	if r.Unfinished {
		// Its name stays free for the retry of the request.
		return func() { n.debts.Owe(n.removalOf(p)) }
	}
	p.listed.Store(true)
	n.podNames.Take(r.Name, r.ID)
	if p.told = toldOffered; stopped {
		p.told = toldStopped
	}
	return func() {
		if r.Ready {
			n.followInit(p)
		} else if !stopped {
			n.debts.Owe(n.stopOf(p))
		}
	}
}

// stillStands reports whether a pod that was ready has kept its folder's mounts and its process 1.
func (n *Node) stillStands(r *podRecord) bool {
	if r.Boot != n.boot || unix.Access(n.podDir(r.ID)+"/"+podFiles[0].name, unix.F_OK) != nil {
		return false
	}
	if r.InitPID == 0 {
		return true
	}
	process := n.keeper.Process(r.ID)
	if process == nil {
		return false
	}
	_, ended := process.Exit()
	return !ended
}

// restoreContainer enters a container as it is now, and returns what is to be begun for it.
func (n *Node) restoreContainer(p *pod, r *containerRecord, executing bool) (begin func()) {
	c := n.newContainer(p, r)
	c.released = !executing
	n.addContainer(c)
	if r.State == Exited {
		close(c.exited)
		return func() {
			if executing {
				n.debts.Owe(n.releaseOf(c))
			}
		}
	}
	exit := Exit{At: time.Now(), Code: unknownCode, Reason: Unknown, Message: "the node restarted, or lost its state folder"}
	if process := n.keeper.Process(r.ID); process != nil && p.record.Get().Boot == n.boot {
		seen, ended := process.Exit()
		if !ended {
			n.catchUpOnStart(c)
			return func() { n.follow(c, process) }
		}
		exit = exitOf(seen)
	}
	// The first answer already shows the exit. The turn is handed to the goroutine that saves it.
	c.record.Set(func(r *containerRecord) { r.end(exit) })
	c.turn.TryAcquire(1)
	return func() {
		go func() {
			defer c.turn.Release(1)
			n.conclude(context.Background(), c, exit)
		}()
	}
}

// catchUpOnStart notices a start that the last daemon did not live to record.
func (n *Node) catchUpOnStart(c *container) {
	if c.view().State != Created {
		return
	}
	handle, err := n.handleOf(c)
	if err != nil {
		warn(err)
		return
	}
	if state, err := handle.State(); err == nil && state.Status != specs.StateCreated && state.Status != specs.StateStopped {
		c.record.Set(func(r *containerRecord) { r.State, r.StartedAt = Running, r.CreatedAt })
	}
}
