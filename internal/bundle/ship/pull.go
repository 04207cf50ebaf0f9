package ship

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"

	v1 "github.com/opencontainers/image-spec/specs-go/v1"
	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/bundle"
	"github.com/cri-oci/cri-oci/internal/bundle/sethash"
	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/inroot"
	"github.com/cri-oci/cri-oci/internal/layer"
	"github.com/cri-oci/cri-oci/internal/manifest"
	"github.com/cri-oci/cri-oci/internal/progress"
	"github.com/cri-oci/cri-oci/oci"
)

// download is an image whose layers are still in the registry.
type download struct {
	*Client
	repo     repository
	manifest *manifest.Manifest
	config   *v1.Image
}

// Pull makes the new folder dir a bundle: the one that was pushed, or one that runs an ordinary image.
// Only root may enter it, because a stranger chose its set-user-ID programs and device nodes.
func (c *Client) Pull(ctx context.Context, name, dir string) error {
	repo, err := c.open(ctx, name)
	if err != nil {
		return err
	}
	defer repo.Close()
	return bundle.Create(dir, func(staged string) error {
		top, raw, err := repo.Root(ctx)
		if err != nil {
			return err
		}
		d := download{Client: c, repo: repo}
		if d.manifest, err = manifest.Select(ctx, repo, raw, manifest.Host()); err != nil {
			return err
		}
		if d.config, err = d.manifest.ReadConfig(ctx, repo); err != nil {
			return err
		}
		switch version := d.manifest.Annotations[versionAnnotation]; {
		// An image built on top of a pushed bundle may have inherited the annotations.
		case version == "", version == formatVersion && len(d.manifest.Layers) != 3:
			return d.asImage(ctx, staged)
		case version == formatVersion:
			return d.asBundle(ctx, staged, repo.ref.WithDigest(top.Digest).String())
		default:
			return errkind.Unsupported.Errorf("the bundle was pushed in format version %.20q, and this cri-oci reads version %s", version, formatVersion)
		}
	})
}

func (d *download) flatten(ctx context.Context, index int, dir string) error {
	desc := d.manifest.Layers[index]
	return d.track(desc, func(done *atomic.Int64) error {
		blob, err := d.repo.OpenBlob(ctx, desc)
		if err != nil {
			return err
		}
		want := layer.Digests{Blob: desc.Digest, Diff: d.config.RootFS.DiffIDs[index]}
		return layer.Read(ctx, progress.Count(blob, done), want, func(stream io.Reader) error { return layer.Flatten(dir, stream) })
	})
}

// asImage takes only the process from the image. All else is the standard environment.
func (d *download) asImage(ctx context.Context, dir string) (err error) {
	spec, config := oci.DefaultSpec(), d.config.Config
	root := filepath.Join(dir, spec.Root.Path)
	if err := errors.Join(os.Mkdir(root, 0o755), os.Chmod(root, 0o755)); err != nil {
		return err
	}
	for i := range d.manifest.Layers {
		if err := d.flatten(ctx, i, root); err != nil {
			return err
		}
	}
	p := spec.Process
	p.Terminal, p.Rlimits, p.Cwd = false, nil, path.Join("/", config.WorkingDir)
	if args := slices.Concat(config.Entrypoint, config.Cmd); len(args) > 0 {
		p.Args = args
	}
	if env := slices.DeleteFunc(config.Env, func(entry string) bool { return strings.IndexByte(entry, '=') < 1 }); len(env) > 0 {
		p.Env = env
	}
	if p.User, err = bundle.LookUpUser(root, cmp.Or(config.User, "0")); err != nil {
		return err
	}
	return bundle.WriteSpec(dir, spec)
}

func (d *download) asBundle(ctx context.Context, dir, origin string) error {
	listing, err := d.openEnvelope(ctx, dir)
	if err != nil {
		return fmt.Errorf("the bundle's envelope: %w", err)
	}
	top, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer top.Close()
	root, err := inroot.OpenHow(top, d.manifest.Annotations[rootAnnotation], unix.O_PATH|unix.O_DIRECTORY, unix.RESOLVE_NO_SYMLINKS)
	if err != nil {
		return errkind.Invalid.Errorf("the bundle's root: %w", err)
	}
	defer root.Close()
	if err := d.flatten(ctx, 0, inroot.Path(root)+"/."); err != nil {
		return err
	}
	// Whatever the layers and the listing did, these two steps have the last word.
	if err := errors.Join(listing.Restore(top), markPulled(dir, origin)); err != nil {
		return err
	}
	arrived, err := sethash.Scan(dir)
	if err == nil && strings.TrimSpace(string(arrived.Digest())) != d.manifest.Annotations[digestAnnotation] {
		changes := arrived.Since(listing)
		return errkind.Invalid.Errorf("the bundle did not arrive with the digest that it was pushed with: %s", strings.Join(changes[:min(len(changes), 10)], ", "))
	}
	return err
}

// openEnvelope puts the envelope's files in the place of dir, and returns its listing.
func (d *download) openEnvelope(ctx context.Context, dir string) (sethash.Listing, error) {
	unpacked := dir + ".envelope" // in the scratch folder of [bundle.Create]
	if err := os.Mkdir(unpacked, 0o700); err != nil {
		return nil, err
	}
	if err := d.flatten(ctx, 1, unpacked); err != nil {
		return nil, err
	}
	top, err := os.Open(unpacked)
	if err != nil {
		return nil, err
	}
	defer top.Close()
	text, err := inroot.ReadFile(top, envelopeListing, sethash.MaxListingSize)
	if err != nil {
		return nil, err
	}
	files, err := inroot.OpenHow(top, envelopeFiles, unix.O_PATH|unix.O_DIRECTORY, unix.RESOLVE_NO_SYMLINKS)
	if err != nil {
		return nil, err
	}
	defer files.Close()
	if err := unix.Rename(filepath.Join(unpacked, envelopeFiles), dir); err != nil {
		return nil, err
	}
	return sethash.Parse(text)
}

// markPulled leaves dir with no say in what is the host's.
func markPulled(dir, origin string) error {
	signatures := filepath.Join(dir, bundle.SignaturesDir)
	if info, err := os.Lstat(signatures); err == nil && !info.IsDir() {
		return errkind.Invalid.Errorf("the bundle's %s is not a folder", bundle.SignaturesDir)
	}
	for _, name := range []string{"system.posix_acl_access", "system.posix_acl_default"} {
		_ = unix.Removexattr(dir, name) // mostly there is none
	}
	mark := filepath.Join(dir, bundle.OriginFile)
	if err := errors.Join(os.RemoveAll(filepath.Join(dir, bundle.RuntimeFile)), os.RemoveAll(mark), os.MkdirAll(signatures, 0o755)); err != nil {
		return err
	}
	return errors.Join(os.WriteFile(mark, []byte(origin+"\n"), 0o644), os.Chown(dir, os.Geteuid(), os.Getegid()), os.Chmod(dir, 0o700))
}
