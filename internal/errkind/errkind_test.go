package errkind

import (
	"errors"
	"fmt"
	"io/fs"
	"testing"
)

func TestKindSurvivesWrappingAndKeepsTheCause(t *testing.T) {
	err := fmt.Errorf("start web: %w", Invalid.Mark(NotFound.Errorf("open config: %w", fs.ErrNotExist)))
	if got, want := err.Error(), "start web: open config: file does not exist"; got != want {
		t.Errorf("text is %q, want %q", got, want)
	}
	if !errors.Is(err, NotFound) || !errors.Is(err, fs.ErrNotExist) || errors.Is(err, Exists) {
		t.Errorf("%v has the wrong kinds or lost its cause", err)
	}
	if kind, _ := errors.AsType[Kind](err); kind != Invalid {
		t.Errorf("outermost kind is %q, want %q", kind, Invalid)
	}
	if err := Invalid.Mark(nil); err != nil {
		t.Errorf("marking nil gives %v", err)
	}
}
