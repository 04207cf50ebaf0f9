package flight

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

const patience = 20 * time.Second

// factory makes numbered objects, each in the time that takes.
type factory struct {
	names         *Names[string, int]
	takes         time.Duration
	begun, undone int
}

func newFactory(takes time.Duration) *factory {
	return &factory{names: NewNames[string, int](patience), takes: takes}
}

func (f *factory) request(timeout time.Duration) (int, error) {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	return f.names.Do(ctx, "web", func(ctx context.Context, wanted func() error) (int, error) {
		f.begun++
		select {
		case <-time.After(f.takes):
		case <-ctx.Done():
		}
		if err := wanted(); err != nil {
			time.Sleep(time.Second)
			f.undone++
			return 0, err
		}
		f.names.Take("web", "the-id")
		return f.begun, nil
	})
}

func TestRetriesWithShortDeadlinesJoinOneCreation(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFactory(5 * time.Minute)
		for range 2 {
			if _, err := f.request(2 * time.Minute); !errors.Is(err, context.DeadlineExceeded) {
				t.Fatalf("an early request gives %v", err)
			}
			time.Sleep(15 * time.Second)
		}
		if made, err := f.request(2 * time.Minute); made != 1 || err != nil {
			t.Errorf("the third request gives object %d, %v", made, err)
		}
	})
}

func TestCreationThatNobodyWaitsForIsUndone(t *testing.T) {
	for name, takes := range map[string]time.Duration{"finishes": 2 * time.Second, "hangs": time.Hour} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				f := newFactory(takes)
				_, _ = f.request(time.Second)
				time.Sleep(patience + 2*time.Second)
				synctest.Wait()
				if f.undone != 1 {
					t.Errorf("%d creations were undone", f.undone)
				}
			})
		})
	}
}

func TestRetryDuringTheUndoingBeginsAnewAfterIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFactory(2 * time.Second)
		_, _ = f.request(time.Second)
		time.Sleep(1500 * time.Millisecond)
		if made, err := f.request(time.Minute); made != 2 || f.undone != 1 || err != nil {
			t.Errorf("the retry gives object %d, %v, after %d were undone", made, err, f.undone)
		}
	})
}

func TestNameIsFreedOnlyByItsOwner(t *testing.T) {
	f := newFactory(0)
	f.names.Take("web", "owner")
	f.names.Release("web", "another")
	if _, err := f.request(time.Minute); !errors.Is(err, errkind.Exists) {
		t.Errorf("a taken name gives %v", err)
	}
	f.names.Release("web", "owner")
	if _, err := f.request(time.Minute); err != nil {
		t.Error(err)
	}
}

func TestPanicIsAnErrorAndFreesTheName(t *testing.T) {
	f := newFactory(0)
	if _, err := f.names.Do(t.Context(), "web", func(context.Context, func() error) (int, error) { panic("a bug") }); err == nil {
		t.Error("a panic is no error")
	}
	if _, err := f.request(time.Minute); err != nil {
		t.Error(err)
	}
}
