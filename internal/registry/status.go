package registry

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// errRange means that the blob is shorter than the offset that was asked for.
var errRange = errors.New("the range is outside the blob")

// transient is a failure that may pass.
type transient struct {
	error
	after time.Duration // the wait that the server asks for
}

func (t *transient) Unwrap() error { return t.error }

// accept passes a success on, and turns any other answer into an error.
func accept(resp *http.Response) (*http.Response, error) {
	if resp.StatusCode/100 == 2 {
		return resp, nil
	}
	return nil, statusError(resp)
}

// statusError consumes resp.
func statusError(resp *http.Response) error {
	defer resp.Body.Close()
	code := resp.StatusCode
	said := fmt.Sprintf("%s answers %d %s%s", resp.Request.URL.Host, code, strings.ToLower(http.StatusText(code)), detail(resp.Body))
	switch {
	case code == http.StatusNotFound:
		return errkind.NotFound.Errorf("%s", said)
	case code == http.StatusUnauthorized, code == http.StatusForbidden:
		return errkind.Unauthorized.Errorf("%s", said)
	case code == http.StatusRequestedRangeNotSatisfiable:
		return errkind.Invalid.Errorf("%s: %w", said, errRange)
	case code == http.StatusTooManyRequests, code == http.StatusRequestTimeout, code >= 500:
		after := retryAfter(resp.Header.Get("Retry-After"))
		if after > 0 {
			said += fmt.Sprintf(", and asks for a wait of %v", after.Round(time.Second))
		}
		return &transient{errkind.Unavailable.Errorf("%s", said), after}
	}
	return errkind.Invalid.Errorf("%s", said)
}

// detail quotes the explanation of a registry or a token service, if it gave one.
func detail(body io.Reader) string {
	var answer struct {
		Errors      []struct{ Code, Message string }
		Details     string
		Description string `json:"error_description"`
	}
	raw, _ := io.ReadAll(io.LimitReader(body, 64<<10))
	_ = json.Unmarshal(raw, &answer) // the status says enough
	message := cmp.Or(answer.Details, answer.Description)
	if len(answer.Errors) > 0 {
		message = cmp.Or(answer.Errors[0].Message, answer.Errors[0].Code)
	}
	if message == "" {
		return ""
	}
	return fmt.Sprintf(" (%.300q)", message)
}

func retryAfter(header string) time.Duration {
	if seconds, err := strconv.ParseUint(header, 10, 32); err == nil {
		return time.Duration(seconds) * time.Second
	}
	if when, err := http.ParseTime(header); err == nil {
		return max(time.Until(when), 0)
	}
	return 0
}
