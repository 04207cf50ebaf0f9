package registry

import (
	"cmp"
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"

	"github.com/cri-oci/cri-oci/internal/errkind"
	"github.com/cri-oci/cri-oci/internal/imageref"
	"github.com/cri-oci/cri-oci/internal/manifest"
)

// Credentials are a user's for one registry.
type Credentials struct {
	Username, Password string
	IdentityToken      string // an OAuth 2 refresh token, traded for bearer tokens
	RegistryToken      string // a bearer token, sent as it is
	Server             string // the host or URL that they are for; if empty, the image's registry
}

func (c Credentials) areFor(host string, ref imageref.Ref) bool {
	return canonicalHost(cmp.Or(c.Server, ref.Host)) == canonicalHost(host)
}

// canonicalHost reduces the ways of writing a registry's address to one.
func canonicalHost(address string) string {
	if _, rest, ok := strings.Cut(address, "://"); ok {
		address = rest
	}
	address, _, _ = strings.Cut(address, "/")
	switch address = strings.TrimSuffix(strings.ToLower(address), ":443"); address {
	case "index.docker.io", dockerHubAPI:
		return imageref.DockerHub
	}
	return address
}

func (c Credentials) basic() string {
	if c.Username == "" {
		return ""
	}
	return "Basic " + base64.StdEncoding.EncodeToString([]byte(c.Username+":"+c.Password))
}

func (c Credentials) refreshToken() string {
	if c.Username == "" {
		return cmp.Or(c.IdentityToken, c.Password)
	}
	return c.IdentityToken
}

// An authorizer answers one host's challenges. It sends nothing until it is asked to, and learns
// that a token has run out from the next challenge.
type authorizer struct {
	credentials Credentials

	mu     sync.Mutex // held while a token is fetched, so that the layers of a pull share it
	header string
}

func (a *authorizer) current() string {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.header
}

// renew reports whether there is now something to send other than what the host refused.
func (a *authorizer) renew(ctx context.Context, e *endpoint, answer http.Header, refused string, push bool) (bool, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.header != refused {
		return true, nil
	}
	challenges := parseChallenges(answer.Values("WWW-Authenticate"))
	bearer, wantsBearer := challenges["bearer"]
	_, wantsBasic := challenges["basic"]
	switch {
	case a.credentials.RegistryToken != "":
		a.header = "Bearer " + a.credentials.RegistryToken
	case wantsBearer:
		token, err := a.fetchToken(ctx, e, bearer, push)
		if err != nil {
			return false, fmt.Errorf("get a token for %s: %w", e.url.Host, err)
		}
		a.header = "Bearer " + token
	case wantsBasic:
		a.header = a.credentials.basic()
	}
	return a.header != refused, nil
}

func (a *authorizer) fetchToken(ctx context.Context, e *endpoint, challenge map[string]string, push bool) (string, error) {
	req, err := a.tokenRequest(e, challenge, push)
	if err != nil {
		return "", err
	}
	resp, err := e.send(ctx, req)
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	if resp.StatusCode/100 != 2 {
		err := statusError(resp)
		if !errors.Is(err, errkind.Unavailable) {
			err = errkind.Unauthorized.Errorf("%s", err) // OAuth says 400 to a bad grant
		}
		return "", err
	}
	raw, err := manifest.ReadAll(resp.Body, "token", 1<<20)
	if err != nil {
		return "", err
	}
	var grant struct {
		Token       string `json:"token"`
		AccessToken string `json:"access_token"`
	}
	if json.Unmarshal(raw, &grant) != nil || grant.Token+grant.AccessToken == "" {
		return "", errkind.Unauthorized.Errorf("%s answers with no token", req.url.Host)
	}
	return cmp.Or(grant.AccessToken, grant.Token), nil
}

func (a *authorizer) tokenRequest(e *endpoint, challenge map[string]string, push bool) (request, error) {
	realm, err := url.Parse(challenge["realm"])
	if err != nil || realm.Host == "" || realm.Scheme != "https" && realm.Scheme != "http" {
		return request{}, errkind.Unauthorized.Errorf("the token service %.200q is not an HTTP URL", challenge["realm"])
	}
	basic, refresh, home := a.credentials.basic(), a.credentials.refreshToken(), e.locate("")
	if basic+refresh != "" && realm.Scheme == "http" && home.Scheme == "https" && !isLoopback(home) {
		return request{}, errkind.Unauthorized.Errorf("the token service %s would get the credentials without TLS", realm.Host)
	}
	scopes := strings.Fields(challenge["scope"])
	own := "repository:" + e.ref.Path + ":pull"
	if push {
		own += ",push"
	}
	if len(scopes) == 0 || push && !slices.Contains(scopes, own) {
		scopes = append(scopes, own)
	}
	req := request{method: http.MethodGet, url: realm, header: http.Header{}}
	if sameOrigin(realm, home) {
		req.header = merge(e.header)
	}
	form := url.Values{}
	if service := challenge["service"]; service != "" {
		form.Set("service", service)
	}
	if refresh != "" {
		form.Set("scope", strings.Join(scopes, " "))
		form.Set("grant_type", "refresh_token")
		form.Set("refresh_token", refresh)
		form.Set("client_id", "cri-oci")
		body := form.Encode()
		req.method, req.body = http.MethodPost, io.NewSectionReader(strings.NewReader(body), 0, int64(len(body)))
		req.header.Set("Content-Type", "application/x-www-form-urlencoded")
		return req, nil
	}
	form["scope"] = scopes
	realm.RawQuery = strings.TrimPrefix(realm.RawQuery+"&"+form.Encode(), "&")
	if basic != "" {
		req.header.Set("Authorization", basic)
	}
	return req, nil
}
