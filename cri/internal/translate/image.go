package translate

import (
	"cmp"
	"encoding/base64"
	"maps"
	"slices"
	"strings"

	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/image"
	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/imageref"
)

// ImageName returns the name or ID by which a request means an image. All runtime handlers share
// the node's images.
func (t *Translator) ImageName(request *runtimeapi.ImageSpec) (string, error) {
	if request.GetImage() == "" {
		return "", errkind.Invalid.Errorf("the request names no image")
	}
	_, err := t.handler(request.GetRuntimeHandler())
	return request.GetImage(), err
}

// Credentials translates a pull's credentials. Its errors never quote them.
func Credentials(request *runtimeapi.AuthConfig) (image.Credentials, error) {
	credentials := image.Credentials{
		Username:      request.GetUsername(),
		Password:      request.GetPassword(),
		IdentityToken: request.GetIdentityToken(),
		RegistryToken: request.GetRegistryToken(),
		Server:        request.GetServerAddress(),
	}
	if credentials.Username != "" || request.GetAuth() == "" {
		return credentials, nil
	}
	// Docker's configuration files hold this with or without padding.
	decoded, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(strings.TrimSpace(request.GetAuth()), "="))
	user, password, ok := strings.Cut(string(decoded), ":")
	if err != nil || !ok {
		return image.Credentials{}, errkind.Invalid.Errorf("the credentials' auth field is not user:password in base64")
	}
	credentials.Username, credentials.Password = user, password
	return credentials, nil
}

func (c *container) setImage() (err error) {
	request := c.request.GetImage()
	if c.image, err = c.resolveImage(request); err != nil {
		return err
	}
	c.config.ImageID = c.image.ID.String()
	c.config.ImageName, c.config.ImageRef = imageNames(c.image, cmp.Or(request.GetUserSpecifiedImage(), request.GetImage()))
	c.config.Volumes = slices.Sorted(maps.Keys(c.image.Spec.Config.Volumes))
	c.config.StopSignal, err = stopSignal(c.request.GetStopSignal(), c.image.Spec.Config.StopSignal)
	return err
}

func (c *container) resolveImage(request *runtimeapi.ImageSpec) (*image.Image, error) {
	name, err := c.ImageName(request)
	if err != nil {
		return nil, err
	}
	return c.images.Resolve(name)
}

// imageNames picks one of the image's tags and one of its digests, preferring the repository that
// the user named, since equal images from two registries are one image here.
func imageNames(img *image.Image, requested string) (name, digested string) {
	var exact, repository string
	if named, err := imageref.Parse(requested); err == nil {
		exact, repository = named.String(), named.Repository()
	}
	pick := func(names []string, separator string) string {
		var best string
		for _, name := range slices.Backward(names) {
			if name == exact {
				return name
			}
			if strings.HasPrefix(name, repository+separator) || !strings.HasPrefix(best, repository+separator) {
				best = name
			}
		}
		return best
	}
	digested = cmp.Or(pick(img.Digests, "@"), img.ID.String())
	return cmp.Or(pick(img.Tags, ":"), digested), digested
}
