package cri

import (
	"math/rand/v2"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"
)

func TestEncodedLabelsArriveInTheirFields(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	// The lengths lie on both sides of those at which a length takes another byte.
	text := func() string {
		return strings.Repeat([]string{"a", "é", "\x00"}[random.IntN(3)], []int{0, 1, 61, 62, 127, 128, 16384}[random.IntN(7)])
	}
	texts := func() map[string]string {
		entries := map[string]string{}
		for range random.IntN(5) {
			entries[text()] = text()
		}
		return entries
	}
	for range 200 {
		labels, annotations := texts(), texts()
		for sent, want := range map[proto.Message]proto.Message{
			labelled(&runtimeapi.PodSandbox{Id: "p"}, labels, annotations): &runtimeapi.PodSandbox{Id: "p", Labels: labels, Annotations: annotations},
			labelled(&runtimeapi.Container{Id: "c"}, labels, annotations):  &runtimeapi.Container{Id: "c", Labels: labels, Annotations: annotations},
		} {
			wire, err := proto.Marshal(sent)
			if err != nil {
				t.Fatal(err)
			}
			got := want.ProtoReflect().New().Interface()
			if err := proto.Unmarshal(wire, got); err != nil || !proto.Equal(got, want) {
				t.Fatalf("received %.200v (%v), want %.200v", got, err, want)
			}
		}
	}
}
