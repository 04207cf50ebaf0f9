package oci

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"runtime"
	"sync"
	"weak"

	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/oci/internal/launch"
	"github.com/cri-oci/cri-oci/oci/internal/seccomp"
)

// filterCache lets containers with one seccomp profile share it, and its compiled filter. It keeps
// neither for longer than somebody else holds the profile.
type filterCache struct {
	mu       sync.Mutex // guards the maps
	filters  map[weakProfile]*seccomp.Filter
	profiles map[profileSum]weakProfile // of loaded containers
}

type (
	weakProfile = weak.Pointer[specs.LinuxSeccomp]
	profileSum  [sha256.Size]byte
)

func newFilterCache() *filterCache {
	return &filterCache{filters: map[weakProfile]*seccomp.Filter{}, profiles: map[profileSum]weakProfile{}}
}

// compile knows a profile by its pointer. No profile gives no filter.
func (f *filterCache) compile(profile *specs.LinuxSeccomp) (*seccomp.Filter, error) {
	if profile == nil {
		return nil, nil
	}
	key := weak.Make(profile)
	f.mu.Lock()
	defer f.mu.Unlock()
	if filter := f.filters[key]; filter != nil {
		return filter, nil
	}
	filter, err := seccomp.Compile(profile)
	if err == nil {
		err = launch.CheckFilter(filter)
	}
	if err != nil {
		return nil, err
	}
	f.filters[key] = filter
	runtime.AddCleanup(profile, f.forgetFilter, key)
	return filter, nil
}

func (f *filterCache) forgetFilter(key weakProfile) {
	f.mu.Lock()
	defer f.mu.Unlock()
	delete(f.filters, key)
}

// share returns, for a profile that was just read, an equal one that another container holds, if
// there is one. Otherwise each would keep its own, and its own filter, after a daemon's restart.
func (f *filterCache) share(profile *specs.LinuxSeccomp) (*specs.LinuxSeccomp, error) {
	encoded, err := json.Marshal(profile)
	if err != nil {
		return nil, err
	}
	sum := profileSum(sha256.Sum256(encoded))
	f.mu.Lock()
	defer f.mu.Unlock()
	if held := f.profiles[sum].Value(); held != nil {
		return held, nil
	}
	f.profiles[sum] = weak.Make(profile)
	runtime.AddCleanup(profile, f.forgetProfile, sum)
	return profile, nil
}

func (f *filterCache) forgetProfile(sum profileSum) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.profiles[sum].Value() == nil { // an equal one may have taken its place
		delete(f.profiles, sum)
	}
}

// sendListener returns a function that gives a process's seccomp listener to the profile's agent.
func (c *Container) sendListener(ctx context.Context, pid int, status specs.ContainerState) func(*os.File) error {
	return func(listener *os.File) error {
		spec, err := c.Spec()
		if err != nil {
			return err
		}
		profile := spec.Linux.Seccomp
		message, err := json.Marshal(specs.ContainerProcessState{
			Version: specs.Version, Fds: []string{specs.SeccompFdName}, Pid: pid,
			Metadata: profile.ListenerMetadata, State: c.stateAs(status),
		})
		if err != nil {
			return err
		}
		agent, err := new(net.Dialer).DialContext(ctx, "unix", profile.ListenerPath)
		if err != nil {
			return errkind.Unavailable.Errorf("reach the seccomp agent: %w", err)
		}
		defer agent.Close()
		n, _, err := agent.(*net.UnixConn).WriteMsgUnix(message, unix.UnixRights(int(listener.Fd())), nil)
		if err == nil && n < len(message) {
			_, err = agent.Write(message[n:])
		}
		if err != nil {
			return fmt.Errorf("send the listener to the seccomp agent: %w", err)
		}
		return nil
	}
}
