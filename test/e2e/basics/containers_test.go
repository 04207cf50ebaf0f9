package basics

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/internal/testnode"
	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/images"
	"github.com/cri-oci/cri-oci/test/internal/kubelet"
	"github.com/cri-oci/cri-oci/test/internal/rig"
)

func TestExitCodeAndBothStreamsAreRecorded(t *testing.T) {
	r := rig.New(t, daemon.Options{})
	pod := r.RunPod(kubelet.PodConfig("job"))
	for code, reason := range map[int32]string{0: "Completed", 42: "Error"} {
		script := fmt.Sprint("echo out; printf err >&2; exit ", code)
		id := r.Create(pod, kubelet.ContainerConfig(reason, r.Busybox(), "sh", "-c", script))
		want(t, "the state", r.Status(id).State, created)
		r.Must(r.CRI.Start(r.Context(), id))
		s := r.WaitExit(id)
		want(t, "the exit", fmt.Sprint(s.ExitCode, s.Reason), fmt.Sprint(code, reason))
		want(t, "the order of its times", 0 < s.CreatedAt && s.CreatedAt <= s.StartedAt && s.StartedAt <= s.FinishedAt, true)
		log, err := os.ReadFile(s.LogPath)
		r.Must(err)
		wantIn(t, string(log), " stdout F out\n", " stderr P err\n")
	}
}

func TestRequestIsMergedWithTheImage(t *testing.T) {
	r := rig.New(t, daemon.Options{})
	image := r.BusyboxImage()
	image.Config.Entrypoint = []string{"sh", "-c", `echo $0 $A $B $(id -u) $HOME $PWD`}
	image.Config.Cmd, image.Config.User, image.Config.WorkingDir = []string{"cmd"}, "www-data", "/tmp"
	image.Config.Env = []string{"PATH=/bin", "A=image", "B=image"}
	reference, pod := r.Pull("merged", image), r.RunPod(kubelet.PodConfig("job"))

	plain := r.Run(pod, kubelet.ContainerConfig("plain", reference))
	r.WaitLog(plain, "cmd image image 33 /var/www /tmp\n")

	config := kubelet.ContainerConfig("changed", reference)
	config.Args, config.WorkingDir = []string{"args"}, "/made/for/it"
	config.Envs = []*runtimeapi.KeyValue{{Key: "B", Value: []byte("request")}}
	config.Linux.SecurityContext.RunAsUser = &runtimeapi.Int64Value{}
	r.WaitLog(r.Run(pod, config), "args image request 0 /root /made/for/it\n")
}

func TestContainersShareTheirPodsNamespacesAndNoMore(t *testing.T) {
	r := rig.New(t, daemon.Options{})
	shared := func(config *runtimeapi.PodSandboxConfig) (withSibling, withNode []string) {
		pod := r.RunPod(config)
		a, b := r.Shell(pod, "a", "sleep 1000"), r.Shell(pod, "b", "sleep 1000")
		for _, kind := range []string{"ipc", "mnt", "net", "pid", "uts"} {
			path := "/proc/self/ns/" + kind
			node, err := os.Readlink("/proc/thread-self/ns/" + kind)
			r.Must(err)
			if own := r.Exec(a, "readlink", path); own == node {
				withNode = append(withNode, kind)
			} else if own == r.Exec(b, "readlink", path) {
				withSibling = append(withSibling, kind)
			}
		}
		return withSibling, withNode
	}
	const node = runtimeapi.NamespaceMode_NODE
	onePID, host := kubelet.PodConfig("one-pid"), kubelet.HostNetworkPodConfig("host")
	onePID.Linux.SecurityContext.NamespaceOptions.Pid = runtimeapi.NamespaceMode_POD
	host.Linux.SecurityContext.NamespaceOptions = &runtimeapi.NamespaceOption{Network: node, Pid: node, Ipc: node}

	want(t, "what an ordinary pod shares", fmt.Sprint(shared(kubelet.PodConfig("plain"))), "[ipc net uts] []")
	want(t, "what a pod with one PID namespace shares", fmt.Sprint(shared(onePID)), "[ipc net pid uts] []")
	want(t, "what a host pod shares", fmt.Sprint(shared(host)), "[] [ipc net pid uts]")
}

func TestOrdinaryContainerIsConfined(t *testing.T) {
	r := rig.New(t, daemon.Options{})
	config := kubelet.ContainerConfig("app", r.Busybox(), "sleep", "1000")
	config.Linux.SecurityContext.NoNewPrivs = true
	config.Linux.SecurityContext.Capabilities = &runtimeapi.Capability{AddCapabilities: []string{"NET_ADMIN"}, DropCapabilities: []string{"CHOWN"}}
	id := r.Run(r.RunPod(kubelet.PodConfig("web")), config)

	for _, process := range []string{"1", "self"} {
		wantIn(t, r.Exec(id, "cat", "/proc/"+process+"/status"),
			"Seccomp:\t2\n", "NoNewPrivs:\t1\n", "CapEff:\t00000000a80435fa\n", "CapInh:\t0000000000000000\n")
	}
	want(t, "the workload's descriptors", r.Exec(id, "ls", "/proc/1/fd"), "0\n1\n2")
	want(t, "a masked file", r.Exec(id, "cat", "/proc/interrupts"), "")
	wantIn(t, string(r.TryExec(id, "sh", "-c", "echo x >/proc/sys/kernel/domainname").Stderr), "Read-only")
	wantIn(t, string(r.TryExec(id, "unshare", "--user", "true").Stderr), "not permitted")
	want(t, "the host name", r.Exec(id, "sh", "-c", "echo $(hostname) $(cat /etc/hostname)"), "web web")
	wantIn(t, r.Exec(id, "cat", "/etc/resolv.conf"), "nameserver 127.0.0.53", "search default.svc.cluster.local ", "options ndots:5")
	want(t, "the devices", r.Exec(id, "sh", "-c", "cd /dev; for d in *; do [ ! -c $d -a ! -b $d ] || [ -h $d ] || printf '%s ' $d; done"),
		"full null random tty urandom zero")
}

func TestPodHasNoProcessButItsWorkload(t *testing.T) {
	r := rig.New(t, daemon.Options{})
	r.Run(r.RunPod(kubelet.PodConfig("first")), kubelet.ContainerConfig("app", r.Busybox(), "sleep", "1000"))
	before := len(testnode.Processes())
	r.Run(r.RunPod(kubelet.PodConfig("second")), kubelet.ContainerConfig("app", r.Busybox(), "sleep", "1000"))
	rig.Eventually(t, func() error {
		if more := len(testnode.Processes()) - before; more != 1 {
			return fmt.Errorf("a further pod has %d processes", more)
		}
		return nil
	})
}

func TestVolumesAreSharedAndWritesToTheRootAreNot(t *testing.T) {
	r := rig.New(t, daemon.Options{})
	dir, pod := filepath.Join(t.TempDir(), `a,b:c "d`), r.RunPod(kubelet.PodConfig("web"))
	r.Must(os.Mkdir(dir, 0o755))
	config := kubelet.ContainerConfig("app", r.Busybox(), "sleep", "1000")
	config.Mounts = []*runtimeapi.Mount{{HostPath: dir, ContainerPath: "/rw"}, {HostPath: dir, ContainerPath: "/ro", Readonly: true}}
	id := r.Run(pod, config)

	want(t, "the file", r.Exec(id, "sh", "-c", "echo kept >/rw/file; rm /etc/group; cat /ro/file"), "kept")
	wantIn(t, string(r.TryExec(id, "touch", "/ro/other").Stderr), "Read-only")
	r.WaitLog(r.Shell(pod, "sibling", "cat /etc/group"), images.Group)

	r.Must(r.CRI.RemovePod(r.Context(), pod.ID))
	data, err := os.ReadFile(dir + "/file")
	r.Must(err)
	want(t, "the file after the pod's removal", string(data), "kept\n")
}

func TestLimitsHoldUnderTheGivenParent(t *testing.T) {
	r := rig.New(t, daemon.Options{})
	pod := r.RunPod(kubelet.PodConfig("web"))
	id := r.Shell(pod, "app", `cd /sys/fs/cgroup
		echo $(cat memory.max cpu.max memory/memory.limit_in_bytes cpu/cpu.cfs_quota_us cpu/cpu.cfs_period_us 2>/dev/null)
		exec sleep 777`)
	r.WaitLog(id, "134217728 100000 100000\n")
	rig.Eventually(t, func() error {
		for _, pid := range testnode.Processes() {
			if slices.Equal(daemon.CommandLine(pid), []string{"sleep", "777"}) {
				cgroups, err := os.ReadFile(fmt.Sprintf("/proc/%d/cgroup", pid))
				wantIn(t, string(cgroups), ":"+kubelet.CgroupParent()+"/", id)
				return err
			}
		}
		return os.ErrNotExist
	})

	config := kubelet.ContainerConfig("greedy", r.Busybox(), "probe", "alloc", "256")
	config.Linux.Resources.MemoryLimitInBytes = 32 << 20
	s := r.WaitExit(r.Run(pod, config))
	want(t, "the exit", fmt.Sprint(s.ExitCode, " ", s.Reason), "137 OOMKilled")
}

func TestStopSendsTheImagesSignalAndThenKills(t *testing.T) {
	r := rig.New(t, daemon.Options{})
	image := r.BusyboxImage()
	image.Config.StopSignal = "SIGUSR1"
	reference, pod := r.Pull("usr1", image), r.RunPod(kubelet.PodConfig("web"))
	for _, c := range []struct {
		name, trap string
		grace      int64
		code       int32
	}{{"polite", "exit 5", 600, 5}, {"stubborn", "", 1, 137}} {
		id := r.Run(pod, kubelet.ContainerConfig(c.name, reference, "sh", "-c", "trap '"+c.trap+"' USR1; echo ready; sleep 1000 & wait"))
		r.WaitLog(id, "ready")
		r.Stop(id, c.grace)
		s := r.Status(id)
		want(t, "the "+c.name+" one's end", fmt.Sprint(s.State, s.ExitCode), fmt.Sprint(exited, c.code))
	}
}

func TestExecSyncReturnsStreamsAndCode(t *testing.T) {
	r := rig.New(t, daemon.Options{})
	id := r.Shell(r.RunPod(kubelet.PodConfig("web")), "app", "sleep 1000")
	reply := r.TryExec(id, "sh", "-c", "echo out; echo err >&2; exit 3")
	want(t, "the reply", fmt.Sprintf("%s%s%d", reply.Stdout, reply.Stderr, reply.ExitCode), "out\nerr\n3")
	want(t, "the container's log", r.Log(id), "")
}

func TestLogIsReopenedAfterRotation(t *testing.T) {
	r := rig.New(t, daemon.Options{})
	id := r.Shell(r.RunPod(kubelet.PodConfig("web")), "app", "echo before; until [ -e /go ]; do sleep 0.05; done; echo after; sleep 1000")
	r.WaitLog(id, "before")
	path := r.Status(id).LogPath
	r.Must(os.Rename(path, path+".1"))
	_, err := r.CRI.ReopenContainerLog(r.Context(), &runtimeapi.ReopenContainerLogRequest{ContainerId: id})
	r.Must(err)
	r.Exec(id, "touch", "/go")
	r.WaitLog(id, "after")
	want(t, "the two logs", r.ReadLog(path+".1")+"|"+r.Log(id), "before\n|after\n")
}

func TestListsAreFiltered(t *testing.T) {
	r := rig.New(t, daemon.Options{})
	up, down := r.RunPod(kubelet.PodConfig("up")), r.RunPod(kubelet.PodConfig("down"))
	a, _, _ := r.Shell(up, "a", "sleep 1000"), r.Create(up, kubelet.ContainerConfig("b", r.Busybox())), r.Shell(down, "c", "sleep 1000")
	_, err := r.CRI.StopPodSandbox(r.Context(), &runtimeapi.StopPodSandboxRequest{PodSandboxId: down.ID})
	r.Must(err)

	for names, filter := range map[string]*runtimeapi.ContainerFilter{
		"a b c": nil,
		"a":     {Id: a[:12]},
		"a b":   {PodSandboxId: up.ID},
		"b":     {LabelSelector: map[string]string{"io.kubernetes.container.name": "b"}},
		"c":     {State: &runtimeapi.ContainerStateValue{State: exited}},
		"":      {PodSandboxId: down.ID, State: &runtimeapi.ContainerStateValue{State: running}},
	} {
		reply, err := r.CRI.ListContainers(r.Context(), &runtimeapi.ListContainersRequest{Filter: filter})
		r.Must(err)
		want(t, fmt.Sprint("the list for ", filter), sortedNames(reply.Containers, func(c *runtimeapi.Container) string { return c.Metadata.Name }), names)
	}
	for names, filter := range map[string]*runtimeapi.PodSandboxFilter{
		"down up": nil,
		"up":      {State: &runtimeapi.PodSandboxStateValue{State: runtimeapi.PodSandboxState_SANDBOX_READY}},
		"down":    {LabelSelector: down.Config.Labels},
		"":        {Id: up.ID, LabelSelector: down.Config.Labels},
	} {
		reply, err := r.CRI.ListPodSandbox(r.Context(), &runtimeapi.ListPodSandboxRequest{Filter: filter})
		r.Must(err)
		want(t, fmt.Sprint("the list for ", filter), sortedNames(reply.Items, func(p *runtimeapi.PodSandbox) string { return p.Metadata.Name }), names)
	}
}

func sortedNames[T any](items []T, name func(T) string) string {
	var names []string
	for _, item := range items {
		names = append(names, name(item))
	}
	slices.Sort(names)
	return strings.Join(names, " ")
}
