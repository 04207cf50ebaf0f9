package bundle

import (
	"errors"
	"os"

	"github.com/cri-oci/cri-oci/internal/inroot"
	"github.com/cri-oci/cri-oci/internal/problems"
	"github.com/cri-oci/cri-oci/oci"
)

// Validate lists every problem of the bundle in dir that can be seen without running it.
func Validate(dir string) problems.List {
	b, err := load(dir, "")
	if b != nil {
		err = problems.Of(err, oci.Validate(b.Spec), b.Draft.Validate(), b.checkFiles())
	}
	l, _ := errors.AsType[problems.List](problems.Of(err))
	return l
}

func (b *Bundle) checkFiles() error {
	if b.RootPath() == "" {
		return nil // a problem of the spec
	}
	root, err := b.openRoot()
	if err != nil {
		return err
	}
	defer root.Close()
	var l problems.List
	for i, m := range b.Spec.Mounts {
		if _, err := os.Stat(b.hostPath(m.Source)); err != nil && isBind(m) {
			l.Add(problems.Index("mounts", i)+".source", "%v", err)
		}
		if b.Draft.FixedMountPoints && inRoot(m.Destination, b.Spec.Mounts[:i]) {
			point, err := inroot.Open(root, m.Destination)
			if err != nil {
				l.Add(problems.Index("mounts", i), "the root file system has no mount point %s", m.Destination)
			}
			_ = point.Close() // it may be nil
		}
	}
	return l.Err()
}
