package usage

import (
	"testing"
	"time"

	"google.golang.org/protobuf/proto"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/internal/cgroup"
	"github.com/cri-oci/cri-oci/sandbox"
)

func TestPressureIsInNanoseconds(t *testing.T) {
	stats := &cgroup.Stats{}
	stats.IO.Pressure = &cgroup.Pressure{
		Some: cgroup.Stall{Avg10: 1, Avg60: 2, Avg300: 3, Total: time.Millisecond},
		Full: cgroup.Stall{Total: time.Microsecond},
	}
	want := &runtimeapi.PsiStats{Some: &runtimeapi.PsiData{Avg10: 1, Avg60: 2, Avg300: 3, Total: 1e6}, Full: &runtimeapi.PsiData{Total: 1e3}}
	if got := IO(stats).GetPsi(); !proto.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestWhatIsAvailableIsAbsentWithoutALimitAndNeverNegative(t *testing.T) {
	stats := &cgroup.Stats{}
	stats.Memory.Limit, stats.Memory.Swap = cgroup.Unlimited, cgroup.Counter{Usage: 9, Limit: 5}
	if got := Memory(stats).GetAvailableBytes(); got != nil {
		t.Errorf("without a limit, %v is available", got)
	}
	if got := Swap(stats).GetSwapAvailableBytes(); got == nil || got.GetValue() != 0 {
		t.Errorf("above the limit, %v is available", got)
	}
}

func TestALinksNameCannotSpoilTheReply(t *testing.T) {
	usage := Network([]sandbox.Interface{{Name: "bad\xff"}, {Name: "eth0"}})
	if _, err := proto.Marshal(usage); err != nil || usage.GetDefaultInterface().GetName() != "eth0" || len(usage.GetInterfaces()) != 1 {
		t.Errorf("got %v, %v", usage, err)
	}
}
