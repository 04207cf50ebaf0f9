package network

import (
	"encoding/json"
	"errors"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"k8s.io/klog/v2"

	"github.com/cri-oci/cri-oci/internal/atomicfile"
	"github.com/cri-oci/cri-oci/internal/errkind"
)

const podCIDRsVersion = 1

// podCIDRs remembers the node's pod CIDRs on disk, because a kubelet sends them when they
// change and not again when its runtime restarts.
type podCIDRs struct {
	path    string
	writing sync.Mutex // orders writers of the file; readers never take it
	current atomic.Pointer[[]netip.Prefix]
}

type podCIDRsFile struct {
	Version int            `json:"version"`
	CIDRs   []netip.Prefix `json:"cidrs"`
}

func (p *podCIDRs) load() error {
	data, err := os.ReadFile(p.path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	var file podCIDRsFile
	err = json.Unmarshal(data, &file)
	switch {
	case file.Version > podCIDRsVersion:
		return errkind.Unsupported.Errorf("%s has format version %d, and this build reads up to %d", p.path, file.Version, podCIDRsVersion)
	case err != nil:
		klog.ErrorS(err, "The record of the pod CIDRs is damaged; restart the kubelet to have them sent again", "path", p.path)
	default:
		p.current.Store(&file.CIDRs)
	}
	return nil
}

func (p *podCIDRs) get() []netip.Prefix {
	if cidrs := p.current.Load(); cidrs != nil {
		return *cidrs
	}
	return nil
}

func (p *podCIDRs) set(cidrs []netip.Prefix) error {
	p.writing.Lock()
	defer p.writing.Unlock()
	if slices.Equal(cidrs, p.get()) {
		return nil
	}
	data, err := json.Marshal(podCIDRsFile{Version: podCIDRsVersion, CIDRs: cidrs})
	if err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(p.path), 0o700); err != nil {
		return err
	}
	if err := atomicfile.WriteSync(p.path, data, 0o600); err != nil {
		return err
	}
	p.current.Store(&cidrs)
	return nil
}

func parseCIDRs(list string) ([]netip.Prefix, error) {
	if strings.TrimSpace(list) == "" {
		return nil, nil
	}
	var cidrs []netip.Prefix
	for text := range strings.SplitSeq(list, ",") {
		cidr, err := netip.ParsePrefix(strings.TrimSpace(text))
		if err != nil {
			return nil, errkind.Invalid.Errorf("pod CIDR %.60q is not a subnet such as 10.244.1.0/24", text)
		}
		cidrs = append(cidrs, cidr.Masked())
	}
	return cidrs, nil
}
