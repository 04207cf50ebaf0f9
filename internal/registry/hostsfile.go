package registry

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"
	"golang.org/x/net/http/httpguts"
	"k8s.io/klog/v2"
)

// hostsFile is containerd's hosts.toml.
type hostsFile struct {
	hostEntry
	Server string               `toml:"server"`
	Host   map[string]hostEntry `toml:"host"`
}

type hostEntry struct {
	Capabilities []string       `toml:"capabilities"`
	CA           any            `toml:"ca"`     // a file, or a list of them
	Client       any            `toml:"client"` // a file, or a list of files and [certificate, key] pairs
	SkipVerify   *bool          `toml:"skip_verify"`
	Header       map[string]any `toml:"header"` // a value, or a list of them
	OverridePath bool           `toml:"override_path"`
	DialTimeout  string         `toml:"dial_timeout"`
}

// parseHostsFile resolves relative file names against dir.
func parseHostsFile(text []byte, dir string) ([]host, error) {
	var file hostsFile
	err := toml.NewDecoder(bytes.NewReader(text)).DisallowUnknownFields().Decode(&file)
	if unknown, ok := errors.AsType[*toml.StrictMissingError](err); ok {
		// containerd ignores these, and its files must work as they are.
		for _, e := range unknown.Errors {
			line, _ := e.Position()
			klog.InfoS("Ignoring an unknown key of hosts.toml", "folder", dir, "line", line, "key", strings.Join(e.Key(), "."))
		}
	} else if syntax, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ := syntax.Position()
		return nil, fmt.Errorf("line %d: %w", line, err)
	} else if err != nil {
		return nil, err
	}
	var hosts []host
	for _, address := range mirrorOrder(text, file.Host) {
		h, err := file.Host[address].host(address, dir)
		if err != nil {
			return nil, fmt.Errorf("host %q: %w", address, err)
		}
		hosts = append(hosts, h)
	}
	server, err := file.host(file.Server, dir)
	return append(hosts, server), err
}

// mirrorOrder lists the mirrors as their tables stand in the file, which a map forgets.
func mirrorOrder(text []byte, mirrors map[string]hostEntry) []string {
	var order []string
	add := func(address string) {
		if _, ok := mirrors[address]; ok && !slices.Contains(order, address) {
			order = append(order, address)
		}
	}
	var p unstable.Parser
	for p.Reset(text); p.NextExpression(); {
		if e := p.Expression(); e.Kind == unstable.Table || e.Kind == unstable.KeyValue {
			for key := e.Key(); key.Next(); {
				add(string(key.Node().Data))
			}
		}
	}
	for _, address := range slices.Sorted(maps.Keys(mirrors)) { // those in one inline table
		add(address)
	}
	return order
}

func (e hostEntry) host(address, dir string) (h host, err error) {
	h.skipVerify = e.SkipVerify
	if address != "" {
		if h.url, err = apiRoot(address, e.OverridePath); err != nil {
			return h, err
		}
	}
	if h.can, err = parseCapabilities(e.Capabilities); err != nil {
		return h, err
	}
	if h.dialTimeout, err = time.ParseDuration(cmp.Or(e.DialTimeout, "0")); err != nil || h.dialTimeout < 0 {
		return h, fmt.Errorf("dial_timeout %q is not a duration such as \"5s\"", e.DialTimeout)
	}
	if h.header, err = parseHeader(e.Header); err != nil {
		return h, err
	}
	var ok bool
	if h.cas, ok = files(e.CA, dir); !ok {
		return h, errors.New("ca is neither a file name nor a list of them")
	}
	for _, client := range list(e.Client) {
		pair, ok := files(client, dir)
		if !ok || len(pair) < 1 || len(pair) > 2 {
			return h, errors.New("client is neither a file name nor a list of [certificate, key] pairs")
		}
		if key := pair[len(pair)-1]; key == filepath.Clean(dir) { // ["both.pem", ""]
			pair = pair[:1]
		}
		h.clients = append(h.clients, keyPair{pair[0], pair[len(pair)-1]})
	}
	return h, nil
}

func apiRoot(address string, overridePath bool) (*url.URL, error) {
	if !strings.Contains(address, "://") {
		address = "https://" + address
	}
	u, err := url.Parse(address)
	if err != nil || u.Host == "" || u.Scheme != "https" && u.Scheme != "http" {
		return nil, fmt.Errorf("%q is not an HTTP or HTTPS address", address)
	}
	root := strings.TrimSuffix(path.Clean("/"+u.Path), "/")
	if !overridePath && !strings.HasSuffix(root, "/v2") {
		root += "/v2"
	}
	return &url.URL{Scheme: u.Scheme, Host: u.Host, Path: root}, nil
}

func parseCapabilities(names []string) (capability, error) {
	if len(names) == 0 {
		return canAll, nil
	}
	var can capability
	for _, name := range names {
		switch strings.ToLower(name) {
		case "pull":
			can |= canPull
		case "resolve":
			can |= canResolve
		case "push":
			can |= canPush
		case "referrers": // nothing here asks for them
		default:
			return 0, fmt.Errorf("capability %q is none of pull, resolve, push and referrers", name)
		}
	}
	return can, nil
}

func parseHeader(table map[string]any) (http.Header, error) {
	header := http.Header{}
	for name, values := range table {
		for _, value := range list(values) {
			text, ok := value.(string)
			if !ok || !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(text) {
				return nil, fmt.Errorf("header %q is not a valid name with one-line strings for values", name)
			}
			header.Add(name, text)
		}
	}
	return header, nil
}

// list reads a TOML value that may be absent, single or an array.
func list(value any) []any {
	if array, ok := value.([]any); ok || value == nil {
		return array
	}
	return []any{value}
}

func files(value any, dir string) (paths []string, ok bool) {
	for _, item := range list(value) {
		name, ok := item.(string)
		if !ok {
			return nil, false
		}
		if !filepath.IsAbs(name) {
			name = filepath.Join(dir, name)
		}
		paths = append(paths, name)
	}
	return paths, true
}
