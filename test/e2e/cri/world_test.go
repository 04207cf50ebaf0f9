package cri_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/internal/nsthread"
	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/images"
	"github.com/cri-oci/cri-oci/test/internal/kubelet"
	"github.com/cri-oci/cri-oci/test/internal/rig"
)

// surroundings prints what a process could have inherited. The shell sets PWD and SHLVL itself.
const surroundings = `grep -E '^(Umask|SigBlk|SigIgn|Cpus_allowed_list)' /proc/self/status
	cat /proc/self/limits /proc/self/oom_score_adj; env | sort`

func TestAContainerInheritsNothingFromTheDaemon(t *testing.T) {
	r := rig.New(t, daemon.Options{})
	look := func() [2]string {
		pod := r.RunPod(kubelet.PodConfig("p"))
		config := script(r, "c", surroundings+"; echo end; exec probe pause")
		config.Linux.Resources = nil
		id := r.Run(pod, config)
		r.WaitLog(id, "end\n")
		seen := [2]string{r.Log(id), r.Exec(id, "sh", "-c", surroundings)}
		r.Must(r.CRI.RemovePod(r.Context(), pod.ID))
		return seen
	}
	plain := look()
	r.Daemon.Kill()
	r.Must(r.Daemon.KillKeeper())

	// A process passes its thread's settings on, so the daemon is started from a thread that is
	// then thrown away. What belongs to the whole process is put back.
	var limit unix.Rlimit
	r.Must(unix.Getrlimit(unix.RLIMIT_STACK, &limit))
	r.Must(unix.Setrlimit(unix.RLIMIT_STACK, &unix.Rlimit{Cur: 3 << 20, Max: limit.Max}))
	umask := unix.Umask(0o077)
	signal.Ignore(unix.SIGTSTP, unix.SIGINT)
	r.Daemon.Env = append(r.Daemon.Env, "SECRET=1")
	err := nsthread.Do(func() error {
		var allowed, one unix.CPUSet
		err := unix.SchedGetaffinity(0, &allowed)
		for cpu := 0; err == nil && one.Count() == 0; cpu++ {
			if allowed.IsSet(cpu) {
				one.Set(cpu)
			}
		}
		blocked := unix.Sigset_t{Val: [16]uint64{1 << (unix.SIGUSR2 - 1)}}
		return errors.Join(err, unix.SchedSetaffinity(0, &one), unix.PthreadSigmask(unix.SIG_BLOCK, &blocked, nil), r.Daemon.Start())
	})
	unix.Umask(umask)
	r.Must(errors.Join(err, unix.Setrlimit(unix.RLIMIT_STACK, &limit)))

	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/limits", r.Daemon.PID()))
	if !bytes.Contains(status, []byte(strconv.Itoa(3<<20))) {
		t.Fatalf("the daemon has not got the odd settings: %s %v", status, err)
	}
	same(t, "the surroundings of the first process and of an exec", look(), plain)
	if !strings.Contains(plain[0], "Umask:\t0022") || !strings.Contains(plain[0], "SigBlk:\t0000000000000000") {
		t.Errorf("a container starts with:\n%s", plain[0])
	}
}

func TestAUserStartsInItsPrivateFolderAndReopensItsStreams(t *testing.T) {
	r, pod := start(t)
	home := images.Dir("home/app", 0o700)
	home.Uid, home.Gid = 1000, 1000
	image := r.BusyboxImage().With(images.Dir("home", 0o755), home)
	image.Config.User, image.Config.WorkingDir = "1000:1000", "/home/app"
	const reopen = "pwd >/dev/stdout && echo err >/dev/stderr && : </dev/stdin"
	for _, terminal := range []bool{false, true} {
		config := kubelet.ContainerConfig(fmt.Sprint("c-", terminal), r.Pull("app", image), "sh", "-c", reopen+" && echo fine && exec probe pause")
		config.Stdin, config.Tty = true, terminal
		config.Linux.SecurityContext.Capabilities = &runtimeapi.Capability{DropCapabilities: []string{"ALL"}}
		id := r.Run(pod, config)
		r.WaitLog(id, "fine")
		same(t, "the folder of an exec", sh(r, id, reopen), "/home/app")
	}
}

func TestBidirectionalMountsDoNotGrowTheHostsMountTable(t *testing.T) {
	r := rig.New(t, daemon.Options{})
	podConfig := kubelet.PodConfig("p")
	podConfig.Linux.SecurityContext.Privileged = true
	pod := r.RunPod(podConfig)
	dir := volume(t)
	r.Must(unix.Mount("tmpfs", dir, "tmpfs", 0, ""))
	t.Cleanup(func() { r.Must(unix.Unmount(dir, unix.MNT_DETACH)) })
	r.Must(errors.Join(unix.Mount("", dir, "", unix.MS_SHARED, ""), os.MkdirAll(dir+"/plugins/disk", 0o755)))
	r.Must(errors.Join(unix.Mount("tmpfs", dir+"/plugins/disk", "tmpfs", 0, ""), os.WriteFile(dir+"/plugins/disk/file", nil, 0o644)))
	mounts := func() int {
		table, err := os.ReadFile("/proc/self/mountinfo")
		r.Must(err)
		return bytes.Count(table, []byte(dir))
	}

	// This is how storage drivers mount the kubelet's folder, and a part of it again.
	before := mounts()
	for restart := range 4 {
		config := script(r, fmt.Sprint("c", restart), "test -e /kubelet/plugins/disk/file")
		config.Linux.SecurityContext.Privileged = true
		config.Mounts = []*runtimeapi.Mount{
			{ContainerPath: "/kubelet", HostPath: dir, Propagation: runtimeapi.MountPropagation_PROPAGATION_BIDIRECTIONAL},
			{ContainerPath: "/kubelet/plugins", HostPath: dir + "/plugins", Propagation: runtimeapi.MountPropagation_PROPAGATION_BIDIRECTIONAL},
		}
		same(t, "exit code", r.WaitExit(r.Run(pod, config)).ExitCode, 0)
	}
	same(t, "the host's mounts", mounts(), before)
}

func TestDefaultCPUSharesAreTheKernelsDefault(t *testing.T) {
	r, pod := start(t)
	config := idle(r, "c")
	config.Linux.Resources.CpuShares = 1024
	file := "/sys/fs/cgroup/" + byCgroupVersion("cpu/cpu.shares", "cpu.weight")
	same(t, file, r.Exec(r.Run(pod, config), "cat", file), byCgroupVersion("1024", "100"))
}

func TestEnvironmentValuesAreBytes(t *testing.T) {
	r, pod := start(t)
	config := idle(r, "c")
	config.Envs = []*runtimeapi.KeyValue{{Key: "RAW", Value: []byte("a\xff\n=b")}}
	id := r.Run(pod, config)
	r.Restart()
	same(t, "the value", r.Exec(id, "sh", "-c", `echo "$RAW"`), "a\xff\n=b")
}
