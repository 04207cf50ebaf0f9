package cri

import (
	"errors"
	"fmt"
	"runtime"
	"runtime/debug"
	"slices"
	"sync"

	"k8s.io/klog/v2"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// smallestShare is the number of subjects that are worth a goroutine.
const smallestShare = 16

// measureEach measures on all cores, and leaves out what cannot be measured. The kubelet evicts by
// these lists, so one broken cgroup must not hide the others.
func measureEach[Subject, Result any](subjects []Subject, measure func(Subject) (Result, error)) []Result {
	shares := slices.Collect(slices.Chunk(subjects, max(smallestShare, len(subjects)/runtime.GOMAXPROCS(0)+1)))
	results := make([][]Result, len(shares))
	var workers sync.WaitGroup
	for i, share := range shares {
		workers.Go(func() {
			for _, subject := range share {
				switch result, err := survive(measure, subject); {
				case err == nil:
					results[i] = append(results[i], result)
				case !errors.Is(err, errkind.NotFound): // which says that it was removed meanwhile
					klog.Errorf("A list of stats is incomplete: %v", err)
				}
			}
		})
	}
	workers.Wait()
	return slices.Concat(results...)
}

// survive turns a panic into an error, since no interceptor stands above a worker.
func survive[Subject, Result any](measure func(Subject) (Result, error), subject Subject) (_ Result, err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("internal error: %v\n%s", cause, debug.Stack())
		}
	}()
	return measure(subject)
}
