package config

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/spf13/pflag"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/textfile"
	"github.com/cri-oci/cri-oci/network"
)

const maxFileSize = 1 << 20

// Source is where a command's configuration comes from: the defaults, under a file, under flags.
type Source struct {
	flags *pflag.FlagSet
	path  string
	given Config // holds the flags' values
}

// NewSource adds the configuration's flags to a command's.
func NewSource(flags *pflag.FlagSet) *Source {
	s, d := &Source{flags: flags}, Default()
	flags.StringVar(&s.path, "config", DefaultPath, "the configuration `file`; the default one need not exist")
	flags.StringVar(&s.given.Listen, "listen", d.Listen, "the `socket` that the kubelet and crictl connect to")
	flags.StringVar(&s.given.DataDir, "data-dir", d.DataDir, "the `folder` for images and records")
	flags.StringVar(&s.given.StateDir, "state-dir", d.StateDir, "the `folder` for what a reboot clears")
	flags.StringVar(&s.given.CgroupDriver, "cgroup-driver", d.CgroupDriver, "the cgroup `driver`: systemd, cgroupfs or auto")
	flags.StringVar((*string)(&s.given.Network.Mode), "network", string(network.CNI), "the network's `mode`: cni, or builtin for a bridge that needs no plugin")
	flags.StringVar(&s.given.Network.CNI.ConfDir, "cni-conf-dir", d.Network.CNI.ConfDir, "the `folder` of CNI configuration files")
	flags.StringArrayVar(&s.given.Network.CNI.BinDirs, "cni-bin-dir", d.Network.CNI.BinDirs, "a `folder` of CNI plugins; may be repeated")
	flags.IntVarP(&s.given.Verbosity, "verbosity", "v", d.Verbosity, "the log `level`, from 0 to 10; at 4 every call is logged")
	return s
}

// Path returns the path of the file.
func (s *Source) Path() string { return s.path }

// Load reads the file, again each time, and returns a configuration that has been checked.
func (s *Source) Load() (*Config, error) {
	text, err := textfile.Read(s.path, maxFileSize)
	if err != nil && (s.flags.Changed("config") || !errors.Is(err, fs.ErrNotExist)) {
		return nil, fmt.Errorf("configuration: %w", err)
	}
	c, err := Parse(s.path, text)
	if err != nil {
		return nil, err
	}
	return s.overlay(c)
}

// WithoutFile returns what Load would if the file were empty.
func (s *Source) WithoutFile() (*Config, error) { return s.overlay(Default()) }

// overlay applies the flags that were given, whose paths may be relative.
func (s *Source) overlay(c *Config) (*Config, error) {
	var err error
	absolute := func(path string) string {
		if path == "" {
			return ""
		}
		path, failure := filepath.Abs(path)
		err = errors.Join(err, failure)
		return path
	}
	s.flags.Visit(func(flag *pflag.Flag) {
		switch given := &s.given; flag.Name {
		case "listen":
			if c.Listen = given.Listen; !strings.Contains(c.SocketPath(), "://") {
				c.Listen = socketScheme + absolute(c.SocketPath())
			}
		case "data-dir":
			c.DataDir = absolute(given.DataDir)
		case "state-dir":
			c.StateDir = absolute(given.StateDir)
		case "cgroup-driver":
			c.CgroupDriver = given.CgroupDriver
		case "network":
			c.Network.Mode = given.Network.Mode
		case "cni-conf-dir":
			c.Network.CNI.ConfDir = absolute(given.Network.CNI.ConfDir)
		case "cni-bin-dir":
			c.Network.CNI.BinDirs = nil
			for _, dir := range given.Network.CNI.BinDirs {
				c.Network.CNI.BinDirs = append(c.Network.CNI.BinDirs, absolute(dir))
			}
		case "verbosity":
			c.Verbosity = given.Verbosity
		}
	})
	if err != nil {
		return nil, err
	}
	if err := c.check(); err != nil {
		return nil, errkind.Invalid.Errorf("with the flags given, %w", err)
	}
	return c, nil
}

// Parse returns the configuration that a file with this text gives. Errors begin with name.
func Parse(name string, text []byte) (*Config, error) {
	c := Default()
	err := c.decode(text)
	if err == nil {
		err = c.check()
	}
	if p, ok := errors.AsType[*problem](err); ok {
		if line := lineOf(text, p.key); line > 0 {
			return nil, errkind.Invalid.Errorf("%s:%d: %w", name, line, p)
		}
	}
	if syntax, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, cause := explain(syntax, text)
		return nil, errkind.Invalid.Errorf("%s:%d: %s", name, line, cause)
	}
	if err != nil {
		return nil, errkind.Invalid.Errorf("%s: %w", name, err)
	}
	return c, nil
}
