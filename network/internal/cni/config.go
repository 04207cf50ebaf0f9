package cni

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/containernetworking/cni/libcni"
	"github.com/containernetworking/cni/pkg/utils"
	"github.com/containernetworking/cni/pkg/version"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/textfile"
)

const maxConfigSize = 1 << 20

// Config is a network's configuration: a list of plugins.
type Config struct {
	Path string
	list *libcni.NetworkConfigList
}

// Load reads the configuration file in dir whose name sorts first. It never falls back to a
// later one, which would put a pod on the wrong network while the first is being rewritten.
func Load(dir string) (*Config, error) {
	paths, err := configFiles(dir, ".conflist", ".conf", ".json")
	if err != nil {
		return nil, errkind.Unavailable.Errorf("CNI configuration: %w", err)
	}
	if len(paths) == 0 {
		return nil, errkind.Unavailable.Errorf("%s holds no CNI configuration (.conflist, .conf or .json)", dir)
	}
	list, err := readList(paths[0])
	if err != nil {
		return nil, errkind.Unavailable.Errorf("CNI configuration %w", err)
	}
	return &Config{Path: paths[0], list: list}, nil
}

// JSON returns the configuration as one list, with every plugin in it.
func (c *Config) JSON() json.RawMessage { return encodeList(c.list, c.list.Plugins) }

// configFiles lists dir in order of name, without the hidden files that editors and macOS leave.
func configFiles(dir string, extensions ...string) ([]string, error) {
	paths, err := libcni.ConfFiles(dir, extensions)
	return slices.DeleteFunc(paths, func(path string) bool { return strings.HasPrefix(filepath.Base(path), ".") }), err
}

func readList(path string) (*libcni.NetworkConfigList, error) {
	text, err := readJSON(path)
	if err != nil {
		return nil, err
	}
	list, err := parseList(text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if !list.LoadOnlyInlinedPlugins {
		more, err := readPlugins(filepath.Join(filepath.Dir(path), list.Name))
		if err != nil {
			return nil, err
		}
		list.Plugins = append(list.Plugins, more...)
	}
	if len(list.Plugins) == 0 {
		return nil, fmt.Errorf("%s names no plugin", path)
	}
	return list, nil
}

// readPlugins reads the folder named after a network, whose files each add a plugin to its list.
func readPlugins(dir string) ([]*libcni.PluginConfig, error) {
	paths, err := configFiles(dir, ".conf")
	if err != nil {
		return nil, err
	}
	var plugins []*libcni.PluginConfig
	for _, path := range paths {
		text, err := readJSON(path)
		if err != nil {
			return nil, err
		}
		plugin, err := libcni.NetworkPluginConfFromBytes(text)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		plugins = append(plugins, plugin)
	}
	return plugins, nil
}

// readJSON returns the text of a file that holds a JSON object, or the line on which it does not.
func readJSON(path string) ([]byte, error) {
	text, err := textfile.Read(path, maxConfigSize)
	if err != nil {
		return nil, err
	}
	if !utf8.Valid(text) {
		return nil, fmt.Errorf("%s is not UTF-8: save it as that", path)
	}
	err = json.Unmarshal(text, new(map[string]json.RawMessage))
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		return nil, fmt.Errorf("%s:%d: %w", path, 1+bytes.Count(text[:max(syntax.Offset-1, 0)], []byte("\n")), err)
	}
	if err != nil {
		return nil, fmt.Errorf("%s does not hold a JSON object", path)
	}
	return text, nil
}

// parseList takes a list of plugins or a single one, whatever the file's name says.
func parseList(text []byte) (*libcni.NetworkConfigList, error) {
	list, err := libcni.NetworkConfFromBytes(text)
	if err != nil {
		return nil, err
	}
	if plugin, err := libcni.NetworkPluginConfFromBytes(text); err == nil && len(list.Plugins) == 0 {
		list.Plugins = []*libcni.PluginConfig{plugin}
	}
	if utils.ValidateNetworkName(list.Name) != nil {
		return nil, fmt.Errorf("the name %q must be letters, digits, _, . and -", list.Name)
	}
	if supported := version.All.SupportedVersions(); list.CNIVersion != "" && !slices.Contains(supported, list.CNIVersion) {
		return nil, fmt.Errorf("cniVersion %q is not one of %s", list.CNIVersion, strings.Join(supported, ", "))
	}
	return list, nil
}

// encodeList returns a list that needs no other file, with list's settings and the given plugins.
func encodeList(list *libcni.NetworkConfigList, plugins []*libcni.PluginConfig) json.RawMessage {
	flat := struct {
		Version   string            `json:"cniVersion,omitempty"`
		Name      string            `json:"name"`
		DisableGC bool              `json:"disableGC,omitempty"`
		Plugins   []json.RawMessage `json:"plugins"`
	}{Version: list.CNIVersion, Name: list.Name, DisableGC: list.DisableGC}
	for _, plugin := range plugins {
		flat.Plugins = append(flat.Plugins, plugin.Bytes)
	}
	data, _ := json.Marshal(flat) // every part has been parsed as JSON
	return data
}

// idle reports whether plugin is one of the reference plugins that only acts on a capability,
// and has been given nothing to act on. Running it would cost a process and change nothing.
func idle(plugin *libcni.PluginConfig, capabilities map[string]json.RawMessage) bool {
	var capability string
	harmless := []string{"type", "name", "cniVersion", "capabilities"}
	switch plugin.Network.Type {
	case "portmap":
		capability = PortMappings
		harmless = append(harmless, "snat", "backend", "masqAll", "markMasqBit", "externalSetMarkChain", "conditionsV4", "conditionsV6")
	case "bandwidth":
		capability = Bandwidth
	default:
		return false
	}
	var settings map[string]json.RawMessage
	if capabilities[capability] != nil || json.Unmarshal(plugin.Bytes, &settings) != nil {
		return false
	}
	maps.DeleteFunc(settings, func(key string, _ json.RawMessage) bool { return slices.Contains(harmless, key) })
	return len(settings) == 0
}
