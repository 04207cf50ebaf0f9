package cri_test

import (
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/websocket"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/test/internal/rig"
)

// The channels of exec and attach. Port-forward has data on the first and errors on the second.
const (
	stdin = iota
	stdout
	stderr
	outcome
	resize
)

// session is a client of the streaming server. It reads only when asked to.
type session struct {
	t        *testing.T
	conn     *websocket.Conn
	received [resize]string
}

func connect(t *testing.T, url string, err error) *session {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
	conn, err := websocket.Dial("ws"+strings.TrimPrefix(url, "http"), "v4.channel.k8s.io", url)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	if err := conn.SetDeadline(time.Now().Add(2 * time.Minute)); err != nil {
		t.Fatal(err)
	}
	return &session{t: t, conn: conn}
}

func execute(t *testing.T, r *rig.Rig, request *runtimeapi.ExecRequest) *session {
	t.Helper()
	reply, err := r.CRI.Exec(r.Context(), request)
	return connect(t, reply.GetUrl(), err)
}

func attach(t *testing.T, r *rig.Rig, request *runtimeapi.AttachRequest) *session {
	t.Helper()
	reply, err := r.CRI.Attach(r.Context(), request)
	return connect(t, reply.GetUrl(), err)
}

func (s *session) send(channel byte, text string) {
	s.t.Helper()
	if err := websocket.Message.Send(s.conn, append([]byte{channel}, text...)); err != nil {
		s.t.Fatal(err)
	}
}

func (s *session) resize(width, height int) {
	s.send(resize, fmt.Sprintf(`{"Width": %d, "Height": %d}`, width, height))
}

// await reads until a channel has carried the text.
func (s *session) await(channel byte, text string) {
	s.t.Helper()
	for !strings.Contains(s.received[channel], text) {
		var message []byte
		if err := websocket.Message.Receive(s.conn, &message); err != nil {
			s.t.Fatalf("waiting for %q: %v; the session has had %.300q", text, err, s.received)
		}
		s.received[message[0]] += string(message[1:])
	}
}

func (s *session) exitCode() int {
	s.t.Helper()
	s.await(outcome, "}")
	var status struct {
		Status  string
		Details struct{ Causes []struct{ Message string } }
	}
	err := json.Unmarshal([]byte(s.received[outcome]), &status)
	if err == nil && status.Status == "Success" {
		return 0
	}
	for _, cause := range status.Details.Causes {
		if code, err := strconv.Atoi(cause.Message); err == nil {
			return code
		}
	}
	s.t.Fatalf("the session ended with %s", s.received[outcome])
	return -1
}
