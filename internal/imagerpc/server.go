package imagerpc

import (
	"cmp"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/cri-oci/cri-oci/image"
)

// Register serves store on server. Errors are returned as they are, for the server's
// interceptors to give them codes.
func Register(server grpc.ServiceRegistrar, store *image.Store) {
	server.RegisterService(&grpc.ServiceDesc{
		ServiceName: service,
		Streams: []grpc.StreamDesc{
			method("Pull", func(s grpc.ServerStream, req request) ([]*image.Image, error) {
				// A send fails when the client has gone, which ends the pull too.
				progress := func(p image.Progress) { _ = send(s, reply{Progress: &p}) }
				img, err := store.Pull(s.Context(), req.Name, image.PullOptions{Credentials: req.Credentials, Progress: progress})
				if err != nil {
					return nil, err
				}
				return []*image.Image{img}, nil
			}),
			method("List", func(grpc.ServerStream, request) ([]*image.Image, error) {
				return store.List(), nil
			}),
			method("Remove", func(_ grpc.ServerStream, req request) ([]*image.Image, error) {
				img, err := store.Resolve(req.Name)
				if err == nil {
					err = store.Remove(img.ID.String())
				}
				if err != nil {
					return nil, err
				}
				return []*image.Image{img}, nil
			}),
			method("Import", func(s grpc.ServerStream, req request) ([]*image.Image, error) {
				return store.Import(s.Context(), &upload{stream: s}, req.Name)
			}),
		},
	}, nil)
}

// method sends the images that handle returns, also beside an error.
func method(name string, handle func(grpc.ServerStream, request) ([]*image.Image, error)) grpc.StreamDesc {
	return grpc.StreamDesc{StreamName: name, ClientStreams: true, ServerStreams: true, Handler: func(_ any, s grpc.ServerStream) error {
		req, err := receive[request](s)
		if err != nil {
			return err
		}
		images, err := handle(s, req)
		for _, img := range images {
			shown := Image{img.ID, append([]string{}, img.Tags...), append([]string{}, img.Digests...), img.Size, img.Pinned, img.Spec.Created}
			err = cmp.Or(err, send(s, reply{Image: &shown}))
		}
		return err
	}}
}

// upload reads the messages that follow a request.
type upload struct {
	stream stream
	rest   []byte
	err    error
}

func (u *upload) Read(p []byte) (int, error) {
	for len(u.rest) == 0 {
		if u.err != nil {
			return 0, u.err
		}
		var frame wrapperspb.BytesValue
		u.err = u.stream.RecvMsg(&frame)
		u.rest = frame.GetValue()
	}
	n := copy(p, u.rest)
	u.rest = u.rest[n:]
	return n, nil
}
