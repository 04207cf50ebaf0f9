package translate

import (
	"path/filepath"
	"slices"

	"google.golang.org/protobuf/proto"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/sandbox"
)

// addImageVolume mounts an image. Like the root, it gets the pod's ID mappings and SELinux label.
func (c *container) addImageVolume(request *runtimeapi.Mount, destination string) error {
	uids, gids := idMappings(request.GetUidMappings()), idMappings(request.GetGidMappings())
	switch sub := request.GetImageSubPath(); {
	case request.GetHostPath() != "":
		return errkind.Invalid.Errorf("host_path and image exclude each other")
	case !request.GetReadonly():
		return errkind.Invalid.Errorf("an image can only be mounted read-only")
	case request.GetPropagation() == runtimeapi.MountPropagation_PROPAGATION_BIDIRECTIONAL:
		return errkind.Invalid.Errorf("an image has no place on the host to which mounts could propagate")
	case len(request.GetMountOptions()) > 0:
		return errkind.Invalid.Errorf("mount_options apply to host paths, not to an image")
	case sub != "" && !filepath.IsLocal(sub):
		return errkind.Invalid.Errorf("image_sub_path %q is not a relative path inside the image", sub)
	case uids != nil && !slices.Equal(uids, c.pod.UIDMappings), gids != nil && !slices.Equal(gids, c.pod.GIDMappings):
		return errkind.Invalid.Errorf("an image can only have its pod's ID mappings")
	}
	img, err := c.resolveImage(request.GetImage())
	if err != nil {
		return err
	}
	c.config.ImageMounts = append(c.config.ImageMounts, sandbox.ImageMount{
		ImageID: img.ID.String(), SubPath: request.GetImageSubPath(), Destination: destination,
	})
	reported := proto.CloneOf(request)
	reported.Image.ImageRef = img.ID.String()
	c.reported = append(c.reported, reported)
	return nil
}
