package cri

import (
	"context"
	"path"
	"runtime/debug"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"k8s.io/klog/v2"
)

// maxMessageSize is what a kubelet accepts in a reply, and what this server accepts in a request.
const maxMessageSize = 16 << 20

// ServerOptions returns what the gRPC server needs: a limit on requests, and interceptors that
// give errors their codes and keep a panic from ending the daemon. Interceptors that are chained
// before these see the codes.
func ServerOptions() []grpc.ServerOption {
	return []grpc.ServerOption{
		grpc.MaxRecvMsgSize(maxMessageSize),
		grpc.ChainUnaryInterceptor(func(ctx context.Context, request any, info *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (_ any, err error) {
			defer finish(info.FullMethod, &err)
			return handle(ctx, request)
		}),
		grpc.ChainStreamInterceptor(func(service any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handle grpc.StreamHandler) (err error) {
			defer finish(info.FullMethod, &err)
			return handle(service, stream)
		}),
	}
}

// finish must be deferred. It turns a call's panic or error into a status, and logs it.
func finish(method string, err *error) {
	method = path.Base(method)
	if cause := recover(); cause != nil {
		klog.Errorf("%s panicked: %v\n%s", method, cause, debug.Stack())
		*err = status.Errorf(codes.Internal, "%s ran into a bug, whose trace is in the runtime's log: %v", method, cause)
		return
	}
	if *err == nil {
		klog.V(4).Infof("%s succeeded", method)
		return
	}
	answer := statusOf(*err)
	*err = answer.Err()
	// A kubelet asks about what is gone, and leaves calls, as a matter of course.
	if code := answer.Code(); code == codes.NotFound || code == codes.Canceled {
		klog.V(2).Infof("%s: %s", method, answer.Message())
	} else {
		klog.Errorf("%s: %s", method, answer.Message())
	}
}
