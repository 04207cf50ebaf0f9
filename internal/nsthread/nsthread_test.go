package nsthread

import (
	"errors"
	"os"
	"testing"

	"golang.org/x/sys/unix"
)

func TestWhatAThreadChangesStaysWithIt(t *testing.T) {
	before, err := unix.Getwd()
	if err != nil {
		t.Fatal(err)
	}
	for range 50 {
		err := Do(func() error {
			if unix.Gettid() == os.Getpid() {
				return errors.New("ran on the main thread")
			}
			if now, _ := unix.Getwd(); now != before {
				return errors.New("ran on a used thread")
			}
			return errors.Join(unix.Unshare(unix.CLONE_FS), unix.Chdir("/"))
		})
		if err != nil {
			t.Fatal(err)
		}
	}
}
