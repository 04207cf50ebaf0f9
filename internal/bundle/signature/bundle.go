package signature

import (
	"errors"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/cri-oci/cri-oci/internal/atomicfile"
	"github.com/cri-oci/cri-oci/internal/bundle"
	"github.com/cri-oci/cri-oci/internal/bundle/sethash"
	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/inroot"
)

const (
	// listingFile is the bundle as it was when it was last signed. It only serves to name changes.
	listingFile      = bundle.SignaturesDir + "/listing"
	maxSignatureSize = 1 << 20
	maxSignatures    = 256 // of one scheme
	maxNamedChanges  = 50
)

// Content is what is signed.
type Content struct {
	Digest  []byte
	Listing sethash.Listing // nil if the bundle's own program made the digest
}

// Scan reads every byte of the bundle in dir.
func Scan(dir string) (Content, error) {
	if err := bundle.CheckPresent(dir); err != nil {
		return Content{}, err
	}
	listing, err := sethash.Scan(dir)
	if err != nil {
		return Content{}, err
	}
	return Content{listing.Digest(), listing}, nil
}

// Sign stores a signature of content under a name, and returns its path from the bundle's top.
func Sign(dir, name string, key Key, content Content) (string, error) {
	if !filepath.IsLocal(name) || strings.ContainsAny(name, "/\x00") {
		return "", errkind.Invalid.Errorf("%q cannot name a signature's file", name)
	}
	signature, err := key.sign(content.Digest)
	if err != nil {
		return "", err
	}
	top, err := os.OpenFile(dir, unix.O_PATH|unix.O_DIRECTORY, 0)
	if err != nil {
		return "", err
	}
	defer top.Close()
	if content.Listing != nil {
		if err := write(top, listingFile, content.Listing.Bytes()); err != nil {
			return "", err
		}
	}
	scheme, extension := key.place()
	name = path.Join(bundle.SignaturesDir, scheme, name+extension)
	return name, write(top, name, signature)
}

// write follows no link: in a stranger's bundle, one could lead to the host's files or the bundle's own.
func write(top *os.File, name string, data []byte) error {
	folder := top
	for part := range strings.SplitSeq(path.Dir(name), "/") {
		err := unix.Mkdirat(int(folder.Fd()), part, 0o755)
		if err == nil || errors.Is(err, unix.EEXIST) {
			folder, err = inroot.OpenHow(folder, part, unix.O_PATH|unix.O_DIRECTORY, unix.RESOLVE_NO_SYMLINKS)
		}
		if err != nil {
			return fmt.Errorf("write %s: %w", name, err)
		}
		defer folder.Close()
	}
	target := inroot.Path(folder) + "/" + path.Base(name)
	if err := atomicfile.WriteSync(target, data, 0o644); err != nil {
		return fmt.Errorf("write %s: %w", name, err)
	}
	return nil
}

// Verify succeeds if one of the keys has signed content, and says which signature shows that.
func Verify(dir string, keys []Key, content Content) (string, error) {
	top, err := os.OpenFile(dir, unix.O_PATH|unix.O_DIRECTORY, 0)
	if err != nil {
		return "", err
	}
	defer top.Close()
	signer, refusals := findSigner(top, keys, content.Digest)
	switch {
	case signer != "":
		return signer, nil
	case len(refusals) == 0:
		return "", errkind.Unauthorized.Errorf("the bundle is not signed: it has no signature in the scheme of a given key")
	}
	if changes := changesSinceSigning(top, keys, content.Listing); len(changes) > 0 {
		if more := len(changes) - maxNamedChanges; more > 0 {
			changes = append(changes[:maxNamedChanges], fmt.Sprintf("and %d more", more))
		}
		return "", errkind.Unauthorized.Errorf("the bundle is not as it was signed: %s", strings.Join(changes, ", "))
	}
	return "", errkind.Unauthorized.Errorf("no given key has signed the bundle as it is: %s", strings.Join(refusals, "; "))
}

func findSigner(top *os.File, keys []Key, digest []byte) (signer string, refusals []string) {
	for _, key := range keys {
		scheme, _ := key.place()
		for _, name := range list(top, path.Join(bundle.SignaturesDir, scheme)) {
			signature, err := inroot.ReadFile(top, name, maxSignatureSize)
			if err == nil {
				signer, err = key.verify(digest, signature)
			}
			if err == nil {
				return fmt.Sprintf("%q by %s", name, signer), nil
			}
			refusals = append(refusals, fmt.Sprintf("%q: %v", name, err))
		}
	}
	return "", refusals
}

// list returns the paths of what is in a folder, which need not exist.
func list(top *os.File, dir string) []string {
	folder, err := inroot.OpenHow(top, dir, unix.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return nil
	}
	defer folder.Close()
	names, _ := folder.Readdirnames(maxSignatures)
	for i, name := range names {
		names[i] = path.Join(dir, name)
	}
	return names
}

// changesSinceSigning believes the stored listing only if one of the keys has signed it.
func changesSinceSigning(top *os.File, keys []Key, now sethash.Listing) []string {
	text, _ := inroot.ReadFile(top, listingFile, sethash.MaxListingSize)
	then, err := sethash.Parse(text)
	if now == nil || err != nil || then.Check() != nil {
		return nil
	}
	if signer, _ := findSigner(top, keys, then.Digest()); signer == "" {
		return nil
	}
	return now.Since(then)
}
