package oci

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"
	"unicode/utf8"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/cri-oci/cri-oci/internal/atomicfile"
	"github.com/cri-oci/cri-oci/internal/cgroup"
	"github.com/cri-oci/cri-oci/internal/errkind"
)

// A container's folder holds its record, its own copy of config.json, and until it starts the
// socket on which its first process waits. An empty file says that nothing but the folder is left.
const (
	recordFile    = "state.json"
	gateFile      = "start.sock"
	releasedFile  = "released"
	recordVersion = 1
)

// record is all that is needed to report, signal, start and delete a container.
type record struct {
	Version     int               `json:"version"`
	SpecVersion specVersion       `json:"specVersion"`
	Bundle      string            `json:"bundle"`
	Created     time.Time         `json:"created"`
	Annotations map[string]string `json:"annotations,omitempty"`

	// Creator is at work on the container. Process takes its place when the work is done.
	Creator Process `json:"creator,omitzero"`
	Process Process `json:"process,omitzero"`
	Program string  `json:"program,omitempty"`
	// NoProcess is set for a container that is only there to be entered.
	NoProcess bool `json:"noProcess,omitempty"`
	// RawEnv holds, by index, the entries of process.env that JSON would change: those not in UTF-8.
	RawEnv map[int][]byte `json:"rawEnv,omitempty"`
	// Unrunnable says why the program cannot be started, if that is known already.
	Unrunnable string `json:"unrunnable,omitempty"`

	Driver      cgroup.Driver `json:"cgroupDriver"`
	CgroupsPath string        `json:"cgroupsPath"`
	// Namespaces are the CLONE_NEW flags of those that it does not share with the runtime.
	Namespaces int  `json:"namespaces"`
	OwnsPIDs   bool `json:"ownsPIDs,omitempty"`
	// HostMount is the root of a container that has no mount namespace to take its mounts away.
	HostMount hostMount            `json:"hostMount,omitzero"`
	Keyring   string               `json:"keyring,omitempty"`
	Hooks     *specs.Hooks         `json:"hooks,omitempty"`
	IntelRdt  *specs.LinuxIntelRdt `json:"intelRdt,omitempty"`
	Draft     Draft                `json:"draft,omitzero"`
}

func (rec *record) save(dir string) error {
	encoded, err := json.Marshal(rec)
	if err != nil {
		return err
	}
	return atomicfile.Write(filepath.Join(dir, recordFile), encoded, 0o600)
}

// errTorn marks a record that is not whole. A record is replaced atomically but never flushed, so
// only the machine's end tears it, and that has also ended all that it described.
var errTorn = errors.New("is torn")

// readRecord returns the zero record for a folder that has none yet, and also with [errTorn].
func readRecord(dir string) (rec record, err error) {
	path := filepath.Join(dir, recordFile)
	encoded, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		if _, err = os.Stat(dir); errors.Is(err, fs.ErrNotExist) {
			err = errkind.NotFound.Errorf("container %s does not exist", filepath.Base(dir))
		}
		return record{}, err
	}
	if err != nil {
		return record{}, err
	}
	return decodeRecord(path, encoded)
}

func decodeRecord(path string, encoded []byte) (rec record, err error) {
	err = json.Unmarshal(encoded, &rec)
	switch _, torn := errors.AsType[*json.SyntaxError](err); {
	case torn:
		return record{}, fmt.Errorf("%s %w: %w", path, errTorn, err)
	case rec.Version > recordVersion:
		return record{}, errkind.Unsupported.Errorf("%s has format version %d, and this cri-oci reads up to version %d", path, rec.Version, recordVersion)
	case err != nil:
		return record{}, fmt.Errorf("%s is damaged: %w", path, err)
	case rec.Version < 1:
		return record{}, errkind.Unsupported.Errorf("%s was not written by cri-oci", path)
	}
	return rec, nil
}

func rawEnv(process *specs.Process) map[int][]byte {
	if process == nil {
		return nil
	}
	raw := make(map[int][]byte)
	for i, entry := range process.Env {
		if !utf8.ValidString(entry) {
			raw[i] = []byte(entry)
		}
	}
	return raw
}

func restoreEnv(process *specs.Process, raw map[int][]byte) {
	if process == nil {
		return
	}
	for i := range process.Env {
		if entry, ok := raw[i]; ok {
			process.Env[i] = string(entry)
		}
	}
}
