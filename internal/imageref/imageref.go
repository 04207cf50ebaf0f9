// Package imageref parses the names of images, with Docker's short forms.
//
// It accepts what github.com/distribution/reference accepts, and a test holds it to that. That
// package compiles its expressions at start-up, which every short-lived command would pay for.
package imageref

import (
	"regexp"
	"strings"
	"sync"

	"github.com/opencontainers/go-digest"

	// go-digest knows only the algorithms that are linked in.
	_ "crypto/sha256"
	_ "crypto/sha512"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// DockerHub is the registry of a name that gives none.
const DockerHub = "docker.io"

const (
	maxPath = 255
	maxTag  = 128
	maxName = 1024
)

// Ref is a full name. It has a tag, a digest, or both.
type Ref struct {
	Host   string // docker.io
	Path   string // library/nginx
	Tag    string
	Digest digest.Digest
}

type grammar struct{ host, path, tag, id *regexp.Regexp }

var syntax = sync.OnceValue(func() grammar {
	const (
		label = `[a-zA-Z0-9]([a-zA-Z0-9-]*[a-zA-Z0-9])?`
		step  = `[a-z0-9]+(([._]|__|-+)[a-z0-9]+)*`
	)
	return grammar{
		// A host with an underscore is no DNS name, but passes for a step of the path.
		host: regexp.MustCompile(`^((` + label + `(\.` + label + `)*|\[[a-fA-F0-9:]+\])(:[0-9]+)?|` + step + `)$`),
		path: regexp.MustCompile(`^` + step + `(/` + step + `)*$`),
		tag:  regexp.MustCompile(`^\w[\w.-]*$`),
		id:   regexp.MustCompile(`^[a-f0-9]+$`),
	}
})

// Parse completes a name: "nginx" is docker.io/library/nginx:latest.
func Parse(s string) (Ref, error) {
	if len(s) > maxName {
		return Ref{}, errkind.Invalid.Errorf("an image name of %d bytes is too long", len(s))
	}
	invalid := func(why string) (Ref, error) {
		return Ref{}, errkind.Invalid.Errorf("image name %q is invalid: %s", s, why)
	}
	name, sum, hasDigest := strings.Cut(s, "@")
	r := Ref{Digest: digest.Digest(sum)}
	colon := strings.LastIndexByte(name, ':')
	hasTag := colon > strings.LastIndexByte(name, '/')
	if hasTag {
		name, r.Tag = name[:colon], name[colon+1:]
	} else if !hasDigest {
		r.Tag = "latest"
	}
	r.Host, r.Path = split(name)

	switch g := syntax(); {
	case s == "":
		return invalid("it is empty")
	case len(s) == 64 && g.id.MatchString(s):
		return invalid("it is an image ID")
	case strings.Contains(s, "://"):
		return invalid("it must not start with a URL scheme")
	case !g.host.MatchString(r.Host):
		return invalid("its registry is not a host name")
	case len(r.Path) > maxPath:
		return invalid("its repository is longer than 255 characters")
	case !g.path.MatchString(r.Path):
		return invalid("a repository is lower-case letters and digits, joined by . _ - or /")
	case hasTag && (len(r.Tag) > maxTag || !g.tag.MatchString(r.Tag)):
		return invalid("a tag is up to 128 letters, digits and _ . -")
	case hasDigest && r.Digest.Validate() != nil:
		return invalid("a digest is sha256: and 64 lower-case hexadecimal digits")
	}
	return r, nil
}

func split(name string) (host, path string) {
	host, path, ok := strings.Cut(name, "/")
	if !ok || host != "localhost" && !strings.ContainsAny(host, ".:") && host == strings.ToLower(host) {
		host, path = DockerHub, name
	}
	if host == "index.docker.io" {
		host = DockerHub
	}
	if host == DockerHub && !strings.Contains(path, "/") {
		path = "library/" + path
	}
	return host, path
}

// Repository is the name without tag and digest.
func (r Ref) Repository() string { return r.Host + "/" + r.Path }

// String is the name by which the image is found. A digest makes the tag a mere comment.
func (r Ref) String() string {
	if r.Digest != "" {
		return r.Repository() + "@" + r.Digest.String()
	}
	return r.Repository() + ":" + r.Tag
}

// WithDigest names the manifest d of the same repository.
func (r Ref) WithDigest(d digest.Digest) Ref { return Ref{Host: r.Host, Path: r.Path, Digest: d} }

// CompletePattern completes a short name, or the start of one and "*", as [Parse] would.
func CompletePattern(pattern string) (string, error) {
	prefix, isPrefix := strings.CutSuffix(pattern, "*")
	if !isPrefix {
		ref, err := Parse(pattern)
		return ref.String(), err
	}
	if prefix == "" {
		return pattern, nil
	}
	const rest = "x"
	ref, err := Parse(prefix + rest)
	if err != nil {
		return "", errkind.Invalid.Errorf("%q is not the start of an image name and one *", pattern)
	}
	if prefix == DockerHub+"/" { // all of it, not only its library
		return pattern, nil
	}
	return strings.TrimSuffix(strings.TrimSuffix(ref.String(), ":latest"), rest) + "*", nil
}
