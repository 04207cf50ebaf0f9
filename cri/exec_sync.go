package cri

import (
	"context"
	"fmt"

	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/cri/internal/translate"
)

// maxExecOutput leaves room for the rest of the reply. It holds for both streams together.
const maxExecOutput = maxMessageSize - 1<<10

func (s *service) ExecSync(ctx context.Context, request *runtimeapi.ExecSyncRequest) (*runtimeapi.ExecSyncResponse, error) {
	if err := translate.CheckCommand(request.GetCmd()); err != nil {
		return nil, fmt.Errorf("exec in container %s: %w", request.GetContainerId(), err)
	}
	limited, timeout := ctx, seconds(request.GetTimeout())
	if timeout > 0 {
		var cancel context.CancelFunc
		limited, cancel = context.WithTimeout(ctx, timeout)
		defer cancel()
	}
	output, err := s.node.ExecSync(limited, request.GetContainerId(), request.GetCmd(), maxExecOutput)
	// A kubelet fails a probe on the code DeadlineExceeded, and ignores one that ends with another.
	if err != nil && limited.Err() != nil && ctx.Err() == nil {
		return nil, fmt.Errorf("command %s was killed after its timeout of %s: %w", request.GetCmd()[0], timeout, context.DeadlineExceeded)
	} else if err != nil {
		return nil, err
	}
	return &runtimeapi.ExecSyncResponse{Stdout: output.Stdout, Stderr: output.Stderr, ExitCode: int32(output.Code)}, nil
}
