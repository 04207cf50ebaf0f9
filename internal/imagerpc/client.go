package imagerpc

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/cri-oci/cri-oci/image"
)

const uploadChunk = 256 << 10

// Client calls the daemon at Endpoint, a socket's path with or without "unix://".
type Client struct{ Endpoint string }

// Pull pulls an image, and tells progress how it goes.
func (c Client) Pull(ctx context.Context, name string, credentials image.Credentials, progress func(image.Progress)) ([]Image, error) {
	return c.call(ctx, "Pull", request{name, credentials}, nil, progress)
}

// List returns all images.
func (c Client) List(ctx context.Context) ([]Image, error) {
	return c.call(ctx, "List", request{}, nil, nil)
}

// Remove removes an image, and returns what it was.
func (c Client) Remove(ctx context.Context, name string) ([]Image, error) {
	return c.call(ctx, "Remove", request{Name: name}, nil, nil)
}

// Import sends an archive. Beside an error, it returns the images that were stored.
func (c Client) Import(ctx context.Context, archive io.Reader, name string) ([]Image, error) {
	return c.call(ctx, "Import", request{Name: name}, archive, nil)
}

func (c Client) call(ctx context.Context, method string, req request, body io.Reader, progress func(image.Progress)) ([]Image, error) {
	conn, err := c.connect(ctx)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	s, err := conn.NewStream(ctx, &grpc.StreamDesc{ClientStreams: true, ServerStreams: true}, "/"+service+"/"+method)
	if err != nil {
		return nil, c.explain(err)
	}
	// A send that fails with io.EOF leaves the reason to the next receive.
	if err := sendAll(s, req, body); err != nil && !errors.Is(err, io.EOF) {
		return nil, c.explain(err)
	}
	var images []Image
	for {
		switch r, err := receive[reply](s); {
		case errors.Is(err, io.EOF):
			return images, nil
		case err != nil:
			return images, c.explain(err)
		case r.Image != nil:
			images = append(images, *r.Image)
		case r.Progress != nil && progress != nil:
			progress(*r.Progress)
		}
	}
}

// connect dials first by itself, because gRPC buries the reason of a failure.
func (c Client) connect(ctx context.Context) (*grpc.ClientConn, error) {
	dial := func(ctx context.Context, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", strings.TrimPrefix(c.Endpoint, "unix://"))
	}
	probe, err := dial(ctx, "")
	if err != nil {
		return nil, fmt.Errorf(`the daemon ("cri-oci serve") cannot be reached: %w`, err)
	}
	_ = probe.Close()
	return grpc.NewClient("passthrough:///localhost", grpc.WithContextDialer(dial), grpc.WithTransportCredentials(insecure.NewCredentials()))
}

func sendAll(s grpc.ClientStream, req request, body io.Reader) error {
	if err := send(s, req); err != nil {
		return err
	}
	for body != nil {
		chunk := make([]byte, uploadChunk) // gRPC may keep a message after SendMsg
		n, readErr := body.Read(chunk)
		if err := s.SendMsg(wrapperspb.Bytes(chunk[:n])); err != nil {
			return err
		}
		if readErr == io.EOF {
			break
		}
		if readErr != nil {
			return readErr
		}
	}
	return s.CloseSend()
}

// explain keeps the daemon's sentence, and drops gRPC's wrapping.
func (c Client) explain(err error) error {
	st, ok := status.FromError(err)
	switch {
	case !ok:
		return err
	case st.Code() == codes.Unimplemented && strings.Contains(st.Message(), service):
		return fmt.Errorf("the daemon at %s does not have %s: it is another runtime, or another version", c.Endpoint, service)
	}
	return errors.New(st.Message())
}
