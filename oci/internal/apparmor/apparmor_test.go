package apparmor

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// standIn makes a host that has loaded the given profiles.
func standIn(t *testing.T, enabled, profiles string) host {
	h := host(t.TempDir())
	write(t, h.path("sys/module/apparmor/parameters/enabled"), enabled)
	write(t, h.path("sys/kernel/security/apparmor/profiles"), profiles)
	return h
}

func write(t *testing.T, path, text string) {
	t.Helper()
	if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(text), 0o700)); err != nil {
		t.Fatal(err)
	}
}

func TestLoadedMatchesWholeNames(t *testing.T) {
	h := standIn(t, "Y\n", "web (enforce)\nmy (odd) app (complain)\n")
	for name, want := range map[string]bool{"web": true, "we": false, "my (odd) app": true, "my": false, "": false} {
		if got, err := h.loaded(name); got != want || err != nil {
			t.Errorf("loaded(%q) = %t, %v, want %t", name, got, err, want)
		}
	}
}

func TestDefaultProfileIsRefusedWithoutAppArmor(t *testing.T) {
	for _, h := range []host{standIn(t, "N\n", ""), host(t.TempDir())} {
		if err := h.ensureDefault(); !errors.Is(err, errkind.Unsupported) {
			t.Errorf("got %v, want it unsupported", err)
		}
	}
}

func TestDefaultProfileIsLoadedOnlyWhenMissing(t *testing.T) {
	bin := t.TempDir()
	write(t, filepath.Join(bin, "apparmor_parser"), "#!/bin/sh\necho \"refused $1\"; exit 1\n")
	t.Setenv("PATH", bin)

	if err := standIn(t, "Y\n", DefaultProfile+" (enforce)\n").ensureDefault(); err != nil {
		t.Errorf("with the profile loaded: %v", err)
	}
	if err := standIn(t, "Y\n", "").ensureDefault(); err == nil || !strings.Contains(err.Error(), "refused --replace") {
		t.Errorf("got %v, want the parser's complaint", err)
	}
}

func TestParserAcceptsTheDefaultProfile(t *testing.T) {
	if !strings.Contains(defaultRules, "\nprofile "+DefaultProfile+" ") {
		t.Errorf("the profile is not named %s", DefaultProfile)
	}
	if err := thisHost.parse("--skip-kernel-load"); err != nil {
		t.Fatal(err)
	}
}
