package registry

import (
	"bytes"
	"cmp"
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/imageref"
	"github.com/cri-oci/cri-oci/internal/textfile"
)

type dockerConfig struct {
	Auths       map[string]dockerAuth
	CredsStore  string
	CredHelpers map[string]string
}

type dockerAuth struct {
	Auth, Username, Password, IdentityToken, RegistryToken string
}

// DockerCredentials returns what "docker login" has stored for a registry, which may be nothing.
// It reads config.json in $DOCKER_CONFIG or ~/.docker, and runs the helper that it names.
func DockerCredentials(ctx context.Context, registry string) (Credentials, error) {
	home, _ := os.UserHomeDir()
	if home == "" && os.Getenv("DOCKER_CONFIG") == "" {
		return Credentials{}, nil
	}
	path := filepath.Join(cmp.Or(os.Getenv("DOCKER_CONFIG"), filepath.Join(home, ".docker")), "config.json")
	text, err := textfile.Read(path, maxConfigFile)
	if errors.Is(err, fs.ErrNotExist) || err == nil && len(bytes.TrimSpace(text)) == 0 {
		return Credentials{}, nil
	}
	if err != nil {
		return Credentials{}, err
	}
	var config dockerConfig
	if err := json.Unmarshal(text, &config); err != nil {
		return Credentials{}, errkind.Invalid.Errorf("%s: %w", path, err)
	}
	if helper := cmp.Or(forRegistry(config.CredHelpers, registry), config.CredsStore); helper != "" {
		return askHelper(ctx, helper, registry)
	}
	auth := forRegistry(config.Auths, registry)
	c := Credentials{Username: auth.Username, Password: auth.Password, IdentityToken: auth.IdentityToken, RegistryToken: auth.RegistryToken}
	if auth.Auth != "" {
		pair, err := base64.StdEncoding.DecodeString(auth.Auth)
		var ok bool
		if c.Username, c.Password, ok = strings.Cut(string(pair), ":"); err != nil || !ok {
			return Credentials{}, errkind.Invalid.Errorf("%s: the auth of %s is not user:password in base64", path, registry)
		}
	}
	return c, nil
}

// forRegistry looks a registry up in a table whose keys may be URLs.
func forRegistry[T any](table map[string]T, registry string) T {
	if _, exact := table[registry]; !exact {
		for _, key := range slices.Sorted(maps.Keys(table)) {
			if canonicalHost(key) == canonicalHost(registry) {
				return table[key]
			}
		}
	}
	return table[registry]
}

func askHelper(ctx context.Context, helper, registry string) (Credentials, error) {
	program := "docker-credential-" + helper
	if strings.Contains(helper, "/") {
		return Credentials{}, errkind.Invalid.Errorf("credential helper %q is not a program's name", helper)
	}
	if registry == imageref.DockerHub {
		registry = "https://index.docker.io/v1/"
	}
	cmd := exec.CommandContext(ctx, program, "get")
	cmd.Stdin, cmd.Stderr = strings.NewReader(registry), os.Stderr
	out, err := cmd.Output()
	if err != nil && bytes.Contains(out, []byte("credentials not found")) {
		return Credentials{}, nil
	}
	if err != nil {
		return Credentials{}, fmt.Errorf("%s: %w", program, err)
	}
	var answer struct{ Username, Secret string }
	if err := json.Unmarshal(out, &answer); err != nil {
		return Credentials{}, fmt.Errorf("the answer of %s is not JSON", program)
	}
	if answer.Username == "<token>" {
		return Credentials{IdentityToken: answer.Secret}, nil
	}
	return Credentials{Username: answer.Username, Password: answer.Secret}, nil
}
