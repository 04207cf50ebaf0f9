package cri

import (
	"context"
	"errors"
	"fmt"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"
	crierrors "k8s.io/cri-api/pkg/errors"

	"github.com/cri-oci/cri-oci/cri/internal/translate"
	"github.com/cri-oci/cri-oci/image"
	"github.com/cri-oci/cri-oci/internal/errkind"
)

func (s *service) PullImage(ctx context.Context, request *runtimeapi.PullImageRequest) (*runtimeapi.PullImageResponse, error) {
	name, err := s.translator.Load().ImageName(request.GetImage())
	if err != nil {
		return nil, fmt.Errorf("pull: %w", err)
	}
	credentials, err := translate.Credentials(request.GetAuth())
	if err != nil {
		return nil, fmt.Errorf("pull %s: %w", name, err)
	}
	pulled, err := s.images.Pull(ctx, name, image.PullOptions{Credentials: credentials})
	// A kubelet gives this failure its own reason, and knows it only by this code and first word.
	if errors.Is(err, errkind.Unavailable) && ctx.Err() == nil {
		return nil, status.Errorf(codes.Unknown, "%v: %s", crierrors.ErrRegistryUnavailable, text(err.Error()))
	} else if err != nil {
		return nil, err
	}
	return &runtimeapi.PullImageResponse{ImageRef: pulled.ID.String()}, nil
}
