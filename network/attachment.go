package network

import (
	"encoding/json"
	"errors"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/network/internal/bridge"
	"github.com/cri-oci/cri-oci/network/internal/cni"
)

const attachmentVersion = 1

// Attachment is all that is needed to connect one pod and to disconnect it. It never changes,
// and is stored as JSON.
type Attachment struct{ record record }

// record is an Attachment's stored form. Exactly one of its pointers is set.
type record struct {
	Version int              `json:"version"`
	CNI     *cni.Call        `json:"cni,omitempty"`
	Builtin *bridge.Endpoint `json:"builtin,omitempty"`
}

// MarshalJSON implements [json.Marshaler].
func (a *Attachment) MarshalJSON() ([]byte, error) { return json.Marshal(a.record) }

// UnmarshalJSON implements [json.Unmarshaler]. It refuses what a newer version has written,
// with an error of the kind Unsupported.
func (a *Attachment) UnmarshalJSON(data []byte) error {
	var stored record
	err := json.Unmarshal(data, &stored)
	switch {
	case stored.Version > attachmentVersion:
		return errkind.Unsupported.Errorf("the network attachment has format version %d, and this build reads up to %d",
			stored.Version, attachmentVersion)
	case err != nil:
		return err
	case (stored.CNI == nil) == (stored.Builtin == nil):
		return errors.New("the network attachment does not name exactly one network")
	}
	a.record = stored
	return nil
}
