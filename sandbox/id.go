package sandbox

import (
	"crypto/rand"
	"encoding/hex"
	"strings"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

const idLength = 64

func newID() string {
	var random [idLength / 2]byte
	_, _ = rand.Read(random[:]) // It never fails.
	return hex.EncodeToString(random[:])
}

func isID(name string) bool {
	_, err := hex.DecodeString(name)
	return err == nil && len(name) == idLength
}

func idSet(names []string) map[string]bool {
	ids := make(map[string]bool, len(names))
	for _, name := range names {
		if isID(name) {
			ids[name] = true
		}
	}
	return ids
}

func find[T any](all map[string]*T, kind, prefix string) (*T, error) {
	if prefix == "" {
		return nil, errkind.Invalid.Errorf("the %s ID is empty", kind)
	}
	found := all[prefix]
	if len(prefix) < idLength {
		for id, object := range all {
			if !strings.HasPrefix(id, prefix) {
				continue
			}
			if found != nil {
				return nil, errkind.Invalid.Errorf("more than one %s has an ID that begins with %s", kind, prefix)
			}
			found = object
		}
	}
	if found == nil {
		return nil, errkind.NotFound.Errorf("%s %s does not exist", kind, prefix)
	}
	return found, nil
}
