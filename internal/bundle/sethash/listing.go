// Package sethash computes a bundle's digest: a hash of the hashes of its resources, in order.
//
// A [Listing] has one line for each resource. The digest follows from the listing alone, so it
// can be brought up to date from the changed files, and two listings show which files differ.
// docs/bundles.md specifies both.
package sethash

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

const (
	headerPrefix = "cri-oci set hash "
	header       = headerPrefix + "1\n"
	hashLength   = 2 * sha256.Size

	// MaxListingSize is enough for about five million resources.
	MaxListingSize = 1 << 30
)

// kind is one of the eight kinds of resource.
type kind string

const (
	file     kind = "file"
	dir      kind = "dir"
	hardLink kind = "hardlink"
	symlink  kind = "symlink"
	char     kind = "char"
	block    kind = "block"
	fifo     kind = "fifo"
	socket   kind = "socket"
)

// resource is all that the digest fixes about one name.
type resource struct {
	path           string
	kind           kind
	mode, uid, gid uint32
	detail         string // a content hash, a link's target, or device numbers
	xattrs         map[string]string
}

// line is a resource's hash, a space, and its record. It ends in a newline.
type line []byte

func (r *resource) line() line {
	record := fmt.Appendf(nil, "%s %s %04o %d %d %s", escape(r.path), r.kind, r.mode, r.uid, r.gid, escape(r.detail))
	for _, name := range slices.Sorted(maps.Keys(r.xattrs)) {
		record = fmt.Appendf(record, " %s=%s", escape(name), escape(r.xattrs[name]))
	}
	record = append(record, '\n')
	return fmt.Appendf(nil, "%x %s", sha256.Sum256(record), record)
}

func escape(text string) string {
	var escaped strings.Builder
	for _, c := range []byte(text) {
		if c <= ' ' || c > '~' || c == '%' || c == '=' {
			fmt.Fprintf(&escaped, "%%%02X", c)
		} else {
			escaped.WriteByte(c)
		}
	}
	return escaped.String()
}

func unescape(text string) string {
	plain, _ := url.PathUnescape(text) // a bad escape gives a record that matches no resource
	return plain
}

func (l line) record() []byte { return l[hashLength+1:] }

func (l line) path() string {
	path, _, _ := bytes.Cut(l.record(), []byte(" "))
	return unescape(string(path))
}

func (l line) resource() (r resource, err error) {
	fields := strings.Split(strings.TrimSuffix(string(l.record()), "\n"), " ")
	if len(fields) < 6 {
		return r, errkind.Invalid.Errorf("the listing's line for %q is cut short", l.path())
	}
	r = resource{path: l.path(), kind: kind(fields[1]), detail: unescape(fields[5]), xattrs: map[string]string{}}
	if _, err := fmt.Sscanf(strings.Join(fields[2:5], " "), "%o %d %d", &r.mode, &r.uid, &r.gid); err != nil {
		return r, errkind.Invalid.Errorf("the listing's line for %q is malformed: %w", r.path, err)
	}
	for _, attribute := range fields[6:] {
		name, value, _ := strings.Cut(attribute, "=")
		r.xattrs[unescape(name)] = unescape(value)
	}
	return r, nil
}

// Listing is the lines of a bundle's resources, in the order of their paths.
type Listing []line

// Digest returns the text that is signed: "sha256:", the set hash, and a newline.
func (l Listing) Digest() []byte {
	hash := sha256.New()
	text := append(make([]byte, 0, 4096), header...) // SHA-256 is much faster on many blocks at once
	for _, line := range l {
		if len(text)+hashLength >= cap(text) {
			hash.Write(text)
			text = text[:0]
		}
		text = append(append(text, line[:hashLength]...), '\n')
	}
	hash.Write(text)
	return fmt.Appendf(nil, "sha256:%x\n", hash.Sum(nil))
}

// Bytes returns the listing as it is stored.
func (l Listing) Bytes() []byte {
	size := len(header)
	for _, line := range l {
		size += len(line)
	}
	text := append(make([]byte, 0, size), header...)
	for _, line := range l {
		text = append(text, line...)
	}
	return text
}

// Parse reads a stored listing. It takes each line's hash on trust; see [Listing.Check].
func Parse(text []byte) (Listing, error) {
	rest, ok := bytes.CutPrefix(text, []byte(header))
	if !ok {
		if first, _, _ := bytes.Cut(text, []byte("\n")); bytes.HasPrefix(first, []byte(headerPrefix)) {
			return nil, errkind.Unsupported.Errorf("the listing begins with %.40q, and this cri-oci reads %q", first, strings.TrimSpace(header))
		}
		return nil, errkind.Invalid.Errorf("it is not the listing of a bundle")
	}
	const shortestLine = hashLength + 3
	listing := make(Listing, 0, len(rest)/shortestLine) // room that stays untouched costs less than counting
	for text := range bytes.Lines(rest) {
		if len(text) < shortestLine || text[hashLength] != ' ' || text[len(text)-1] != '\n' {
			return nil, errkind.Invalid.Errorf("line %d of the listing is malformed", len(listing)+2)
		}
		listing = append(listing, text)
	}
	return listing, nil
}

// Check makes sure that each record has the hash beside it, so that the digest vouches for the records.
func (l Listing) Check() error {
	for i, line := range l {
		if sum := sha256.Sum256(line.record()); hex.EncodeToString(sum[:]) != string(line[:hashLength]) {
			return errkind.Invalid.Errorf("line %d of the listing does not match its hash", i+2)
		}
	}
	return nil
}

// Since describes each resource that is not as it was in old, in order.
func (l Listing) Since(old Listing) (changes []string) {
	for len(l)+len(old) > 0 {
		switch {
		case len(old) == 0 || len(l) > 0 && l[0].path() < old[0].path():
			changes, l = append(changes, "added "+escape(l[0].path())), l[1:]
		case len(l) == 0 || l[0].path() > old[0].path():
			changes, old = append(changes, "removed "+escape(old[0].path())), old[1:]
		default:
			if !bytes.Equal(l[0], old[0]) {
				changes = append(changes, "changed "+escape(l[0].path()))
			}
			l, old = l[1:], old[1:]
		}
	}
	return changes
}
