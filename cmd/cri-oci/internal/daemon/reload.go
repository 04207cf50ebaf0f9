package daemon

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
	"k8s.io/klog/v2"

	"github.com/cri-oci/cri-oci/internal/atomicfile"
	"github.com/cri-oci/cri-oci/internal/config"
)

// inForceFile, in the state folder, is where a daemon shows its configuration to commands.
const inForceFile = "config-in-force.toml"

// reload applies all of the file that can change in a running daemon, or none of it.
func (d *daemon) reload(systemd supervisor) {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now)
	systemd.notify(fmt.Sprintf("RELOADING=1\nMONOTONIC_USEC=%d", now.Nano()/1000))
	defer systemd.notify("READY=1")

	needRestart, err := d.applyFile()
	if d.reloadFailed.Store(err != nil); err != nil {
		klog.ErrorS(err, "The configuration was not reloaded; the old one stays in force")
		return
	}
	if len(needRestart) > 0 {
		klog.ErrorS(nil, "Some changes take effect only when the daemon is restarted", "keys", needRestart)
	}
	klog.InfoS("Reloaded the configuration", "file", d.source.Path())
}

func (d *daemon) applyFile() (needRestart []string, err error) {
	file, err := d.source.Load()
	if err != nil {
		return nil, err
	}
	old := d.config.Load()
	next, needRestart := old.Reloaded(file)
	settings, err := next.Settings()
	if err != nil {
		return nil, err
	}
	if err := d.images.Reconfigure(next.ImageOptions()); err != nil {
		return nil, err
	}
	if err := d.cri.Reload(settings); err != nil {
		return nil, errors.Join(err, d.images.Reconfigure(old.ImageOptions()))
	}
	d.node.SetHookDirs(next.Runtime.HookDirs)
	setVerbosity(next.Verbosity)
	d.config.Store(next)
	publish(next)
	return needRestart, nil
}

// publish may fail, as on a full disk, for only [InForce] depends on it.
func publish(c *config.Config) {
	path := filepath.Join(c.StateDir, inForceFile)
	text, err := c.Text()
	if err == nil {
		err = atomicfile.Write(path, text, 0o600)
	}
	if err != nil {
		_ = os.Remove(path) // it would show an older one
		klog.ErrorS(err, "The command `cri-oci config` will show the file, and not the configuration in force")
	}
}

// InForce returns the configuration of the daemon that runs in source's state folder, or nil if
// none is known to. The file may be broken, as it is after a reload that failed.
func InForce(source *config.Source) *config.Config {
	c, err := source.Load()
	if err != nil {
		if c, err = source.WithoutFile(); err != nil {
			return nil
		}
	}
	text, err := os.ReadFile(filepath.Join(c.StateDir, inForceFile))
	if err != nil {
		return nil
	}
	running, err := config.Parse(inForceFile, text)
	if err != nil || !isServed(running.SocketPath()) {
		return nil
	}
	return running
}
