// Package image pulls, stores and mounts container images.
package image

import (
	"context"
	"errors"
	"io"
	"os"
	"time"

	"github.com/opencontainers/go-digest"
	v1 "github.com/opencontainers/image-spec/specs-go/v1"
)

// Options are a store's settings. The zero value of each is its default.
type Options struct {
	HostsDirs        []string      // folders of <host>/hosts.toml; the first that knows a host wins
	ImportDir        string        // archives that are imported in the background by Open
	Pinned           []string      // references, or prefixes that end in *
	Quota            int64         // bytes of each writable layer; 0 is no limit
	Concurrency      int           // layers in flight on the node; default 8
	AllowForeignURLs bool          // follow a layer's own URLs
	StallTimeout     time.Duration // default 30 s
}

// Store holds a node's images and the writable layers of its containers.
type Store struct{}

// Image is an immutable view of a stored image.
type Image struct {
	ID      digest.Digest // of its configuration
	Tags    []string      // docker.io/library/nginx:latest
	Digests []string      // docker.io/library/nginx@sha256:...
	Size    int64         // bytes on disk
	Pinned  bool
	Spec    v1.Image // without History
}

// Credentials are for one registry.
type Credentials struct {
	Username, Password, IdentityToken, RegistryToken string
	Server                                           string // whom they are for; empty is the image's registry
}

// PullOptions modify one pull.
type PullOptions struct {
	Credentials Credentials
}

// Usage is space on disk at a moment.
type Usage struct {
	Bytes, Inodes int64
	Time          time.Time
}

// MountOptions modify a mount of an image.
type MountOptions struct {
	UserNS *os.File // ID-map the image's files into this user namespace
	Label  string   // SELinux mount label
}

// Metrics are counters since Open, and the pulls in flight.
type Metrics struct {
	Images, Pulls, FailedPulls, DownloadedBytes int64
	PullTime                                    time.Duration
	Active                                      []Progress
}

// Progress is the state of a pull.
type Progress struct {
	Ref        string
	Done, Size int64
}

// Accounts are an image's /etc/passwd and /etc/group.
type Accounts struct{}

// User is a resolved user.
type User struct {
	UID, GID uint32
	Groups   []uint32 // the groups of /etc/group that list the user by name
	Name     string   // empty if /etc/passwd has no such user
	Home     string
}

var errPending = errors.New("the image store is not built yet")

func Open(dir string, opts Options) (*Store, error) { return nil, errPending }
func (s *Store) Reconfigure(opts Options) error     { return errPending }
func (s *Store) Close() error                       { return errPending }
func (s *Store) Dir() string                        { return "" }
func (s *Store) Usage() Usage                       { return Usage{} }
func (s *Store) Metrics() Metrics                   { return Metrics{} }
func (s *Store) List() []*Image                     { return nil }

// Resolve finds an image by name, ID or ID prefix; else errkind.NotFound (or Invalid).
func (s *Store) Resolve(ref string) (*Image, error) { return nil, errPending }

// Remove removes an image with all its names; errkind.NotFound if there is none.
func (s *Store) Remove(ref string) error { return errPending }
func (s *Store) Pull(ctx context.Context, ref string, opts PullOptions) (*Image, error) {
	return nil, errPending
}
func (s *Store) Import(ctx context.Context, r io.Reader, name string) ([]*Image, error) {
	return nil, errPending
}

// CreateRoot makes container id's writable layer over img and returns the overlay as a detached mount.
func (s *Store) CreateRoot(id string, img *Image, opts MountOptions) (*os.File, error) {
	return nil, errPending
}

// MountImage returns subPath of img as a detached read-only mount, and keeps img's files until RemoveRoot(id).
func (s *Store) MountImage(id string, img *Image, subPath string, opts MountOptions) (*os.File, error) {
	return nil, errPending
}

// CreateVolume returns a host folder for an image's VOLUME, a copy of path in root (the mount from CreateRoot).
func (s *Store) CreateVolume(id string, root *os.File, path string) (string, error) {
	return "", errPending
}

// RemoveRoot releases all that container id holds. It can be repeated.
func (s *Store) RemoveRoot(id string) error { return errPending }

// Roots lists the containers that hold something, for the sweep at start.
func (s *Store) Roots() []string { return nil }

// RootUsage answers from memory or the quota; it never walks.
func (s *Store) RootUsage(id string) Usage { return Usage{} }

// Accounts reads img's user files once and caches them.
func (s *Store) Accounts(img *Image) (*Accounts, error) { return nil, errPending }

// Lookup resolves "", "user", "uid", "user:group", "uid:gid" and their mixtures.
func (a *Accounts) Lookup(spec string) (User, error) { return User{}, errPending }
