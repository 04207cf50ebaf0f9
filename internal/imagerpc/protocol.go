// Package imagerpc carries the "image" commands to the daemon, over its gRPC socket. It adds
// what CRI lacks: the progress of a pull, and import.
//
// Every method is a stream of google.protobuf.BytesValue. The client's first message is a
// request in JSON, and for Import the rest are the archive. Each of the server's is a reply in
// JSON. The version is in the service's name; unknown fields are ignored.
package imagerpc

import (
	"encoding/json"
	"time"

	"github.com/opencontainers/go-digest"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/cri-oci/cri-oci/image"
)

const service = "crioci.image.v1.Images"

type request struct {
	Name        string            `json:"name,omitempty"`
	Credentials image.Credentials `json:"credentials,omitzero"`
}

// reply is either progress or one image of the result.
type reply struct {
	Progress *image.Progress `json:"progress,omitempty"`
	Image    *Image          `json:"image,omitempty"`
}

// Image is what the commands show of an image.
type Image struct {
	ID      digest.Digest `json:"id"`
	Tags    []string      `json:"tags"`
	Digests []string      `json:"digests"`
	Size    int64         `json:"size"`
	Pinned  bool          `json:"pinned"`
	Created *time.Time    `json:"created,omitempty"`
}

// stream is either end of a call.
type stream interface {
	SendMsg(m any) error
	RecvMsg(m any) error
}

func send[T request | reply](s stream, message T) error {
	raw, err := json.Marshal(message)
	if err != nil {
		return err
	}
	return s.SendMsg(wrapperspb.Bytes(raw))
}

func receive[T request | reply](s stream) (message T, err error) {
	var frame wrapperspb.BytesValue
	if err := s.RecvMsg(&frame); err != nil {
		return message, err
	}
	return message, json.Unmarshal(frame.GetValue(), &message)
}
