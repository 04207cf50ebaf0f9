package telemetry

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	otelcodes "go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/trace"
	tracepb "go.opentelemetry.io/proto/otlp/trace/v1"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/emptypb"
	"k8s.io/klog/v2"

	"github.com/cri-oci/cri-oci/internal/version"
)

const (
	exportEvery = time.Second
	// flushTimeout is how long a collector may delay the daemon's exit.
	flushTimeout = 2 * time.Second
)

// TraceOptions say where traces go.
type TraceOptions struct {
	Collector  string  // the host and port of an OTLP collector's gRPC service
	TLS        bool    // verified against the host's certificate authorities
	SampleRate float64 // of calls that come with no decision of the caller's
}

// Traces makes a span of each call to a gRPC server, within the caller's trace if it has one.
type Traces struct {
	provider *sdktrace.TracerProvider
	tracer   trace.Tracer
}

// StartTraces does not wait for the collector. While that is away, spans are dropped.
func StartTraces(ctx context.Context, options TraceOptions) (*Traces, error) {
	security := insecure.NewCredentials()
	if options.TLS {
		security = credentials.NewTLS(nil)
	}
	conn, err := grpc.NewClient("dns:///"+options.Collector, grpc.WithTransportCredentials(security), grpc.WithDisableServiceConfig())
	if err != nil {
		return nil, fmt.Errorf("trace collector %s: %w", options.Collector, err)
	}
	exporter, err := otlptrace.New(ctx, collector{conn})
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	otel.SetErrorHandler(otel.ErrorHandlerFunc(throttledLog()))
	host, _ := os.Hostname()
	provider := sdktrace.NewTracerProvider(
		sdktrace.WithBatcher(exporter, sdktrace.WithBatchTimeout(exportEvery)),
		sdktrace.WithSampler(sdktrace.ParentBased(sdktrace.TraceIDRatioBased(options.SampleRate))),
		sdktrace.WithResource(resource.NewSchemaless(
			attribute.String("service.name", "cri-oci"),
			attribute.String("service.version", version.Number),
			attribute.String("host.name", host),
		)),
	)
	return &Traces{provider, provider.Tracer("cri-oci")}, nil
}

// Close sends the spans that are waiting, if the collector takes them soon.
func (t *Traces) Close() error {
	ctx, cancel := context.WithTimeout(context.Background(), flushTimeout)
	defer cancel()
	if err := t.provider.Shutdown(ctx); err != nil {
		klog.ErrorS(err, "The last spans were dropped")
	}
	return nil
}

// ServerOptions returns the interceptors that trace. They belong before any that sets codes.
func (t *Traces) ServerOptions() []grpc.ServerOption {
	return []grpc.ServerOption{
		grpc.ChainUnaryInterceptor(func(ctx context.Context, request any, info *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (any, error) {
			ctx, span := t.begin(ctx, info.FullMethod)
			reply, err := handle(ctx, request)
			end(span, err, request, reply)
			return reply, err
		}),
		grpc.ChainStreamInterceptor(func(service any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handle grpc.StreamHandler) error {
			_, span := t.begin(stream.Context(), info.FullMethod)
			err := handle(service, stream)
			end(span, err)
			return err
		}),
	}
}

func (t *Traces) begin(ctx context.Context, fullMethod string) (context.Context, trace.Span) {
	headers, format := propagation.MapCarrier{}, propagation.TraceContext{}
	for _, name := range format.Fields() {
		headers[name] = strings.Join(metadata.ValueFromIncomingContext(ctx, name), ",")
	}
	name := strings.TrimPrefix(fullMethod, "/")
	service, method, _ := strings.Cut(name, "/")
	return t.tracer.Start(format.Extract(ctx, headers), name, trace.WithSpanKind(trace.SpanKindServer), trace.WithAttributes(
		attribute.String("rpc.system", "grpc"), attribute.String("rpc.service", service), attribute.String("rpc.method", method)))
}

// end takes nothing but IDs from the messages, which also hold secrets.
func end(span trace.Span, err error, messages ...any) {
	defer span.End()
	if !span.IsRecording() {
		return
	}
	for _, message := range messages {
		if m, ok := message.(interface{ GetPodSandboxId() string }); ok && m.GetPodSandboxId() != "" {
			span.SetAttributes(attribute.String("sandbox.id", m.GetPodSandboxId()))
		}
		if m, ok := message.(interface{ GetContainerId() string }); ok && m.GetContainerId() != "" {
			span.SetAttributes(attribute.String("container.id", m.GetContainerId()))
		}
	}
	outcome := status.Convert(err)
	span.SetAttributes(attribute.Int("rpc.grpc.status_code", int(outcome.Code())))
	if err != nil {
		span.SetStatus(otelcodes.Error, outcome.Message())
	}
}

// collector is an OTLP client. The stock one would bring an HTTP gateway into the binary.
type collector struct{ conn *grpc.ClientConn }

func (collector) Start(context.Context) error  { return nil }
func (c collector) Stop(context.Context) error { return c.conn.Close() }

// UploadTraces sends a TracesData, which OTLP keeps identical to the request's own message.
func (c collector) UploadTraces(ctx context.Context, spans []*tracepb.ResourceSpans) error {
	const method = "/opentelemetry.proto.collector.trace.v1.TraceService/Export"
	return c.conn.Invoke(ctx, method, &tracepb.TracesData{ResourceSpans: spans}, new(emptypb.Empty))
}

// throttledLog keeps a collector that is away from filling the log.
func throttledLog() func(error) {
	var last atomic.Int64
	return func(err error) {
		if minute := time.Now().Unix() / 60; last.Swap(minute) != minute {
			klog.ErrorS(err, "Spans were dropped")
		}
	}
}
