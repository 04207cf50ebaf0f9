package translate

import (
	"testing"

	"github.com/opencontainers/selinux/go-selinux"

	"github.com/cri-oci/cri-oci/sandbox"
)

func TestALevelIsReservedForAsLongAsAPodHasIt(t *testing.T) {
	const first, second = "u:r:container_t:s0:c1,c2", "u:r:container_t:s0:c3,c4"
	var pods []*sandbox.Pod
	all := func() []*sandbox.Pod { return pods }
	reserved := func() []bool { return []bool{selinux.CheckLabel(first) != nil, selinux.CheckLabel(second) != nil} }
	f := newFixture(t)

	f.must(selinux.ReserveLabelV2(first))
	SettleLabel(first, nil, all)
	same(t, "after a call that gave up", reserved(), []bool{false, false})

	f.must(selinux.ReserveLabelV2(second))
	pods = []*sandbox.Pod{{PodConfig: sandbox.PodConfig{ProcessLabel: first}}}
	SettleLabel(second, pods[0], all)
	same(t, "after a retry that got the first call's pod", reserved(), []bool{true, false})

	ReleaseLabel(first, all)
	same(t, "after the removal of another pod with that level", reserved(), []bool{true, false})
	pods = nil
	ReleaseLabel(first, all)
	same(t, "after the last removal", reserved(), []bool{false, false})
}
