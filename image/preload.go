package image

import (
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"syscall"

	"github.com/opencontainers/go-digest"
	"k8s.io/klog/v2"

	"github.com/cri-oci/cri-oci/internal/atomicfile"
	"github.com/cri-oci/cri-oci/internal/errkind"
)

const importsFile = "imports.json"

// importsRecord remembers what each archive of the import folder held, so that a start reads
// only those that are new, or whose images have been removed.
type importsRecord struct {
	Version  int                       `json:"version"`
	Archives map[string]importedRecord `json:"archives"`
}

type importedRecord struct {
	Size    int64           `json:"size"`
	Changed int64           `json:"changed"` // ctime, which no copying tool can preserve
	Images  []digest.Digest `json:"images"`
}

// importFolder imports the archives in dir, in the order of their names, and pins their images.
func (s *Store) importFolder(dir string) {
	if dir == "" {
		return
	}
	names, err := list(dir)
	if err != nil {
		klog.ErrorS(err, "Cannot read the folder of image archives")
		return
	}
	var before importsRecord
	readErr := readVersioned(s.path(importsFile), &before)
	after := importsRecord{Version: formatVersion, Archives: map[string]importedRecord{}}
	for _, name := range names {
		path := filepath.Join(dir, name)
		info, err := os.Stat(path)
		if strings.HasPrefix(name, ".") || err == nil && !info.Mode().IsRegular() {
			continue
		}
		var archive importedRecord
		if err == nil {
			archive, err = s.importOnce(path, info, before.Archives[path])
		}
		if s.pin(archive.Images); s.ctx.Err() != nil {
			return
		}
		if err != nil {
			klog.ErrorS(err, "Cannot import an image archive", "file", path)
			continue
		}
		after.Archives[path] = archive
	}
	unchanged := len(before.Archives)+len(after.Archives) == 0 || reflect.DeepEqual(before, after)
	if unchanged || errors.Is(readErr, errkind.Unsupported) {
		return
	}
	raw, _ := json.Marshal(after)
	if err := atomicfile.Write(s.path(importsFile), raw, 0o600); err != nil {
		klog.ErrorS(err, "Cannot note the imported archives, so the next start reads them again")
	}
}

func (s *Store) importOnce(path string, info os.FileInfo, last importedRecord) (importedRecord, error) {
	now := importedRecord{Size: info.Size(), Changed: info.Sys().(*syscall.Stat_t).Ctim.Nano()}
	isGone := func(id digest.Digest) bool {
		_, err := s.Resolve(id.String())
		return err != nil
	}
	if now.Size == last.Size && now.Changed == last.Changed && !slices.ContainsFunc(last.Images, isGone) {
		return last, nil
	}
	file, err := os.Open(path)
	if err != nil {
		return now, err
	}
	defer file.Close()
	images, err := s.Import(s.ctx, file, "")
	for _, img := range images {
		klog.InfoS("Imported image", "file", path, "id", img.ID, "tags", img.Tags)
		now.Images = append(now.Images, img.ID)
	}
	return now, err
}

// pin protects images that no registry may be able to give back.
func (s *Store) pin(ids []digest.Digest) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, id := range ids {
		if s.preloaded[id] = true; s.images[id] != nil {
			s.refresh(s.images[id])
		}
	}
}
