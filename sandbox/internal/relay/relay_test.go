package relay

import (
	"bytes"
	"errors"
	"io"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// inherit stands for the process, which has its own copy of a stream.
func inherit(t *testing.T, file *os.File, err error) *os.File {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
	fd, err := unix.Dup(int(file.Fd()))
	if err != nil {
		t.Fatal(err)
	}
	inherited := os.NewFile(uintptr(fd), "inherited")
	t.Cleanup(func() { _ = inherited.Close() })
	return inherited
}

func TestClientGetsAllOutputThoughAChildKeepsThePipeAndThatChildCanWriteOn(t *testing.T) {
	var (
		r      Relay
		client bytes.Buffer
	)
	file, err := r.Output(&client)
	stdout := inherit(t, file, err)
	r.HandedOver()
	text := strings.Repeat("output ", 100_000)
	if _, err := stdout.WriteString(text); err != nil {
		t.Fatal(err)
	}
	if err := r.Drain(t.Context()); err != nil {
		t.Fatal(err)
	}
	r.Close()
	if _, err := stdout.WriteString(text[:200_000]); err != nil {
		t.Errorf("the child's write gives %v", err)
	}
	if client.String() != text {
		t.Errorf("the client has %d of %d bytes", client.Len(), len(text))
	}
}

type goneClient struct{}

func (goneClient) Write([]byte) (int, error) { return 0, io.ErrClosedPipe }

func TestProcessWritesOnWhenItsClientHasGone(t *testing.T) {
	var r Relay
	defer r.Close()
	file, err := r.Output(goneClient{})
	_, err = inherit(t, file, err).Write(make([]byte, 200_000))
	if err := errors.Join(err, r.Drain(t.Context())); err != nil {
		t.Error(err)
	}
}

func TestInputEndsWithTheClients(t *testing.T) {
	var r Relay
	defer r.Close()
	file, err := r.Input(strings.NewReader("typed"))
	if got, err := io.ReadAll(inherit(t, file, err)); string(got) != "typed" || err != nil {
		t.Errorf("the process reads %q, %v", got, err)
	}
}
