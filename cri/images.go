package cri

import (
	"context"
	"errors"
	"strconv"
	"strings"

	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/cri/internal/usage"
	"github.com/cri-oci/cri-oci/image"
	"github.com/cri-oci/cri-oci/internal/errkind"
)

func (s *service) ImageStatus(_ context.Context, request *runtimeapi.ImageStatusRequest) (*runtimeapi.ImageStatusResponse, error) {
	found, err := s.findImage(request.GetImage())
	if found == nil {
		return &runtimeapi.ImageStatusResponse{}, err
	}
	response := &runtimeapi.ImageStatusResponse{Image: imageStatus(found)}
	if request.GetVerbose() {
		response.Info, err = imageInfo(found)
	}
	return response, err
}

func (s *service) ListImages(_ context.Context, request *runtimeapi.ListImagesRequest) (*runtimeapi.ListImagesResponse, error) {
	images, err := s.listImages(request.GetFilter())
	return &runtimeapi.ListImagesResponse{Images: images}, err
}

func (s *service) StreamImages(request *runtimeapi.StreamImagesRequest, stream runtimeapi.ImageService_StreamImagesServer) error {
	images, err := s.listImages(request.GetFilter())
	if err != nil {
		return err
	}
	return sendInBatches(images, func(batch []*runtimeapi.Image) error {
		return stream.Send(&runtimeapi.StreamImagesResponse{Images: batch})
	})
}

func (s *service) RemoveImage(_ context.Context, request *runtimeapi.RemoveImageRequest) (*runtimeapi.RemoveImageResponse, error) {
	name, err := s.translator.Load().ImageName(request.GetImage())
	if err != nil {
		return nil, err
	}
	if err := s.images.Remove(name); err != nil && !errors.Is(err, errkind.NotFound) {
		return nil, err
	}
	return &runtimeapi.RemoveImageResponse{}, nil
}

// ImageFsInfo names no file system for containers, which tells the kubelet that their writable
// layers share the images' one.
func (s *service) ImageFsInfo(context.Context, *runtimeapi.ImageFsInfoRequest) (*runtimeapi.ImageFsInfoResponse, error) {
	used := usage.Filesystem(s.images.Dir(), s.images.Usage())
	return &runtimeapi.ImageFsInfoResponse{ImageFilesystems: []*runtimeapi.FilesystemUsage{used}}, nil
}

// findImage returns nil and no error if the node does not have the image.
func (s *service) findImage(spec *runtimeapi.ImageSpec) (*image.Image, error) {
	name, err := s.translator.Load().ImageName(spec)
	if err != nil {
		return nil, err
	}
	found, err := s.images.Resolve(name)
	if errors.Is(err, errkind.NotFound) {
		return nil, nil
	}
	return found, err
}

func (s *service) listImages(filter *runtimeapi.ImageFilter) ([]*runtimeapi.Image, error) {
	if filter.GetImage().GetImage() != "" {
		found, err := s.findImage(filter.GetImage())
		if found == nil {
			return nil, err
		}
		return []*runtimeapi.Image{imageStatus(found)}, nil
	}
	var statuses []*runtimeapi.Image
	for _, img := range s.images.List() {
		statuses = append(statuses, imageStatus(img))
	}
	return statuses, nil
}

func imageStatus(img *image.Image) *runtimeapi.Image {
	status := &runtimeapi.Image{
		Id:          img.ID.String(),
		RepoTags:    img.Tags,
		RepoDigests: img.Digests,
		Size:        uint64(max(img.Size, 1)), // a kubelet takes 0 for a broken reply
		Spec:        &runtimeapi.ImageSpec{Image: img.ID.String()},
		Pinned:      img.Pinned,
	}
	// The kubelet enforces runAsNonRoot with these.
	user, _, _ := strings.Cut(img.Spec.Config.User, ":")
	if uid, err := strconv.ParseInt(user, 10, 64); err == nil {
		status.Uid = &runtimeapi.Int64Value{Value: uid}
	} else {
		status.Username = user
	}
	return status
}
