package rig

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/cri-oci/cri-oci/internal/testnode"
)

// patience is how long a test waits for what should take a moment.
func patience() time.Duration {
	if testnode.InVM() {
		return 4 * time.Minute
	}
	return time.Minute
}

// Eventually repeats check until it returns nil. If that takes far too long, it
// ends the test with the last error.
func Eventually(t testing.TB, check func() error) {
	t.Helper()
	eventually(t, patience(), check)
}

func eventually(t testing.TB, limit time.Duration, check func() error) {
	t.Helper()
	deadline := time.Now().Add(limit)
	for pause := time.Millisecond; ; pause = min(2*pause, 200*time.Millisecond) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("after %s: %v", limit, err)
		}
		time.Sleep(pause)
	}
}

// WantError fails the test unless err has the gRPC code, and a message of one
// line that holds each of the words.
func WantError(t testing.TB, err error, code codes.Code, words ...string) {
	t.Helper()
	got := status.Convert(err)
	if got.Code() != code || strings.Contains(got.Message(), "\n") {
		t.Errorf("got %s: %q; want one line with code %s", got.Code(), got.Message(), code)
		return
	}
	for _, word := range words {
		if !strings.Contains(got.Message(), word) {
			t.Errorf("the error %q does not mention %q", got.Message(), word)
		}
	}
}

// Fetch waits until the server at host:port answers, and returns its page.
func Fetch(t testing.TB, address string) (page string) {
	t.Helper()
	// A transport of its own uses no proxy and no earlier connection.
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: patience() / 10}
	Eventually(t, func() error {
		reply, err := client.Get("http://" + address + "/")
		if err != nil {
			return err
		}
		defer reply.Body.Close()
		if reply.StatusCode != http.StatusOK {
			return fmt.Errorf("%s answers %s", address, reply.Status)
		}
		body, err := io.ReadAll(reply.Body)
		page = string(body)
		return err
	})
	return page
}
