package operation

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"
	tracepb "go.opentelemetry.io/proto/otlp/trace/v1"
	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/types/known/emptypb"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/test/internal/daemon"
	"github.com/cri-oci/cri-oci/test/internal/kubelet"
	"github.com/cri-oci/cri-oci/test/internal/rig"
)

func scrape(lines ...string) error {
	reply, err := http.Get("http://127.0.0.1:9537/metrics")
	if err != nil {
		return err
	}
	defer reply.Body.Close()
	page, err := io.ReadAll(reply.Body)
	parser := expfmt.NewTextParser(model.LegacyValidation)
	_, parseErr := parser.TextToMetricFamilies(strings.NewReader(string(page)))
	for _, line := range lines {
		err = errors.Join(err, lacks(string(page), "\ncri_oci_"+line+"\n"))
	}
	return errors.Join(err, parseErr)
}

func TestMetricsCountCallsPullsKillsAndDebts(t *testing.T) {
	plugins := t.TempDir()
	r := rig.New(t, daemon.Options{Network: daemon.NoCNI, Config: "metrics.address = '127.0.0.1:9537'", Args: []string{"--cni-bin-dir", plugins}})
	r.Must(os.WriteFile(r.Daemon.CNIConfDir+"/10.conf", []byte(`{"cniVersion": "1.0.0", "name": "n", "type": "stingy"}`), 0o644))
	r.Must(os.WriteFile(plugins+"/stingy", []byte(`#!/bin/sh
[ $CNI_COMMAND != DEL ] || exec test -e "$0.relents"
echo '{"ips": [{"address": "192.0.2.7/24"}]}'
`), 0o755))
	pod := r.RunPod(kubelet.PodConfig("web"))
	greedy := kubelet.ContainerConfig("greedy", r.Busybox(), "probe", "alloc", "256")
	greedy.Linux.Resources.MemoryLimitInBytes, greedy.Linux.Resources.MemorySwapLimitInBytes = 16<<20, 16<<20
	r.WaitExit(r.Run(pod, greedy))
	r.Shell(pod, "calm", "sleep 1000")
	if _, err := r.CRI.Pull(r.Context(), r.Registry.Host+"/absent"); err == nil {
		t.Fatal("an absent image was pulled")
	}
	r.Must(scrape(
		`rpc_calls_total{method="PullImage",code="OK"} 1`, `rpc_calls_total{method="PullImage",code="NotFound"} 1`,
		`rpc_duration_seconds_count{method="StartContainer"} 2`, `rpc_calls_running{method="RunPodSandbox"} 0`,
		`pods{state="ready"} 1`, `containers{state="running"} 1`, `containers{state="exited"} 1`, "oom_kills_total 1",
		"images 1", "image_pulls_total 2", "image_pull_failures_total 1", "cleanups_owed 0", "config_reload_failed 0",
	))

	if err := r.CRI.RemovePod(r.Context(), pod.ID); err == nil {
		t.Error("the pod is removed in spite of its plugin")
	}
	reload(t, r, "nonsense", "stays in force")
	r.Must(scrape("cleanups_owed 1", "config_reload_failed 1"))
	r.Must(os.WriteFile(plugins+"/stingy.relents", nil, 0o644))
	r.Must(r.CRI.RemovePod(r.Context(), pod.ID))
	r.Must(scrape("cleanups_owed 0", `pods{state="ready"} 0`))
}

func TestMetricsAreOffUntilConfigured(t *testing.T) {
	rig.New(t, daemon.Options{})
	if err := scrape(); err == nil {
		t.Error("metrics are served")
	}
}

// collect serves OTLP's Export, and passes on the spans that it gets.
func collect(t *testing.T) (address string, spans <-chan *tracepb.Span) {
	received := make(chan *tracepb.Span, 100)
	export := func(_ any, _ context.Context, decode func(any) error, _ grpc.UnaryServerInterceptor) (any, error) {
		var request tracepb.TracesData
		err := decode(&request)
		for _, resource := range request.GetResourceSpans() {
			for _, scope := range resource.GetScopeSpans() {
				for _, span := range scope.GetSpans() {
					received <- span
				}
			}
		}
		return new(emptypb.Empty), err
	}
	server := grpc.NewServer()
	server.RegisterService(&grpc.ServiceDesc{
		ServiceName: "opentelemetry.proto.collector.trace.v1.TraceService",
		Methods:     []grpc.MethodDesc{{MethodName: "Export", Handler: export}},
	}, nil)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(server.Stop)
	return listener.Addr().String(), received
}

func TestSpansContinueTheKubeletsTrace(t *testing.T) {
	address, spans := collect(t)
	r := rig.New(t, daemon.Options{Config: fmt.Sprintf("tracing.endpoint = %q", address)})
	const trace, parent = "0af7651916cd43dd8448eb211c80319c", "b7ad6b7169203331"
	within := func(sampled string) context.Context {
		return metadata.AppendToOutgoingContext(r.Context(), "traceparent", "00-"+trace+"-"+parent+"-"+sampled)
	}
	// Neither this call nor those with no trace may give a span: they would come first.
	_, err := r.CRI.Version(within("00"), &runtimeapi.VersionRequest{})
	r.Must(err)
	pod, err := r.CRI.RunPod(within("01"), kubelet.PodConfig("web"))
	r.Must(err)
	if err := r.CRI.Start(within("01"), "absent"); err == nil {
		t.Fatal("an absent container starts")
	}
	for _, want := range [][]string{
		{"runtime.v1.RuntimeService/RunPodSandbox", pod.ID},
		{"runtime.v1.RuntimeService/StartContainer", "STATUS_CODE_ERROR", "absent"},
	} {
		select {
		case span := <-spans:
			r.Must(lacks(span.String(), want...))
			if hex.EncodeToString(span.TraceId) != trace || hex.EncodeToString(span.ParentSpanId) != parent {
				t.Errorf("%s is in trace %x, below %x", span.Name, span.TraceId, span.ParentSpanId)
			}
		case <-time.After(time.Minute):
			t.Fatalf("no span of %s has come", want[0])
		}
	}
}

func TestACollectorThatIsAwayHarmsNothing(t *testing.T) {
	r := rig.New(t, daemon.Options{Config: "[tracing]\nendpoint = '127.0.0.1:4317'\nsample_rate = 1"})
	r.RunPod(kubelet.PodConfig("web"))
	rig.Eventually(t, func() error { return lacks(r.Daemon.Log(), "Spans were dropped") })
	r.Must(r.Daemon.Stop())
}
