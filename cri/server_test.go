package cri

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	runtimeapi "k8s.io/cri-api/pkg/apis/runtime/v1"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

func answer(handle func() error) *status.Status {
	return status.Convert(func() (err error) {
		defer finish("/runtime.v1.RuntimeService/Call", &err)
		return handle()
	}())
}

func TestAnErrorKeepsItsWordsAndGetsTheCodeOfItsOutermostKind(t *testing.T) {
	for want, err := range map[codes.Code]error{
		codes.NotFound:           fmt.Errorf("create: %w", errkind.NotFound.Errorf("gone")),
		codes.InvalidArgument:    errkind.Invalid.Mark(errkind.NotFound.Errorf("gone")),
		codes.FailedPrecondition: errkind.Unsupported.Errorf("no"),
		codes.DeadlineExceeded:   fmt.Errorf("pull: %w", context.DeadlineExceeded),
		codes.ResourceExhausted:  fmt.Errorf("write: %w", syscall.ENOSPC),
		codes.Unknown:            fmt.Errorf("plugin: %w", status.Error(codes.Unimplemented, "no")),
	} {
		if got := answer(func() error { return err }); got.Code() != want || got.Message() != err.Error() {
			t.Errorf("%v becomes %v, want code %s", err, got, want)
		}
	}
}

func TestAnErrorIsOneLineOfText(t *testing.T) {
	got := answer(func() error { return errors.Join(errors.New("a\xff"), errors.New("b")) })
	if want := "a\uFFFD; b"; got.Message() != want {
		t.Errorf("got %q, want %q", got.Message(), want)
	}
}

func TestAPanicEndsOnlyItsCall(t *testing.T) {
	if got := answer(func() error { panic("oops") }); got.Code() != codes.Internal || !strings.Contains(got.Message(), "oops") {
		t.Errorf("got %v", got)
	}
}

func TestBatchesAreBoundedButNeverEmpty(t *testing.T) {
	var items []*runtimeapi.Image
	for _, size := range []int{2 * batchSize, batchSize / 3, batchSize / 3, batchSize / 2, 1} {
		items = append(items, &runtimeapi.Image{Id: strings.Repeat("x", size)})
	}
	var counts []int
	err := sendInBatches(items, func(batch []*runtimeapi.Image) error {
		counts = append(counts, len(batch))
		return nil
	})
	if want := []int{1, 2, 2}; err != nil || !slices.Equal(counts, want) {
		t.Errorf("the batches have %v items (%v), want %v", counts, err, want)
	}
}
